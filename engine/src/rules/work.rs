//! How long a transaction takes to check, told from its shape before any script runs.
//!
//! The figures are for one core on which a signature takes 50 µs. They count every branch of a
//! script as taken, so they err on the high side. No rule of the chain depends on them.

use std::time::Duration;

use bitcoin::Script;
use bitcoin::opcodes::Opcode;
use bitcoin::opcodes::all::{
    OP_CHECKMULTISIG, OP_CHECKMULTISIGVERIFY, OP_CHECKSIG, OP_CHECKSIGADD, OP_CHECKSIGVERIFY,
    OP_HASH160, OP_HASH256, OP_IFDUP, OP_RIPEMD160, OP_ROLL, OP_SHA1, OP_SHA256,
};

use super::sighash::SIGHASH_ALL;
use super::sigops::{declared_keys, last_push, ops};
use super::{Input, Tx};
use crate::coins::Coin;

/// The most that one transaction may take.
pub const MAX_WORK: Duration = Duration::from_millis(250);
/// What a payment of a few plain inputs stays under.
pub const LIGHT_WORK: Duration = Duration::from_micros(300);

/// What a repeat takes besides: its receipt is read from the log, and shares no proof with others.
pub(crate) const REPEAT_WORK: Duration = Duration::from_micros(30);
/// What a failing script takes besides: a plain signature is tried again by the interpreter.
pub(crate) const FAILURE_WORK: Duration = Duration::from_micros(70);

/// Answering anything: a look in the index, an entry and its receipt.
const ANSWER_NS: u64 = 12_000;
const BYTE_NS: u64 = 8;
const INPUT_NS: u64 = 1_000;
const OUTPUT_NS: u64 = 500;
const SIGNATURE_NS: u64 = 50_000;
/// One opcode, or one item of a witness.
const OP_NS: u64 = 150;
/// An opcode that reads 520 bytes, or moves the whole stack.
const SLOW_OP_NS: u64 = 3_000;
/// A spent script is not among the transaction's bytes, and may be 10,000 opcodes long.
const COIN_BYTE_NS: u64 = 100;

/// Work that grows with the square of the size may be this much, and an eighth of the rest.
const FREE_REPEATED_NS: u64 = 100_000;
const REPEATED_SHARE: u64 = 8;
/// The interpreter copies each into a vector of its own, and more no longer fit a core's cache.
const MAX_WITNESS_ITEMS: u64 = 20_000;

/// Coins whose scripts are longer than this in all are over [`MAX_WORK`] by that alone.
pub(crate) const MAX_SPENT_LEN: usize = (MAX_WORK.as_nanos() as u64 / COIN_BYTE_NS) as usize;

/// The work of one transaction.
#[derive(Clone, Copy, Default)]
pub(crate) struct Work {
    /// What grows in step with the size.
    linear_ns: u64,
    /// What is done again for each input or signature, to the whole transaction or script.
    repeated_ns: u64,
    /// Those of the inputs that are for the interpreter.
    witness_items: u64,
    /// Some input is for the interpreter.
    is_scripted: bool,
}

/// The work of refusing `len` bytes before any script runs, having read `spent_len` of coins.
pub(crate) fn screening(len: usize, spent_len: usize) -> Duration {
    Duration::from_nanos(ANSWER_NS + BYTE_NS * (2 * len + spent_len) as u64)
}

impl Work {
    /// `coins` holds one coin per input.
    pub(crate) fn of(tx: &Tx<'_>, coins: &[Coin]) -> Work {
        let frame_ns = BYTE_NS * tx.bytes.len() as u64 + OUTPUT_NS * tx.outputs.len() as u64;
        let mut work = Work { linear_ns: ANSWER_NS + frame_ns, ..Work::default() };
        let mut taproot_scripts = 0;
        for (position, (input, coin)) in tx.inputs.iter().zip(coins).enumerate() {
            let spent = Script::from_bytes(&coin.script);
            work.linear_ns += INPUT_NS;
            if is_plain(input, spent) {
                work.linear_ns += SIGNATURE_NS;
                if spent.is_p2pkh() {
                    // Only what follows the input is hashed anew.
                    work.repeated_ns += legacy_len(tx, tx.inputs.len() - position) * 3 / 5;
                }
            } else {
                work.add_interpreted(tx, position, spent);
                taproot_scripts += u64::from(spent.is_p2tr());
            }
        }
        if taproot_scripts > 0 {
            // For each of these, `bitcoinkernel` copies every spent output.
            let copy_ns = |coin: &Coin| match coin.script.len() as u64 {
                ..=34 => 55,
                len => 100 + len / 4,
            };
            work.repeated_ns += taproot_scripts * coins.iter().map(copy_ns).sum::<u64>();
        }
        work
    }

    pub(crate) fn total(self) -> Duration {
        Duration::from_nanos(self.linear_ns + self.repeated_ns)
    }

    /// Whether a mint takes it on: it is not too long, and nearly in proportion to the size.
    pub(crate) fn is_within_limits(self) -> bool {
        self.total() <= MAX_WORK
            && self.witness_items <= MAX_WITNESS_ITEMS
            && self.repeated_ns <= FREE_REPEATED_NS + self.linear_ns / REPEATED_SHARE
    }

    /// Whether it is a few signatures, and no script.
    pub(crate) fn is_light(self) -> bool {
        !self.is_scripted && self.total() <= LIGHT_WORK
    }

