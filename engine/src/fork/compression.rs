//! The compact forms in which Bitcoin Core stores a coin's numbers and script.

use std::io::{self, Read};

use bitcoin::Amount;
use bitcoin::secp256k1::PublicKey;

use crate::coins::{Coin, CoinScript, Origin};
use crate::store::sections::damaged;

/// Lower codes stand for templates. From this one up, a code is a plain script's length plus this.
const PLAIN_SCRIPT_CODE: u64 = 6;
/// A longer script can never be spent, so Core keeps no coin for it.
const MAX_SCRIPT_LEN: u64 = 10_000;

const OP_DUP: u8 = 0x76;
const OP_EQUAL: u8 = 0x87;
const OP_EQUALVERIFY: u8 = 0x88;
const OP_HASH160: u8 = 0xa9;
const OP_CHECKSIG: u8 = 0xac;

pub(super) fn array<const N: usize>(source: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    source.read_exact(&mut bytes).map(|()| bytes)
}

/// A count as transactions have them, which must be in its shortest form.
pub(super) fn compact_size(source: &mut impl Read) -> io::Result<u32> {
    let (count, least) = match array(source)? {
        [0xff] => return Err(damaged("a count is too large")),
        [0xfe] => (u32::from_le_bytes(array(source)?), 0x1_0000),
        [0xfd] => (u16::from_le_bytes(array(source)?).into(), 0xfd),
        [small] => (small.into(), 0),
    };
    (count >= least).then_some(count).ok_or_else(|| damaged("a count is not in its shortest form"))
}

pub(super) fn coin(source: &mut impl Read) -> io::Result<Coin> {
    let origin = u32::try_from(number(source)?).map_err(|_| damaged("a height is too large"))?;
    let value = amount(number(source)?).ok_or_else(|| damaged("an amount is over 21 million"))?;
    Ok(Coin { value, script: CoinScript::new(&script(source)?), origin: Origin::unpack(origin) })
}

/// Seven bits to a byte, highest first. Each further byte adds one, so a number has one form.
fn number(source: &mut impl Read) -> io::Result<u64> {
    let mut number = 0u64;
    loop {
        let [byte] = array(source)?;
        let more = byte >> 7;
        number = number
            .checked_mul(128)
            .and_then(|number| number.checked_add(u64::from((byte & 0x7f) + more)))
            .ok_or_else(|| damaged("a number is over 64 bits"))?;
        if more == 0 {
            return Ok(number);
        }
    }
}

/// The code's last decimal digit counts the amount's trailing zeros, up to nine.
fn amount(code: u64) -> Option<Amount> {
    let Some(code) = code.checked_sub(1) else { return Some(Amount::ZERO) };
    let (rest, zeros) = (code / 10, code % 10);
    // Before fewer than nine zeros stands a digit that is not zero, so it is kept in base nine.
    let digits = if zeros < 9 { rest / 9 * 10 + rest % 9 + 1 } else { rest + 1 };
    let satoshis = digits.checked_mul(10u64.pow(zeros as u32))?;
    Some(Amount::from_sat(satoshis)).filter(|&amount| amount <= Amount::MAX_MONEY)
}

fn script(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let pay_to_key = |key: &[u8]| [&[key.len() as u8], key, &[OP_CHECKSIG]].concat();
    Ok(match number(source)? {
        0 => {
            let hash: [u8; 20] = array(source)?;
            [&[OP_DUP, OP_HASH160, 20][..], &hash, &[OP_EQUALVERIFY, OP_CHECKSIG]].concat()
        }
        1 => [&[OP_HASH160, 20][..], &array::<20>(source)?, &[OP_EQUAL]].concat(),
        // A compressed key is kept as it is, on the curve or not.
        prefix @ (2 | 3) => pay_to_key(&compressed_key(prefix, source)?),
        code @ (4 | 5) => {
            let key = PublicKey::from_slice(&compressed_key(code - 2, source)?);
            let key = key.map_err(|_| damaged("a public key is not on the curve"))?;
            pay_to_key(&key.serialize_uncompressed())
        }
        code => plain_script(code - PLAIN_SCRIPT_CODE, source)?,
    })
}

fn compressed_key(prefix: u64, source: &mut impl Read) -> io::Result<[u8; 33]> {
    let mut key = [prefix as u8; 33];
    source.read_exact(&mut key[1..]).map(|()| key)
}

fn plain_script(len: u64, source: &mut impl Read) -> io::Result<Vec<u8>> {
    if len > MAX_SCRIPT_LEN {
        return Err(damaged(format!("a script of {len} bytes is too long to be a coin's")));
    }
    let mut script = vec![0; len as usize];
    source.read_exact(&mut script).map(|()| script)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_have_cores_form() {
        let read = |mut bytes: &[u8]| number(&mut bytes).ok();
        assert_eq!(read(&[0x7f]), Some(127));
        assert_eq!(read(&[0x80, 0x00]), Some(128));
        assert_eq!(read(&[0xff, 0x7f]), Some(16_511));
        assert_eq!(read(&[0x80, 0x80, 0x00]), Some(16_512));
        let mut largest = [0x80, 0xfe, 0xfe, 0xfe, 0xfe, 0xfe, 0xfe, 0xfe, 0xfe, 0x7f];
        assert_eq!(read(&largest), Some(u64::MAX));
        largest[8] += 1;
        assert_eq!(read(&largest), None);
    }

    #[test]
    fn amounts_have_cores_form() {
        let satoshis = |code| amount(code).map(Amount::to_sat);
        let known = [(0, 0), (1, 1), (7, 1_000_000), (9, 100_000_000), (50, 5_000_000_000)];
        assert!(known.into_iter().all(|(code, amount)| satoshis(code) == Some(amount)));
        assert_eq!(amount(21_000_000), Some(Amount::MAX_MONEY));
        assert_eq!([21_000_010, u64::MAX - 5, u64::MAX].map(amount), [None; 3]);
    }
}
