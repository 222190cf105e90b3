//! An unspent output, and its form in a snapshot.

use std::ops::Deref;

use bitcoin::Amount;
use coopmint_protocol::Height;

use crate::rules::{OutPointBytes, Output};

/// Every standard script fits this.
const INLINE_LEN: usize = 34;

/// What a coin with a standard script takes in memory, rounded up.
pub(crate) const COIN_MEMORY_LEN: u64 = 100;

/// What a coin with this script takes in memory.
pub(crate) fn memory_len(script: &[u8]) -> u64 {
    COIN_MEMORY_LEN + if script.len() > INLINE_LEN { script.len() as u64 } else { 0 }
}

/// An unspent output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coin {
    /// Its amount.
    pub value: Amount,
    /// What locks it.
    pub script: CoinScript,
    /// Where it was made.
    pub origin: Origin,
}

/// Where a coin was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// Its block, which may not be sealed yet.
    pub height: Height,
    /// Whether a coinbase made it.
    pub coinbase: bool,
}

impl Origin {
    /// The height and the flag in one word, as Bitcoin Core packs them.
    pub(crate) fn pack(self) -> u32 {
        self.height.0 << 1 | u32::from(self.coinbase)
    }

    pub(crate) fn unpack(word: u32) -> Origin {
        Origin { height: Height(word >> 1), coinbase: word & 1 == 1 }
    }
}

/// A coin's script. Copying a standard one allocates nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoinScript(Bytes);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Bytes {
    Inline(u8, [u8; INLINE_LEN]),
    Long(Box<[u8]>),
}

impl CoinScript {
    pub(crate) fn new(script: &[u8]) -> CoinScript {
        let mut inline = [0; INLINE_LEN];
        CoinScript(match inline.get_mut(..script.len()) {
            Some(start) => {
                start.copy_from_slice(script);
                Bytes::Inline(script.len() as u8, inline)
            }
            None => Bytes::Long(script.into()),
        })
    }
}

impl Deref for CoinScript {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Bytes::Long(bytes) => bytes,
        }
    }
}

impl Coin {
    pub(crate) fn new(output: Output<'_>, origin: Origin) -> Coin {
        Coin { value: output.value, script: CoinScript::new(output.script), origin }
    }

    pub(crate) fn encode(&self, outpoint: &OutPointBytes, out: &mut Vec<u8>) {
        let len = u16::try_from(self.script.len()).expect("a longer script is unspendable");
        out.extend_from_slice(outpoint);
        out.extend_from_slice(&self.value.to_sat().to_le_bytes());
        out.extend_from_slice(&self.origin.pack().to_le_bytes());
        out.extend_from_slice(&len.to_le_bytes());
        out.extend_from_slice(&self.script);
    }

    /// Takes one coin off the front of `bytes`.
    pub(crate) fn decode(bytes: &mut &[u8]) -> Option<(OutPointBytes, Coin)> {
        fn array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let outpoint = array(bytes)?;
        let value = Amount::from_sat(u64::from_le_bytes(array(bytes)?));
        let origin = Origin::unpack(u32::from_le_bytes(array(bytes)?));
        let len = usize::from(u16::from_le_bytes(array(bytes)?));
        Some((outpoint, Coin { value, script: CoinScript::new(bytes.split_off(..len)?), origin }))
    }
}
