//! Coins that anyone can spend, for tests that are not about signatures.

use bitcoin::opcodes::all::{OP_PUSHNUM_1, OP_RETURN};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute,
};

const ALWAYS_TRUE: [u8; 1] = [OP_PUSHNUM_1.to_u8()];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Coin {
    pub(crate) outpoint: OutPoint,
    pub(crate) value: Amount,
}

pub(crate) fn address() -> Address {
    Address::p2wsh(&ScriptBuf::from(ALWAYS_TRUE.to_vec()), Network::Regtest)
}

/// A coin for each output of `transaction`.
pub(crate) fn coins(transaction: &Transaction) -> Vec<Coin> {
    let txid = transaction.compute_txid();
    let coin = |(vout, output): (u32, &TxOut)| Coin {
        outpoint: OutPoint { txid, vout },
        value: output.value,
    };
    (0..).zip(&transaction.output).map(coin).collect()
}

/// Shares `coins` evenly among `outputs` new ones, less a fee that is above the minimum.
pub(crate) fn spend(coins: &[Coin], outputs: usize) -> Transaction {
    let input = |coin: &Coin| TxIn {
        previous_output: coin.outpoint,
        witness: Witness::from_slice(&[ALWAYS_TRUE]),
        ..TxIn::default()
    };
    let fee = Amount::from_sat(10 * (coins.len() + outputs) as u64);
    let value = (coins.iter().map(|coin| coin.value).sum::<Amount>() - fee) / outputs as u64;
    Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output: vec![TxOut { value, script_pubkey: address().script_pubkey() }; outputs],
    }
}

pub(crate) fn pay(coin: Coin) -> Transaction {
    spend(&[coin], 1)
}

/// `transaction` with `sat` more of its first output left as the fee.
pub(crate) fn with_fee(mut transaction: Transaction, sat: u64) -> Transaction {
    transaction.output[0].value -= Amount::from_sat(sat);
    transaction
}

/// A payment from `coin` with a second output, which holds `script` and makes no coin.
pub(crate) fn pay_with_data(coin: Coin, script: &[u8]) -> Transaction {
    let mut transaction = pay(coin);
    let script_pubkey = [&[OP_RETURN.to_u8()], script].concat().into();
    transaction.output[0].value -= Amount::from_sat(script.len() as u64);
    transaction.output.push(TxOut { value: Amount::ZERO, script_pubkey });
    transaction
}

/// Payments of which each spends the one before.
pub(crate) fn chain(coin: Coin) -> impl Iterator<Item = Transaction> {
    std::iter::successors(Some(pay(coin)), |parent| Some(pay(coins(parent)[0])))
}
