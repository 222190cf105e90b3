//! Valid transactions that are as costly to check as their size allows, each in its own way.
//!
//! Most need no signing: a script that ends in `CHECKSIG NOT` passes with a wrong signature, and
//! that takes as long to check as a right one.

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::*;
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::secp256k1::{Keypair, Message, SECP256K1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, Opcode, OutPoint, ScriptBuf, TapLeafHash, TapSighashType, Transaction, TxIn, TxOut,
    Txid, absolute,
};
use coopmint_devnet::{Coin, Key, Kind, sign};
use coopmint_engine::stages;

/// Each coin's value. All of it is left as the fee, which covers any price.
const COIN_VALUE: Amount = Amount::from_sat(50_000);

/// A family of transactions that differ in one number.
#[derive(Clone, Copy)]
pub struct Shape {
    /// What there is that number of.
    pub name: &'static str,
    make: fn(usize) -> Specimen,
}

/// One transaction of a shape, before it has coins.
pub struct Specimen {
    lock: Lock,
    inputs: usize,
    outputs: usize,
}

/// What locks each coin, and the stack that unlocks it.
enum Lock {
    Key(Key),
    Bare(ScriptBuf, Vec<Vec<u8>>),
    P2sh(ScriptBuf, Vec<Vec<u8>>),
    P2wsh(ScriptBuf, Vec<Vec<u8>>),
    Tapscript(ScriptBuf, Vec<Vec<u8>>),
    /// A leaf that is given one signature, and so many bytes of annex to pay for its checks.
    SignedTapscript(ScriptBuf, usize),
}

impl Shape {
    /// Coins whose scripts are as long as a script may be.
    pub const LONG_COINS: Shape = Shape::new("inputs with 10 kB scripts", |count| {
        let skipped = vec![OP_PUSHBYTES_0; 9990];
        let script =
            ops(&[&[OP_PUSHBYTES_0, OP_IF], &skipped[..], &[OP_ENDIF, OP_PUSHNUM_1]].concat());
        inputs(count, Lock::Bare(script, Vec::new()))
    });

    /// The most signature checks for each byte that a sigop count sees.
    pub const MULTISIG: Shape = Shape::new("P2WSH inputs that try 20 keys", |count| {
        inputs(count, Lock::P2wsh(failing_multisig(20), vec![Vec::new(), wrong_signature()]))
    });

    /// The most signature checks for each byte, which no sigop count sees.
    pub const TAPSCRIPT_CHECKS: Shape = Shape::new("signature checks in a tapscript", |count| {
        let key = Builder::new().push_x_only_key(&keypair().x_only_public_key().0).into_bytes();
        let checks = ops(&[OP_2DUP, OP_CHECKSIGVERIFY].repeat(count - 1)).into_bytes();
        let script = [key, checks, vec![OP_CHECKSIG.to_u8()]].concat();
        inputs(1, Lock::SignedTapscript(script.into(), 48 * count))
    });

