//! Bitcoin's transaction rules, in the order that a payment meets them.
//!
//! Each step's result is the only way into the next: [`Tx`] is well formed,
//! [`Spend`] adds up against its coins, and [`Verified`] has passed its scripts.
//! [`Locks`] are checked last, once the block is known. The mint, replay and
//! audit all come through here.

mod fast_path;
mod legacy;
mod locks;
mod scripts;
mod sha256;
mod sighash;
mod sigops;
#[cfg(test)]
pub(crate) mod tests;
mod tx;
pub(crate) mod work;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, Txid};
use coopmint_protocol::{Event, Height, Reason};

use crate::coins::Coin;
pub(crate) use locks::Locks;
pub(crate) use scripts::{Verified, failures, verify};
pub(crate) use tx::{Input, OutPointBytes, Output, Tx};

const MAX_TX_WEIGHT: usize = 400_000;
const MAX_TX_SIGOPS: usize = 16_000;

/// Parses `bytes` and applies every rule that needs no coins.
pub(crate) fn parse(bytes: &[u8]) -> Result<Tx<'_>, Reason> {
    if bytes.len() > MAX_TX_WEIGHT {
        return Err(Reason::TooLarge);
    }
    let tx = Tx::parse(bytes).ok_or(Reason::Malformed)?;
    check_shape(&tx)?;
    if tx.weight() > MAX_TX_WEIGHT {
        return Err(Reason::TooLarge);
    }
    if tx.stripped_len == 64 {
        return Err(Reason::AmbiguousSize);
    }
    Ok(tx)
}

/// What a submission is known by: its txid, or the hash of its bytes if it is no transaction.
pub fn submission_id(bytes: &[u8]) -> Txid {
    Tx::parse(bytes).map_or_else(|| Txid::hash(bytes), |tx| tx.txid)
}

pub(crate) fn outpoint_bytes(outpoint: &OutPoint) -> OutPointBytes {
    serialize(outpoint).try_into().expect("an outpoint is 36 bytes")
}

/// The amount and the script of each output of a transaction.
pub fn outputs(transaction: &[u8]) -> impl Iterator<Item = (Amount, &[u8])> {
    let outputs = Tx::parse(transaction).into_iter().flat_map(|tx| tx.outputs);
    outputs.map(|output| (output.value, output.script))
}

fn check_shape(tx: &Tx<'_>) -> Result<(), Reason> {
    if tx.inputs.is_empty() {
        return Err(Reason::NoInputs);
    }
    if tx.outputs.is_empty() {
        return Err(Reason::NoOutputs);
    }
    total(tx.outputs.iter().map(|output| output.value))?;
    if tx.inputs.len() > 1 {
        let mut outpoints: Vec<_> = tx.inputs.iter().map(|input| input.outpoint).collect();
        outpoints.sort_unstable();
        if outpoints.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(Reason::DuplicateInput);
        }
    }
    if tx.inputs.iter().any(Input::is_null) {
        return Err(Reason::Coinbase);
    }
    Ok(())
}

/// A negative amount reads as a huge one, so one bound refuses both.
fn total(mut amounts: impl Iterator<Item = Amount>) -> Result<Amount, Reason> {
    amounts
        .try_fold(Amount::ZERO, |sum, amount| {
            sum.checked_add(amount).filter(|&sum| sum <= Amount::MAX_MONEY)
        })
        .ok_or(Reason::AmountRange)
}

/// What a transaction pays, and the room that it takes in a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cost {
    pub(crate) fee: Amount,
    pub(crate) weight: u32,
    pub(crate) sigops: u16,
    pub(crate) len: u32,
}

/// A transaction with the coins that it spends. Its amounts and sigops are in order.
pub(crate) struct Spend<'a> {
    tx: Tx<'a>,
    coins: Vec<Coin>,
    cost: Cost,
}

impl<'a> Spend<'a> {
    /// `coins` holds one coin per input.
    pub(crate) fn new(tx: Tx<'a>, coins: Vec<Coin>) -> Result<Spend<'a>, Reason> {
        assert_eq!(tx.inputs.len(), coins.len());
        let spent = total(coins.iter().map(|coin| coin.value))?;
        let paid = total(tx.outputs.iter().map(|output| output.value))?;
        let fee = spent.checked_sub(paid).ok_or(Reason::Overspend)?;
        let sigops = sigops::cost(&tx, &coins);
        if sigops > MAX_TX_SIGOPS {
            return Err(Reason::TooManySigops);
        }
        let (weight, len) = (tx.weight() as u32, tx.bytes.len() as u32);
        Ok(Spend { tx, coins, cost: Cost { fee, weight, sigops: sigops as u16, len } })
    }

    pub(crate) fn tx(&self) -> &Tx<'a> {
        &self.tx
    }

    pub(crate) fn coins(&self) -> &[Coin] {
        &self.coins
    }

    pub(crate) fn cost(&self) -> Cost {
        self.cost
    }

    /// The entry that accepts this transaction into block `height`.
    pub(crate) fn event(&self, height: Height) -> Event {
        let Cost { fee, weight, sigops, .. } = self.cost;
        Event::Accepted { txid: self.tx.txid, height, fee, weight, sigops }
    }
}
