//! Bitcoin Core's vectors.
//!
//! Our script flags are fixed at the consensus set, so a case that depends on a
//! relay-policy flag, or on a soft fork being off, does not apply.

use bitcoin::consensus::serialize;
use bitcoin::key::UntweakedPublicKey;
use bitcoin::opcodes::all::OP_CODESEPARATOR;
use bitcoin::secp256k1::{SECP256K1, constants::GENERATOR_X};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute};
use bitcoinkernel::VERIFY_ALL;
use coopmint_protocol::Reason;
use serde_json::Value;

use super::assembly::assemble;
use super::{coins, core_accepts, hex, libsecp, output, report, shared_data, unproven};
use crate::rules::legacy::Legacy;
use crate::rules::sighash::Sighashes;
use crate::rules::{self, Cost, Spend, Tx};

fn vectors(name: &str) -> Option<Value> {
    Some(serde_json::from_slice(&shared_data(&format!("core/{name}"))?).unwrap())
}

/// Runs `check` on each case of a file. It says whether the case applied, and `floor` must.
fn check_cases(name: &str, floor: usize, check: impl Fn(&[Value]) -> bool) {
    let Some(file) = vectors(name) else { return };
    let rows = file.as_array().unwrap().iter().map(|row| row.as_array().unwrap());
    let (applied, others): (Vec<_>, Vec<_>) =
        rows.filter(|row| row.len() > 1).partition(|case| check(case));
    report(&format!("{name}: {} cases apply, {} do not", applied.len(), others.len()));
    assert!(applied.len() >= floor);
}

/// The consensus flags in a list of names, and whether it also has a policy flag.
fn flags(names: &Value) -> (u32, bool) {
    let (mut consensus, mut policy) = (0, false);
    for name in names.as_str().unwrap().split(',') {
        match name {
            "P2SH" => consensus |= bitcoinkernel::VERIFY_P2SH,
            "DERSIG" => consensus |= bitcoinkernel::VERIFY_DERSIG,
            "NULLDUMMY" => consensus |= bitcoinkernel::VERIFY_NULLDUMMY,
            "CHECKLOCKTIMEVERIFY" => consensus |= bitcoinkernel::VERIFY_CHECKLOCKTIMEVERIFY,
            "CHECKSEQUENCEVERIFY" => consensus |= bitcoinkernel::VERIFY_CHECKSEQUENCEVERIFY,
            "WITNESS" => consensus |= bitcoinkernel::VERIFY_WITNESS,
            "TAPROOT" => consensus |= bitcoinkernel::VERIFY_TAPROOT,
            "" | "NONE" | "BADTX" => {}
            _ => policy = true,
        }
    }
    (consensus, policy)
}

/// The verdict on shape and scripts. The vectors' amounts are not meant to add up.
fn verdict(bytes: &[u8], spent: impl FnOnce(&Tx<'_>) -> Vec<TxOut>) -> Result<(), Reason> {
    let tx = Tx::parse(bytes).ok_or(Reason::Malformed)?;
    rules::check_shape(&tx)?;
    let cost = Cost { fee: Amount::ZERO, weight: 0, sigops: 0, len: 0 };
    let spend = Spend { coins: coins(&spent(&tx)), tx, cost };
    rules::verify(vec![spend], &libsecp()).flatten().next().map(drop).ok_or(Reason::Script)
}

fn transaction_verdict(case: &[Value]) -> Result<(), Reason> {
    verdict(&hex(&case[1]), |tx| {
        let spent = |(txid, vout): (bitcoin::Txid, usize)| {
            let mut listed = case[0].as_array().unwrap().iter();
            let coin = listed.find(|coin| coin[0] == txid.to_string() && coin[1] == vout).unwrap();
            output(coin[3].as_u64().unwrap_or(0), assemble(coin[2].as_str().unwrap()))
        };
        tx.inputs.iter().map(|input| spent(input.source())).collect()
    })
}

#[test]
fn valid_transactions_are_accepted() {
    check_cases("tx_valid.json", 112, |case| {
        let (forks_off, _) = flags(&case[2]);
        // A coinbase is valid only at the head of a block.
        let is_coinbase = case[0][0][1] == -1 && case[0][0][0] == "0".repeat(64);
        let applies = forks_off == 0 && !is_coinbase;
        if applies {
            assert_eq!(transaction_verdict(case), Ok(()), "{case:?}");
        }
        applies
    });
}

#[test]
fn invalid_transactions_are_rejected() {
    check_cases("tx_invalid.json", 79, |case| {
        let (_, needs_policy) = flags(&case[2]);
        if !needs_policy {
            let reason = transaction_verdict(case).expect_err(&format!("{case:?}"));
            assert_eq!(reason == Reason::Script, case[2] != "BADTX", "{reason}: {case:?}");
        }
        !needs_policy
    });
}

#[test]
fn scripts_get_cores_verdicts() {
    check_cases("script_tests.json", 1062, |case| {
        let (witness, fields) = match case[0].as_array() {
            Some(witness) => (&witness[..], &case[1..]),
            None => (&[][..], case),
        };
        let text = |field: usize| fields[field].as_str().unwrap();
        let (bytes, spent) = script_spend(witness, text(0), text(1));
        let ((forks_on, has_policy), valid) = (flags(&fields[2]), text(3) == "OK");
        let passes = |flags| core_accepts(&bytes, &spent, 0, flags);
        let needs_a_fork_off = valid && passes(forks_on) && !passes(VERIFY_ALL);
        let needs_policy = !valid && has_policy && passes(forks_on);
        let applies = !needs_a_fork_off && !needs_policy;
        if applies {
            let expected = if valid { Ok(()) } else { Err(Reason::Script) };
            assert_eq!(verdict(&bytes, |_| spent.to_vec()), expected, "{case:?}");
        }
        applies
    });
}

/// The transaction that a script case stands for, and what it spends. `witness` ends in an amount.
fn script_spend(witness: &[Value], unlock: &str, lock: &str) -> (Vec<u8>, [TxOut; 1]) {
    let bitcoins = witness.last().map_or(0.0, |amount| amount.as_f64().unwrap());
    let sats = Amount::from_btc(bitcoins).unwrap().to_sat();
    let (mut items, mut lock) = (Vec::new(), lock.to_owned());
    for item in witness.iter().filter_map(Value::as_str) {
        if let Some(leaf) = item.strip_prefix("#SCRIPT#") {
            let (control_block, key) = lone_leaf(assemble(leaf));
            items.extend([assemble(leaf), control_block]);
            lock = lock.replace("#TAPROOTOUTPUT#", &format!("0x{key}"));
        } else if item != "#CONTROLBLOCK#" {
            items.push(const_hex::decode(item).unwrap());
        }
    }
    let transaction = |previous_output, script: &str, witness, output| Transaction {
        version: Version::ONE,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            script_sig: assemble(script).into(),
            witness,
            ..TxIn::default()
        }],
        output: vec![output],
    };
    let spent = output(sats, assemble(&lock));
    let credit = transaction(OutPoint::null(), "0 0", Witness::new(), spent.clone());
    let outpoint = OutPoint::new(credit.compute_txid(), 0);
    (serialize(&transaction(outpoint, unlock, items.into(), output(sats, Vec::new()))), [spent])
}