    /// Every shape.
    pub const ALL: [Shape; 18] = [
        Shape::new("P2WPKH inputs", |count| keyed(count, Kind::P2wpkh)),
        Shape::new("P2TR key inputs", |count| keyed(count, Kind::P2tr)),
        Shape::new("P2PKH inputs", |count| keyed(count, Kind::P2pkh)),
        Shape::new("outputs", |outputs| Specimen { outputs, ..keyed(1, Kind::P2wpkh) }),
        Shape::new("P2PKH inputs with 5 outputs each", |count| Specimen {
            outputs: 5 * count,
            ..keyed(count, Kind::P2pkh)
        }),
        Shape::new("P2SH inputs that try 3 keys", |count| {
            inputs(count, Lock::P2sh(failing_multisig(3), vec![Vec::new(), wrong_signature()]))
        }),
        Shape::new("bare inputs with a key", |count| {
            inputs(count, Lock::Bare(failing_checks(1), vec![wrong_signature()]))
        }),
        Shape::new("bare inputs that hash it all 40 times", |count| {
            inputs(count, Lock::Bare(failing_checks(40), vec![wrong_signature()]))
        }),
        Shape::LONG_COINS,
        Shape::new("P2WSH inputs with no signature", |count| {
            inputs(count, Lock::P2wsh(ops(&[OP_PUSHNUM_1]), Vec::new()))
        }),
        Shape::new("P2WSH inputs of 200 hashes", |count| {
            inputs(count, Lock::P2wsh(hashes(66), vec![vec![1; 520]]))
        }),
        Shape::new("P2WSH inputs of 40 checks", |count| {
            inputs(count, Lock::P2wsh(failing_checks(40), vec![wrong_signature()]))
        }),
        Shape::MULTISIG,
        Shape::new("tapscript inputs", |count| {
            inputs(count, Lock::Tapscript(ops(&[OP_PUSHNUM_1]), Vec::new()))
        }),
        Shape::TAPSCRIPT_CHECKS,
        Shape::new("hashes in a tapscript", |count| {
            inputs(1, Lock::Tapscript(hashes(count), vec![vec![1; 520]]))
        }),
        Shape::new("rolls of a full stack", |count| {
            let (fill, empty) = (vec![OP_DUP; 998], vec![OP_2DROP; 499]);
            let rolls = [OP_DEPTH, OP_1SUB, OP_ROLL].repeat(count);
            let script = ops(&[fill, rolls, empty].concat());
            inputs(1, Lock::Tapscript(script, vec![vec![1]]))
        }),
        Shape::new("empty witness items", |count| {
            inputs(1, Lock::Tapscript(ops(&[OP_RESERVED]), vec![Vec::new(); count]))
        }),
    ];

    const fn new(name: &'static str, make: fn(usize) -> Specimen) -> Shape {
        Shape { name, make }
    }

    /// The transaction that has `count` of them, which is above zero.
    pub fn with(self, count: usize) -> Specimen {
        (self.make)(count)
    }

    /// The most of them that a mint accepts in one transaction.
    pub fn most(self) -> usize {
        let is_taken = |count| {
            let specimen = self.with(count);
            let sample = specimen.sample();
            // Signatures differ in length, so the next one of as many inputs may be a little heavier.
            let slack = if matches!(specimen.lock, Lock::Key(_)) { 4 * specimen.inputs } else { 0 };
            stages::work(&sample, &specimen.coins()).is_ok()
                && stages::parse(&sample).is_ok_and(|(_, weight)| weight + slack <= 400_000)
        };
        let mut refused = 2;
        while is_taken(refused) {
            refused *= 2;
        }
        let mut taken = refused / 2;
        while refused - taken > 1 {
            let middle = taken.midpoint(refused);
            *(if is_taken(middle) { &mut taken } else { &mut refused }) = middle;
        }
        taken
    }
}

impl Specimen {
    /// The outputs that it spends.
    pub fn coins(&self) -> Vec<TxOut> {
        let script_pubkey = match &self.lock {
            Lock::Key(key) => key.script(),
            Lock::Bare(script, _) => script.clone(),
            Lock::P2sh(script, _) => script.to_p2sh(),
            Lock::P2wsh(script, _) => script.to_p2wsh(),
            Lock::Tapscript(leaf, _) | Lock::SignedTapscript(leaf, _) => taproot(leaf).0,
        };
        vec![TxOut { value: COIN_VALUE, script_pubkey }; self.inputs]
    }

    /// Its bytes, with made-up outpoints.
    pub fn sample(&self) -> Vec<u8> {
        let made_up = (0..self.inputs as u32).map(|vout| OutPoint::new(Txid::hash(&[]), vout));
        serialize(&self.spend(&made_up.collect::<Vec<_>>()))
    }

