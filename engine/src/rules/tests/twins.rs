//! The parser, the count of signature operations and the signed messages, against other code.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::sighash::{EcdsaSighashType, Prevouts, SighashCache, TapSighashType};
use bitcoin::transaction::Version;
use bitcoin::{ScriptBuf, Sequence, Transaction, TxIn, TxOut, WPubkeyHash};
use bitcoinkernel::core::TransactionExt;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::{arbitrary, coins, seeded};
use crate::rules::sighash::Sighashes;
use crate::rules::{Tx, sigops};

pub(super) fn sigop_cost(transaction: &Transaction, spent: &[TxOut]) -> usize {
    transaction.total_sigop_cost(|outpoint| {
        let mut coins = transaction.input.iter().zip(spent);
        coins.find(|(input, _)| input.previous_output == *outpoint).map(|(_, coin)| coin.clone())
    })
}

/// Core's reader stops at the transaction's end, so it has taken all if it writes all back.
fn core_parses(bytes: &[u8]) -> bool {
    bitcoinkernel::Transaction::new(bytes).is_ok_and(|tx| tx.consensus_encode().unwrap() == bytes)
}

fn assert_same(ours: &Tx<'_>, twin: &Transaction) {
    assert_eq!((ours.txid, ours.weight() as u64), (twin.compute_txid(), twin.weight().to_wu()));
    assert_eq!(ours.version, twin.version.0.cast_unsigned());
    assert_eq!(ours.lock_time, twin.lock_time.to_consensus_u32());
    assert_eq!(ours.inputs.len(), twin.input.len());
    for (ours, twin) in ours.inputs.iter().zip(&twin.input) {
        assert_eq!(ours.source(), (twin.previous_output.txid, twin.previous_output.vout as usize));
        assert_eq!(ours.script, twin.script_sig.as_bytes());
        assert_eq!(*ours.sequence, twin.sequence.0.to_le_bytes());
        assert!(ours.witness.items().eq(&twin.witness));
    }
    let outputs = twin.output.iter().map(|output| (output.value, output.script_pubkey.as_bytes()));
    assert!(ours.outputs.iter().map(|output| (output.value, output.script)).eq(outputs));
}

/// Ways to rewrite one byte, among them every longer form of a count.
fn rewritings(byte: u8) -> [Vec<u8>; 9] {
    let longer = |mark, zeros| [vec![mark, byte], vec![0; zeros]].concat();
    [
        vec![],
        vec![0],
        vec![byte.wrapping_add(1)],
        vec![byte.wrapping_sub(1)],
        vec![byte, 0],
        vec![0, 1, byte],
        longer(0xfd, 1),
        longer(0xfe, 3),
        longer(0xff, 7),
    ]
}

#[test]
fn transactions_without_inputs_parse_as_in_core() {
    for middle in [&[0, 0][..], &[0, 1, 0, 0], &[0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[0, 2, 0, 0]] {
        let bytes = [&[2, 0, 0, 0], middle, &[0; 4]].concat();
        assert_eq!(Tx::parse(&bytes).is_some(), core_parses(&bytes), "{middle:?}");
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn the_parser_takes_just_what_core_takes((transaction, _) in arbitrary::spend()) {
        let whole = serialize(&transaction);
        for (at, &byte) in whole.iter().enumerate() {
            prop_assert!(Tx::parse(&whole[..at]).is_none());
            for rewritten in rewritings(byte) {
                let bytes = [&whole[..at], &rewritten, &whole[at + 1..]].concat();
                let ours = Tx::parse(&bytes);
                prop_assert_eq!(ours.is_some(), core_parses(&bytes), "{:?} at {}", rewritten, at);
                // rust-bitcoin reads a transaction without inputs in its own way.
                if let Some(ours) = ours.filter(|ours| !ours.inputs.is_empty()) {
                    assert_same(&ours, &deserialize(&bytes).unwrap());
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn every_field_is_rust_bitcoins((transaction, _) in arbitrary::spend()) {
        assert_same(&Tx::parse(&serialize(&transaction)).unwrap(), &transaction);
    }

    #[test]
    fn the_sigop_cost_is_rust_bitcoins((transaction, mut spent) in arbitrary::spend()) {
        // For a P2SH input that does more than push, which never passes, Core counts nothing.
        for (input, coin) in transaction.input.iter().zip(&mut spent) {
            if coin.script_pubkey.is_p2sh() && !input.script_sig.is_push_only() {
                coin.script_pubkey = ScriptBuf::new();
            }
        }
        let bytes = serialize(&transaction);
        let ours = sigops::cost(&Tx::parse(&bytes).unwrap(), &coins(&spent));
        prop_assert_eq!(ours, sigop_cost(&transaction, &spent));
    }

    #[test]
    fn the_signed_messages_are_rust_bitcoins(
        (transaction, spent) in arbitrary::spend(),
        signer: Index,
        key_hash: [u8; 20],
        tap_type in select(vec![TapSighashType::Default, TapSighashType::All]),
    ) {
        let (bytes, coins) = (serialize(&transaction), coins(&spent));
        let (tx, at) = (Tx::parse(&bytes).unwrap(), signer.index(spent.len()));
        let (ours, mut twin) = (Sighashes::new(&tx, &coins), SighashCache::new(&transaction));

        for at in [at].into_iter().chain(0..spent.len()) {
            let legacy = twin.legacy_signature_hash(at, &spent[at].script_pubkey, 1);
            prop_assert_eq!(ours.legacy(at), legacy.unwrap().to_byte_array());
        }
        let program = ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array(key_hash));
        let segwit = twin.p2wpkh_signature_hash(at, &program, spent[at].value, EcdsaSighashType::All);
        prop_assert_eq!(ours.segwit(at, &key_hash), segwit.unwrap().to_byte_array());
        let taproot = twin.taproot_key_spend_signature_hash(at, &Prevouts::All(&spent), tap_type);
        prop_assert_eq!(ours.taproot(at, tap_type as u8), taproot.unwrap().to_byte_array());
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn so_are_those_of_many_p2pkh_inputs_among_others(
        lens in vec(prop_oneof![9 => Just(25), 1 => 0..300usize], 1..70),
        output_len in 0..700usize,
        first: Index,
    ) {
        let output = |len, byte| TxOut { script_pubkey: vec![byte; len].into(), value: bitcoin::Amount::ZERO };
        let spent: Vec<_> = (0..).zip(lens).map(|(number, len)| output(len, number)).collect();
        let input = |number| TxIn { sequence: Sequence(number as u32), ..TxIn::default() };
        let transaction = Transaction {
            version: Version::ONE,
            lock_time: LockTime::ZERO,
            input: (0..spent.len()).map(input).collect(),
            output: vec![output(output_len, 7)],
        };
        let (bytes, coins) = (serialize(&transaction), coins(&spent));
        let tx = Tx::parse(&bytes).unwrap();
        let (ours, twin) = (Sighashes::new(&tx, &coins), SighashCache::new(&transaction));
        for at in (first.index(spent.len())..spent.len()).chain(0..spent.len()) {
            let legacy = twin.legacy_signature_hash(at, &spent[at].script_pubkey, 1);
            prop_assert_eq!(ours.legacy(at), legacy.unwrap().to_byte_array());
        }
    }
}