/// The control block and the output key of a Taproot tree that has only this leaf.
fn lone_leaf(script: Vec<u8>) -> (Vec<u8>, String) {
    let leaf = (ScriptBuf::from(script), LeafVersion::TapScript);
    let tree = TaprootBuilder::new().add_leaf(0, leaf.0.clone()).unwrap();
    let tree = tree.finalize(SECP256K1, UntweakedPublicKey::from_slice(&GENERATOR_X).unwrap());
    let tree = tree.unwrap();
    (tree.control_block(&leaf).unwrap().serialize(), tree.output_key().to_string())
}

#[test]
fn legacy_messages_that_cover_everything_are_cores() {
    check_cases("sighash.json", 253, |case| {
        let hash_type = case[3].as_i64().unwrap() as u32;
        let applies = hash_type & 0x80 == 0 && !matches!(hash_type & 0x1f, 2 | 3);
        if applies {
            let (bytes, mut script) = (hex(&case[0]), hex(&case[1]));
            // The vectors' scripts push no data, so each such byte is the opcode.
            script.retain(|&byte| byte != OP_CODESEPARATOR.to_u8());
            let tx = Tx::parse(&bytes).unwrap();
            let coins = coins(&vec![output(0, script); tx.inputs.len()]);
            let signer = case[2].as_u64().unwrap() as usize;
            let mut message = Legacy::new(&tx, hash_type).message(signer, &coins);
            message.reverse();
            assert_eq!(message[..], hex(&case[4]), "{case:?}");
        }
        applies
    });
}

#[test]
fn bip_341_key_spends_are_valid_and_the_plain_ones_skip_the_interpreter() {
    let Some(file) = vectors("bip341_wallet_vectors.json") else { return };
    let vector = &file["keyPathSpending"][0];
    let spent =
        |coin: &Value| output(coin["amountSats"].as_u64().unwrap(), hex(&coin["scriptPubKey"]));
    let spent: Vec<_> =
        vector["given"]["utxosSpent"].as_array().unwrap().iter().map(spent).collect();
    let bytes = hex(&vector["auxiliary"]["fullySignedTx"]);
    assert_eq!(verdict(&bytes, |_| spent.clone()), Ok(()));

    let (tx, coins) = (Tx::parse(&bytes).unwrap(), coins(&spent));
    let (spends, mut unusual) = (vector["inputSpending"].as_array().unwrap(), Vec::new());
    for spend in spends {
        let input = spend["given"]["txinIndex"].as_u64().unwrap() as usize;
        match spend["given"]["hashType"].as_u64().unwrap() as u8 {
            hash_type @ (0 | 1) => {
                let message = Sighashes::new(&tx, &coins).taproot(input, hash_type);
                assert_eq!(message[..], hex(&spend["intermediary"]["sigHash"]));
            }
            _ => unusual.push(input),
        }
    }
    assert_eq!((spends.len(), unusual.len()), (7, 5));
    assert_eq!(unproven(&tx, &spent), unusual);
    let addresses = file["scriptPubKey"].as_array().unwrap().len();
    report(&format!("bip341_wallet_vectors.json: 7 cases apply, {addresses} on addresses do not"));
}
