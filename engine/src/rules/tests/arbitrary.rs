//! Transactions and scripts that are well encoded, and otherwise follow no rule.

use bitcoin::hashes::Hash;
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, absolute};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::output;

/// Rich in what counting signature operations looks at: pushes, small numbers and checks.
fn opcodes() -> impl Strategy<Value = Vec<u8>> {
    let notable = [0, 1, 2, 0x4c, 0x4d, 0x4e, 0x4f, 0x51, 0x53, 0x60, 0xac, 0xad, 0xae, 0xaf];
    vec(prop_oneof![9 => select(notable.to_vec()), 1 => any::<u8>()], 0..8)
}

pub(super) fn push(data: &[u8]) -> Vec<u8> {
    Builder::new().push_slice(PushBytesBuf::try_from(data.to_vec()).unwrap()).into_bytes()
}

fn lock() -> impl Strategy<Value = Vec<u8>> {
    let program = (select(vec![0, 0x51]), select(vec![19, 20, 32]));
    prop_oneof![
        opcodes(),
        opcodes().prop_map(|script| ScriptBuf::from(script).to_p2sh().into_bytes()),
        program.prop_map(|(version, len)| [vec![version], push(&vec![7; len])].concat()),
        (250..256usize).prop_map(|len| vec![0xac; len]),
    ]
}

fn input() -> impl Strategy<Value = TxIn> {
    let script = prop_oneof![
        Just(Vec::new()),
        opcodes(),
        lock().prop_map(|redeem| push(&redeem)),
        (opcodes(), lock()).prop_map(|(first, redeem)| [first, push(&redeem)].concat()),
    ];
    (any::<([u8; 32], u32, u32)>(), script, vec(opcodes(), 0..3)).prop_map(
        |((txid, vout, sequence), script, witness)| TxIn {
            previous_output: OutPoint::new(Txid::from_byte_array(txid), vout),
            script_sig: script.into(),
            sequence: Sequence(sequence),
            witness: witness.into(),
        },
    )
}

/// A transaction, and one output for each of its inputs to spend.
pub(super) fn spend() -> impl Strategy<Value = (Transaction, Vec<TxOut>)> {
    let coin = || (0..1u64 << 50, lock()).prop_map(|(sats, script)| output(sats, script));
    (any::<(i32, u32)>(), vec((input(), coin()), 1..4), vec(coin(), 0..4)).prop_map(
        |((version, lock_time), inputs, output)| {
            let (input, spent) = inputs.into_iter().unzip();
            let lock_time = absolute::LockTime::from_consensus(lock_time);
            (Transaction { version: Version(version), lock_time, input, output }, spent)
        },
    )
}
