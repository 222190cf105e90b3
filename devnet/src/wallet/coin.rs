//! Coins with their keys, and the transactions that spend them.

use bitcoin::sighash::SighashCache;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, absolute};

use super::Key;

/// An output, and the key that can spend it.
#[derive(Clone, Debug)]
pub struct Coin {
    /// Where it is.
    pub outpoint: OutPoint,
    /// Its value and its script.
    pub output: TxOut,
    /// Its key.
    pub key: Key,
}

impl Coin {
    /// What [`Coin::pay`] leaves for the mint: over one satoshi per virtual byte for every kind.
    pub const FEE: Amount = Amount::from_sat(300);

    /// The first output of `transaction` that pays `key`.
    pub fn find(transaction: &Transaction, key: &Key) -> Option<Coin> {
        let script = key.script();
        let mut outputs = transaction.output.iter().zip(0..);
        let (output, vout) = outputs.find(|(output, _)| output.script_pubkey == script)?;
        let outpoint = OutPoint { txid: transaction.compute_txid(), vout };
        Some(Coin { outpoint, output: output.clone(), key: *key })
    }

    /// A signed payment of `amount` to `payee`. The second output returns the change.
    ///
    /// # Panics
    ///
    /// If the coin is worth less than `amount` and [`Coin::FEE`].
    pub fn pay(&self, payee: &Key, amount: Amount) -> Transaction {
        self.pay_output(payee.output(amount))
    }

    pub(crate) fn pay_output(&self, payment: TxOut) -> Transaction {
        let value = self.output.value - payment.value - Coin::FEE;
        let change = TxOut { value, script_pubkey: self.output.script_pubkey.clone() };
        spend(std::slice::from_ref(self), vec![payment, change])
    }
}

/// A signed transaction of version 2, with no lock time, from `coins` to `outputs`.
pub fn spend(coins: &[Coin], outputs: Vec<TxOut>) -> Transaction {
    let input = |coin: &Coin| TxIn { previous_output: coin.outpoint, ..TxIn::default() };
    let mut transaction = Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output: outputs,
    };
    sign(&mut transaction, coins);
    transaction
}

/// Signs every input afresh, for instance after a lock time was changed.
///
/// # Panics
///
/// Unless there is one coin for each input.
pub fn sign(transaction: &mut Transaction, coins: &[Coin]) {
    assert_eq!(transaction.input.len(), coins.len(), "one coin for each input");
    let spent: Vec<_> = coins.iter().map(|coin| &coin.output).collect();
    let mut cache = SighashCache::new(&*transaction);
    let unlock = |(index, coin): (usize, &Coin)| coin.key.unlock(&mut cache, index, &spent);
    let unlocks: Vec<_> = coins.iter().enumerate().map(unlock).collect();
    for (input, unlock) in transaction.input.iter_mut().zip(unlocks) {
        (input.script_sig, input.witness) = unlock;
    }
}