    /// The transaction, given where its [`coins`](Specimen::coins) are.
    pub fn spend(&self, outpoints: &[OutPoint]) -> Transaction {
        let input = |&previous_output| TxIn { previous_output, ..TxIn::default() };
        let mut transaction = Transaction {
            version: Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: outpoints.iter().map(input).collect(),
            output: vec![Key::random(Kind::P2wpkh).output(Amount::ZERO); self.outputs],
        };
        let with = |stack: &[Vec<u8>], last: &[Vec<u8>]| [stack, last].concat();
        let (pushes, witness) = match &self.lock {
            &Lock::Key(key) => {
                let coin = |&outpoint| Coin { outpoint, output: key.output(COIN_VALUE), key };
                sign(&mut transaction, &outpoints.iter().map(coin).collect::<Vec<_>>());
                return transaction;
            }
            Lock::Bare(_, stack) => (stack.clone(), Vec::new()),
            Lock::P2sh(script, stack) => (with(stack, &[script.to_bytes()]), Vec::new()),
            Lock::P2wsh(script, stack) => (Vec::new(), with(stack, &[script.to_bytes()])),
            Lock::Tapscript(leaf, stack) => (Vec::new(), with(stack, &taproot(leaf).1)),
            Lock::SignedTapscript(leaf, annex_len) => {
                let annex = vec![0x50; *annex_len];
                let signature = self.sign_leaf(&transaction, leaf, &annex);
                (Vec::new(), with(&with(&[signature], &taproot(leaf).1), &[annex]))
            }
        };
        let push = |script: Builder, data| script.push_slice(pushable(data));
        let script_sig = pushes.into_iter().fold(Builder::new(), push).into_script();
        for input in &mut transaction.input {
            (input.script_sig, input.witness) = (script_sig.clone(), witness.clone().into());
        }
        transaction
    }

    fn sign_leaf(&self, transaction: &Transaction, leaf: &ScriptBuf, annex: &[u8]) -> Vec<u8> {
        let leaf = Some((TapLeafHash::from_script(leaf, LeafVersion::TapScript), u32::MAX));
        let (annex, coins) = (bitcoin::sighash::Annex::new(annex).ok(), self.coins());
        let (mut cache, all) = (SighashCache::new(transaction), TapSighashType::Default);
        let hash = cache.taproot_signature_hash(0, &Prevouts::All(&coins), annex, leaf, all);
        let message = hash.expect("there is a coin for each input").into();
        SECP256K1.sign_schnorr_no_aux_rand(&message, &keypair()).serialize().into()
    }
}

fn inputs(count: usize, lock: Lock) -> Specimen {
    Specimen { lock, inputs: count, outputs: 1 }
}

fn keyed(count: usize, kind: Kind) -> Specimen {
    inputs(count, Lock::Key(Key::random(kind)))
}

fn keypair() -> Keypair {
    Keypair::from_seckey_slice(SECP256K1, &[7; 32]).expect("it is in range")
}

fn wrong_signature() -> Vec<u8> {
    let signature = keypair().secret_key().sign_ecdsa(Message::from_digest([9; 32]));
    [&signature.serialize_der()[..], &[1]].concat()
}

fn pushable(data: Vec<u8>) -> PushBytesBuf {
    data.try_into().expect("it is short")
}

fn ops(opcodes: &[Opcode]) -> ScriptBuf {
    opcodes.iter().map(|opcode| opcode.to_u8()).collect::<Vec<_>>().into()
}

/// Hashes the top of the stack `count` times over.
fn hashes(count: usize) -> ScriptBuf {
    ops(&[OP_DUP, OP_RIPEMD160, OP_DROP].repeat(count))
}

/// Tries one signature `count` times, each on a message of its own.
fn failing_checks(count: usize) -> ScriptBuf {
    let key = Builder::new().push_slice(keypair().public_key().serialize()).into_bytes();
    let tries = [OP_2DUP, OP_CHECKSIG, OP_DROP, OP_CODESEPARATOR].repeat(count - 1);
    [key, ops(&tries).into_bytes(), ops(&[OP_CHECKSIG, OP_NOT]).into_bytes()].concat().into()
}

/// Tries one signature against `keys` keys.
fn failing_multisig(keys: i64) -> ScriptBuf {
    let key = keypair().public_key().serialize();
    let script = (0..keys).fold(Builder::new().push_int(1), |script, _| script.push_slice(key));
    script.push_int(keys).push_opcode(OP_CHECKMULTISIG).push_opcode(OP_NOT).into_script()
}

/// The output that commits to `leaf` alone, and the end of the witness that spends it.
fn taproot(leaf: &ScriptBuf) -> (ScriptBuf, [Vec<u8>; 2]) {
    let tree = TaprootBuilder::new().add_leaf(0, leaf.clone()).expect("one leaf is a tree");
    let tree = tree.finalize(SECP256K1, keypair().x_only_public_key().0).expect("it is whole");
    let path = tree.control_block(&(leaf.clone(), LeafVersion::TapScript)).expect("it is there");
    (ScriptBuf::new_p2tr_tweaked(tree.output_key()), [leaf.to_bytes(), path.serialize()])
}
