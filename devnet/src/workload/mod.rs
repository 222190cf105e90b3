//! Real payments, signed before any clock starts.
//!
//! Each has one input and two outputs, and is signed by a key that signs no
//! other, so no cache can flatter the node. None spends another: they may be
//! sent in any order, over any number of connections.

mod funding;
mod mix;

use bitcoin::consensus::Encodable;
use bitcoin::{Amount, TxOut};
use rayon::prelude::*;

use crate::progress;
use crate::wallet::Coin;
use funding::COINS_PER_TRANSACTION;
pub use funding::Funding;
pub use mix::Mix;

const PAYMENT_VALUE: Amount = Amount::from_sat(600);
/// A slot opens with its payment's length.
const PREFIX_LEN: usize = size_of::<u16>();

/// Signed payments, in equal slots of one buffer.
pub struct Workload {
    slots: Vec<u8>,
    slot_len: usize,
}

impl Workload {
    /// Signs one payment for each coin of `funding`, on every core.
    ///
    /// # Panics
    ///
    /// Unless `funding` has yielded all its transactions.
    pub fn sign(funding: &Funding) -> Workload {
        assert!(funding.remaining().is_empty(), "the coins exist before they are spent");
        let slot_len = PREFIX_LEN + funding.mix.max_payment_len();
        let mut slots = vec![0; funding.count * slot_len];
        let bar = progress::bar("signing", funding.count);
        slots.par_chunks_mut(COINS_PER_TRANSACTION * slot_len).enumerate().for_each(
            |(transaction, slots)| {
                let coins = funding.coins(transaction);
                let payees = coins.iter().cycle().skip(1);
                for ((coin, payee), slot) in
                    coins.iter().zip(payees).zip(slots.chunks_mut(slot_len))
                {
                    write_payment(coin, payee, slot);
                }
                bar.inc(coins.len() as u64);
            },
        );
        Workload { slots, slot_len }
    }

    /// All its payments.
    pub fn payments(&self) -> Payments<'_> {
        Payments { slots: &self.slots, slot_len: self.slot_len }
    }
}

fn write_payment(coin: &Coin, payee: &Coin, slot: &mut [u8]) {
    let script_pubkey = payee.output.script_pubkey.clone();
    let payment = coin.pay_output(TxOut { value: PAYMENT_VALUE, script_pubkey });
    let (prefix, mut rest) = slot.split_at_mut(PREFIX_LEN);
    let len = payment.consensus_encode(&mut rest).expect("a slot holds the longest payment");
    prefix.copy_from_slice(&(len as u16).to_le_bytes());
}

/// Some consecutive payments of a [`Workload`].
#[derive(Clone, Copy)]
pub struct Payments<'a> {
    slots: &'a [u8],
    slot_len: usize,
}

impl<'a> Payments<'a> {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.slots.len() / self.slot_len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// One payment's bytes. Panics if there is no such payment.
    pub fn get(&self, index: usize) -> &'a [u8] {
        let (prefix, rest) = self.slots[index * self.slot_len..].split_at(PREFIX_LEN);
        &rest[..u16::from_le_bytes([prefix[0], prefix[1]]).into()]
    }

    /// Each payment's bytes.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let payments = *self;
        (0..self.len()).map(move |index| payments.get(index))
    }

    /// Removes the first `count` and returns them. Panics if there are fewer.
    pub fn take(&mut self, count: usize) -> Payments<'a> {
        let (taken, rest) = self.slots.split_at(count * self.slot_len);
        self.slots = rest;
        Payments { slots: taken, ..*self }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use bitcoin::consensus::deserialize;
    use bitcoin::{OutPoint, Transaction};
    use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey, VERIFY_ALL};

    use super::*;
    use crate::wallet::{Key, Kind};

    fn core_accepts(payment: &[u8], spent: &TxOut) -> bool {
        let transaction = bitcoinkernel::Transaction::new(payment).unwrap();
        let script = ScriptPubkey::new(spent.script_pubkey.as_bytes()).unwrap();
        let value = spent.value.to_sat() as i64;
        let outputs = [bitcoinkernel::TxOut::new(&script, value)];
        let data = PrecomputedTransactionData::new(&transaction, &outputs).unwrap();
        bitcoinkernel::verify(&script, Some(value), &transaction, 0, Some(VERIFY_ALL), &data)
            .is_ok()
    }

    #[test]
    fn bitcoin_core_accepts_every_payment_and_no_key_signs_twice() {
        for mix in [Mix::P2wpkh, Mix::P2tr, Mix::Mixed] {
            let (count, key) = (COINS_PER_TRANSACTION + 7, Key::random(Kind::P2wpkh));
            let output = key.output(Funding::cost(count));
            let purse = vec![Coin { outpoint: OutPoint::default(), output, key }];
            let mut funding = Funding::new(mix, count, purse);
            let mut coins = HashMap::new();
            for bytes in funding.by_ref().flatten() {
                let transaction: Transaction = deserialize(&bytes).unwrap();
                let txid = transaction.compute_txid();
                coins.extend((0..).map(|vout| OutPoint { txid, vout }).zip(transaction.output));
            }
            let mut scripts = HashSet::new();
            for bytes in Workload::sign(&funding).payments().iter() {
                let payment: Transaction = deserialize(bytes).unwrap();
                assert_eq!((payment.input.len(), payment.output.len()), (1, 2));
                let spent = coins.remove(&payment.input[0].previous_output).unwrap();
                assert!(core_accepts(bytes, &spent), "{mix}: {payment:?}");
                scripts.insert(spent.script_pubkey);
            }
            assert_eq!(scripts.len(), count);
        }
    }
}
