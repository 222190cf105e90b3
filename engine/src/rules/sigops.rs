//! Signature operation cost, as BIP 141 counts it.

use bitcoin::Script;

use super::{Input, Tx};
use crate::coins::Coin;

/// Operations outside a witness cost this much each.
const LEGACY_COST: usize = 4;

const OP_PUSHDATA1: u8 = 0x4c;
const OP_PUSHDATA4: u8 = 0x4e;
const OP_1: u8 = 0x51;
const OP_16: u8 = 0x60;
const OP_CHECKSIG: u8 = 0xac;
const OP_CHECKSIGVERIFY: u8 = 0xad;
const OP_CHECKMULTISIG: u8 = 0xae;
const OP_CHECKMULTISIGVERIFY: u8 = 0xaf;

pub(super) fn cost(tx: &Tx<'_>, coins: &[Coin]) -> usize {
    let inputs = tx.inputs.iter().map(|input| input.script);
    let scripts = inputs.chain(tx.outputs.iter().map(|output| output.script));
    let legacy: usize = scripts.map(|script| count(script, Multisig::Worst)).sum();
    let spends = tx.inputs.iter().zip(coins).map(|(input, coin)| spend_cost(input, &coin.script));
    LEGACY_COST * legacy + spends.sum::<usize>()
}

fn spend_cost(input: &Input<'_>, spent: &[u8]) -> usize {
    if !Script::from_bytes(spent).is_p2sh() {
        return witness_cost(input, spent);
    }
    let redeem = last_push(input.script).unwrap_or_default();
    LEGACY_COST * count(redeem, Multisig::Declared) + witness_cost(input, redeem)
}

fn witness_cost(input: &Input<'_>, program: &[u8]) -> usize {
    match (program, program.len()) {
        ([0, 20, ..], 22) => 1,
        ([0, 32, ..], 34) => {
            count(input.witness.items().last().unwrap_or_default(), Multisig::Declared)
        }
        _ => 0,
    }
}

/// How many keys a multisig operation is taken to check.
#[derive(Clone, Copy, PartialEq)]
enum Multisig {
    Worst,
    Declared,
}

/// Counts up to the first truncated push, as Core does.
fn count(script: &[u8], multisig: Multisig) -> usize {
    let (mut total, mut previous) = (0, None);
    for (opcode, _) in ops(script) {
        total += match opcode {
            OP_CHECKSIG | OP_CHECKSIGVERIFY => 1,
            OP_CHECKMULTISIG | OP_CHECKMULTISIGVERIFY => {
                declared_keys(previous.filter(|_| multisig == Multisig::Declared))
            }
            _ => 0,
        };
        previous = Some(opcode);
    }
    total
}

/// The most keys that a multisig operation checks, given the opcode before it.
pub(super) fn declared_keys(previous: Option<u8>) -> usize {
    match previous {
        Some(keys @ OP_1..=OP_16) => usize::from(keys - OP_1) + 1,
        _ => 20,
    }
}

/// Each opcode with the data that it pushes, up to the first truncated push.
pub(super) fn ops(mut script: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || next_op(&mut script)).fuse()
}

/// The data of a script's last operation, if it does nothing but push.
pub(super) fn last_push(mut script: &[u8]) -> Option<&[u8]> {
    let mut last = None;
    while !script.is_empty() {
        last = Some(next_op(&mut script).filter(|&(opcode, _)| opcode <= OP_16)?.1);
    }
    last
}

/// Takes one opcode and the data that it pushes.
fn next_op<'a>(script: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let opcode = *script.split_off_first()?;
    let len = match opcode {
        ..OP_PUSHDATA1 => opcode.into(),
        OP_PUSHDATA1..=OP_PUSHDATA4 => {
            let len = script.split_off(..1 << (opcode - OP_PUSHDATA1))?;
            len.iter().rev().fold(0, |len, &byte| len << 8 | usize::from(byte))
        }
        _ => 0,
    };
    Some((opcode, script.split_off(..len)?))
}
