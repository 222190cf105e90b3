//! Script validation for a batch of transactions.
//!
//! All plain signatures of the batch are verified together. Every input that
//! this does not prove valid goes to `bitcoinkernel`, whose word stands.

use std::cell::LazyCell;
use std::ops::Deref;

use bitcoin::Script;
use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey, Transaction, TxOut};
use bitcoinkernel::{VERIFY_ALL, VERIFY_ALL_PRE_TAPROOT};
use coopmint_sigverify::Verifier;

use super::sighash::Sighashes;
use super::{Spend, Tx, fast_path};
use crate::coins::Coin;

/// A spend whose scripts have passed.
pub(crate) struct Verified<'a>(Spend<'a>);

impl<'a> Deref for Verified<'a> {
    type Target = Spend<'a>;

    fn deref(&self) -> &Spend<'a> {
        &self.0
    }
}

/// Each spend in turn, or `None` where a script fails.
pub(crate) fn verify<'a>(
    spends: Vec<Spend<'a>>,
    verifier: &Verifier,
) -> impl Iterator<Item = Option<Verified<'a>>> + use<'a> {
    let failed = failures(&spends, verifier);
    let verdict = move |(at, spend)| failed.binary_search(&at).is_err().then_some(Verified(spend));
    spends.into_iter().enumerate().map(verdict)
}

/// The positions, ascending, of the spends in which a script fails.
pub(crate) fn failures(spends: &[Spend<'_>], verifier: &Verifier) -> Vec<usize> {
    let unproven = unproven(spends.iter().map(|spend| (&spend.tx, &spend.coins[..])), verifier);
    let failing = |places: &[Place]| {
        let (position, inputs) = (places[0].tx, places.iter().map(|place| place.input));
        let Spend { tx, coins, .. } = &spends[position];
        (!interpret(tx, coins, inputs)).then_some(position)
    };
    unproven.chunk_by(|a, b| a.tx == b.tx).filter_map(failing).collect()
}

/// An input of a batch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) tx: usize,
    pub(super) input: usize,
}

/// The inputs, in order, that the fast path does not prove valid.
pub(super) fn unproven<'a>(
    batch: impl ExactSizeIterator<Item = (&'a Tx<'a>, &'a [Coin])>,
    verifier: &Verifier,
) -> Vec<Place> {
    let mut checks = Vec::with_capacity(batch.len());
    let mut checked = Vec::with_capacity(batch.len());
    let mut unproven = Vec::new();
    for (position, (tx, coins)) in batch.enumerate() {
        let sighashes = Sighashes::new(tx, coins);
        for (number, (input, coin)) in tx.inputs.iter().zip(coins).enumerate() {
            let place = Place { tx: position, input: number };
            match fast_path::reduce(input, &coin.script, number, &sighashes) {
                Some(check) => {
                    checks.push(check);
                    checked.push(place);
                }
                None => unproven.push(place),
            }
        }
    }
    let verdicts = verifier.verify(&checks);
    unproven.extend(checked.iter().zip(verdicts).filter(|(_, valid)| !valid).map(|(at, _)| at));
    unproven.sort_unstable();
    unproven
}

/// Bitcoin Core's verdict on the given inputs, with every soft fork through Taproot in force.
///
/// The kernel copies the precomputed data for each input, with every spent output in it. Only a
/// Taproot coin needs those, and Taproot's rules touch no other, so the rest go without both.
pub(super) fn interpret(
    tx: &Tx<'_>,
    coins: &[Coin],
    mut inputs: impl Iterator<Item = usize>,
) -> bool {
    let Ok(transaction) = Transaction::new(tx.bytes) else { return false };
    let script = |coin: &Coin| ScriptPubkey::new(&coin.script).expect("any bytes are a script");
    let amount = |coin: &Coin| coin.value.to_sat().cast_signed();
    let precompute = |coins: &[Coin]| {
        let output = |coin| TxOut::new(&script(coin), amount(coin));
        let spent: Vec<_> = coins.iter().map(output).collect();
        PrecomputedTransactionData::new(&transaction, &spent).expect("a coin per input, or none")
    };
    let (whole, bare) = (LazyCell::new(|| precompute(coins)), LazyCell::new(|| precompute(&[])));
    inputs.all(|input| {
        let coin = &coins[input];
        let (flags, shared) = match Script::from_bytes(&coin.script).is_p2tr() {
            true => (VERIFY_ALL, &*whole),
            false => (VERIFY_ALL_PRE_TAPROOT, &*bare),
        };
        let (script, amount) = (script(coin), Some(amount(coin)));
        bitcoinkernel::verify(&script, amount, &transaction, input, Some(flags), shared).is_ok()
    })
}