    fn add_interpreted(&mut self, tx: &Tx<'_>, position: usize, spent: &Script) {
        let input = &tx.inputs[position];
        self.is_scripted = true;
        self.linear_ns += COIN_BYTE_NS * spent.len() as u64;
        let items = input.witness.items().count() as u64;
        self.linear_ns += OP_NS * items;
        self.witness_items += items;

        let redeem = spent.is_p2sh().then(|| last_push(input.script)).flatten();
        let legacy = [input.script, spent.as_bytes(), redeem.unwrap_or_default()];
        let rehash_ns = legacy_rehash_ns(tx, legacy);
        for script in legacy {
            let Tally { ops, checks, signatures } = self.add_script(script);
            // Each signature is also cut out of the script, an opcode at a time.
            self.repeated_ns += checks * rehash_ns + signatures * (30 * ops + script.len() as u64);
        }

        let program = redeem.map_or(spent, Script::from_bytes);
        if program.is_p2wsh() {
            let script = input.witness.items().last().unwrap_or_default();
            let own_output = tx.outputs.get(position).map_or(0, |output| output.script.len());
            self.repeated_ns +=
                self.add_script(script).signatures * (script.len() + own_output) as u64;
        } else if program.is_p2wpkh() || spent.is_p2tr() {
            // The key's signature, or the proof that it commits to the script.
            self.linear_ns += SIGNATURE_NS;
            if let Some(script) = tapscript(input).filter(|_| spent.is_p2tr()) {
                self.add_script(script);
            }
        }
    }

    fn add_script(&mut self, script: &[u8]) -> Tally {
        let (mut tally, mut previous) = (Tally::default(), None);
        for (opcode, _) in ops(script) {
            let signatures = match Opcode::from(opcode) {
                OP_CHECKSIG | OP_CHECKSIGVERIFY | OP_CHECKSIGADD => 1,
                OP_CHECKMULTISIG | OP_CHECKMULTISIGVERIFY => declared_keys(previous) as u64,
                OP_RIPEMD160 | OP_SHA1 | OP_SHA256 | OP_HASH160 | OP_HASH256 | OP_IFDUP
                | OP_ROLL => {
                    self.linear_ns += SLOW_OP_NS;
                    0
                }
                _ => 0,
            };
            tally.ops += 1;
            tally.checks += u64::from(signatures > 0);
            tally.signatures += signatures;
            previous = Some(opcode);
        }
        self.linear_ns += OP_NS * tally.ops + SIGNATURE_NS * tally.signatures;
        tally
    }
}

/// What one script holds.
#[derive(Default)]
struct Tally {
    ops: u64,
    /// Its opcodes that check signatures.
    checks: u64,
    /// The most signatures that those check.
    signatures: u64,
}

/// Whether an input looks like one that the fast path decides by a single signature.
fn is_plain(input: &Input<'_>, spent: &Script) -> bool {
    let has_signature_and_key = || input.witness.exactly::<2>().is_some();
    if spent.is_p2wpkh() {
        input.script.is_empty() && has_signature_and_key()
    } else if spent.is_p2tr() {
        let signs_all = |[signature]: [&[u8]; 1]| matches!(signature.get(64..), Some([] | [1]));
        input.script.is_empty() && input.witness.exactly().is_some_and(signs_all)
    } else if spent.is_p2pkh() {
        let mut pushes = ops(input.script).map(|(_, data)| data);
        let first_three = [(); 3].map(|()| pushes.next());
        matches!(first_three, [Some([.., SIGHASH_ALL]), Some([2..=4, ..]), None])
            && input.witness.is_empty()
    } else {
        spent.is_p2sh()
            && matches!(input.script, [22, 0, 20, hash @ ..] if hash.len() == 20)
            && has_signature_and_key()
    }
}

/// The bytes of a legacy message that hold `inputs` inputs and all outputs.
fn legacy_len(tx: &Tx<'_>, inputs: usize) -> u64 {
    (41 * inputs + tx.output_bytes.len()) as u64
}

/// What the interpreter hashes for one opcode of a legacy input: the transaction, once for each
/// hash type among the signatures that `scripts` push.
fn legacy_rehash_ns(tx: &Tx<'_>, scripts: [&[u8]; 3]) -> u64 {
    const ANYONE_CAN_PAY: u8 = 0x80;
    let mut types = [0u8; 2];
    for (_, data) in scripts.into_iter().flat_map(ops) {
        if let [0x30, .., hash_type] = data {
            let outputs = if let some @ (2 | 3) = hash_type & 0x1f { some } else { SIGHASH_ALL };
            types[usize::from(hash_type & ANYONE_CAN_PAY != 0)] |= 1 << outputs;
        }
    }
    let [whole, own] = types.map(|types| u64::from(types.count_ones()));
    let pass_ns = |inputs| legacy_len(tx, inputs) + 30 * (inputs + tx.outputs.len()) as u64;
    whole.max(u64::from(own == 0)) * pass_ns(tx.inputs.len()) + own * pass_ns(1)
}

/// The script of an input that takes Taproot's script path.
fn tapscript<'a>(input: &Input<'a>) -> Option<&'a [u8]> {
    const ANNEX: u8 = 0x50;
    let last_three = input.witness.items().fold([None; 3], |[_, b, c], item| [b, c, Some(item)]);
    match last_three {
        [script, Some(_), Some([ANNEX, ..])] | [_, script, _] => script,
    }
}
