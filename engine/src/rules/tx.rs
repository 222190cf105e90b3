//! A transaction parsed in place.
//!
//! The parser takes exactly the encodings that Bitcoin Core takes, and
//! allocates in proportion to the bytes present, whatever counts they claim.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Txid};

use crate::hashing::sha256d;

/// A txid and an output's number, as serialised.
pub(crate) type OutPointBytes = [u8; 36];

const MIN_INPUT_LEN: usize = 41;
const MIN_OUTPUT_LEN: usize = 9;
const MAX_SCRIPT_LEN: usize = 10_000;

pub(crate) struct Tx<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) txid: Txid,
    /// Unsigned, as BIP 68 reads it.
    pub(crate) version: u32,
    pub(crate) inputs: Vec<Input<'a>>,
    pub(crate) outputs: Vec<Output<'a>>,
    /// The outputs as serialised, without their count.
    pub(crate) output_bytes: &'a [u8],
    pub(crate) lock_time: u32,
    /// The length without witnesses.
    pub(crate) stripped_len: usize,
}

pub(crate) struct Input<'a> {
    pub(crate) outpoint: &'a OutPointBytes,
    pub(crate) script: &'a [u8],
    pub(crate) sequence: &'a [u8; 4],
    pub(crate) witness: Witness<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct Output<'a> {
    pub(crate) value: Amount,
    pub(crate) script: &'a [u8],
}

/// A witness stack, left serialised because it may hold very many items.
#[derive(Clone, Copy, Default)]
pub(crate) struct Witness<'a> {
    len: usize,
    bytes: &'a [u8],
}

impl<'a> Tx<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Tx<'a>> {
        let mut rest = Cursor(bytes);
        let version = rest.array::<4>()?;
        let segwit = rest.0.starts_with(&[0, 1]);
        if segwit {
            rest.take(2)?;
        }
        let body = rest;
        let input_count = rest.count()?;
        let mut inputs = rest.items(input_count, MIN_INPUT_LEN, Cursor::input)?;
        let output_count = rest.count()?;
        // After zero inputs, Core reads the next byte as flags and knows only 0 and 1.
        if !segwit && input_count == 0 && output_count != 0 {
            return None;
        }
        let outputs_start = rest;
        let outputs = rest.items(output_count, MIN_OUTPUT_LEN, Cursor::output)?;
        let (body, output_bytes) = (body.until(rest), outputs_start.until(rest));
        if segwit {
            for input in &mut inputs {
                input.witness = rest.witness()?;
            }
            if inputs.iter().all(|input| input.witness.is_empty()) {
                return None;
            }
        }
        let lock_time = rest.array::<4>()?;
        rest.0.is_empty().then(|| Tx {
            bytes,
            txid: Txid::from_byte_array(sha256d([version, body, lock_time])),
            version: u32::from_le_bytes(*version),
            inputs,
            outputs,
            output_bytes,
            lock_time: u32::from_le_bytes(*lock_time),
            stripped_len: body.len() + 8,
        })
    }

    pub(crate) fn weight(&self) -> usize {
        3 * self.stripped_len + self.bytes.len()
    }

    /// The outputs that become coins, each with its outpoint.
    pub(crate) fn spendable(&self) -> impl Iterator<Item = (OutPointBytes, Output<'a>)> {
        let numbered = (0u32..).zip(&self.outputs).filter(|(_, output)| output.is_spendable());
        numbered.map(|(vout, &output)| {
            let mut outpoint = [0; 36];
            outpoint[..32].copy_from_slice(self.txid.as_byte_array());
            outpoint[32..].copy_from_slice(&vout.to_le_bytes());
            (outpoint, output)
        })
    }
}

impl Input<'_> {
    pub(crate) fn is_null(&self) -> bool {
        self.outpoint[32..] == [0xff; 4] && self.outpoint[..32] == [0; 32]
    }

    /// The id of the transaction that it spends from, and the output's number.
    pub(crate) fn source(&self) -> (Txid, usize) {
        let [txid @ .., a, b, c, d] = *self.outpoint;
        (Txid::from_byte_array(txid), u32::from_le_bytes([a, b, c, d]) as usize)
    }
}

impl Output<'_> {
    pub(crate) fn is_spendable(&self) -> bool {
        const OP_RETURN: u8 = 0x6a;
        self.script.first() != Some(&OP_RETURN) && self.script.len() <= MAX_SCRIPT_LEN
    }
}

impl<'a> Witness<'a> {
    pub(crate) fn is_empty(self) -> bool {
        self.len == 0
    }

    /// The items, if there are exactly `N`.
    pub(crate) fn exactly<const N: usize>(self) -> Option<[&'a [u8]; N]> {
        let mut items = self.items();
        (self.len == N).then(|| std::array::from_fn(|_| items.next().unwrap_or_default()))
    }

    pub(crate) fn items(self) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = Cursor(self.bytes);
        std::iter::from_fn(move || rest.blob())
    }
}

/// The bytes not yet read.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn array<const N: usize>(&mut self) -> Option<&'a [u8; N]> {
        self.take(N)?.first_chunk()
    }

    /// What was read between here and `later`.
    fn until(self, later: Cursor<'a>) -> &'a [u8] {
        &self.0[..self.0.len() - later.0.len()]
    }

    /// A compact size, which must be in its shortest form. No valid one needs eight bytes.
    fn count(&mut self) -> Option<usize> {
        let (count, least) = match self.array::<1>()?[0] {
            0xff => return None,
            0xfe => (u32::from_le_bytes(*self.array()?), 0x1_0000),
            0xfd => (u16::from_le_bytes(*self.array()?).into(), 0xfd),
            small => (small.into(), 0),
        };
        (count >= least).then_some(count as usize)
    }

    fn blob(&mut self) -> Option<&'a [u8]> {
        let len = self.count()?;
        self.take(len)
    }

    fn items<T>(
        &mut self,
        count: usize,
        min_len: usize,
        item: impl Fn(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        if count > self.0.len() / min_len {
            return None;
        }
        let mut items = Vec::with_capacity(count);
        for _ in 0..count {
            items.push(item(self)?);
        }
        Some(items)
    }

    fn input(&mut self) -> Option<Input<'a>> {
        let (outpoint, script, sequence) = (self.array()?, self.blob()?, self.array()?);
        Some(Input { outpoint, script, sequence, witness: Witness::default() })
    }

    fn output(&mut self) -> Option<Output<'a>> {
        let value = Amount::from_sat(u64::from_le_bytes(*self.array()?));
        Some(Output { value, script: self.blob()? })
    }

    fn witness(&mut self) -> Option<Witness<'a>> {
        let len = self.count()?;
        let start = *self;
        for _ in 0..len {
            self.blob()?;
        }
        Some(Witness { len, bytes: start.until(*self) })
    }
}
