//! Transactions at the edge of each rule, with the verdict that each must get.
//!
//! The mint, replay, a whole node and Bitcoin Core all judge this one list.

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_NOP, OP_PUSHNUM_1};
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::secp256k1::{Message, SECP256K1, SecretKey};
use bitcoin::sighash::{EcdsaSighashType, SighashCache};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, CompressedPublicKey, OutPoint, ScriptBuf, SegwitV0Sighash, Sequence, Transaction,
    TxOut, absolute,
};
use coopmint_protocol::Reason;

use crate::toy::{self, Coin};

const COIN_VALUE: Amount = Amount::from_sat(100_000);
const FEE: Amount = Amount::from_sat(20_000);
const OP_SUCCESS80: u8 = 0x50;

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) bytes: Vec<u8>,
    pub(crate) verdict: Result<(), Reason>,
    /// What locks the coins that it spends.
    pub(crate) spent: TxOut,
}

/// The cases, and the chain of transactions from `coin` that makes their coins.
///
/// The verdicts hold in the block after the one that holds that chain.
pub(crate) fn cases(coin: Coin) -> (Vec<Transaction>, Vec<Case>) {
    let mut list = List { change: coin, funding: Vec::new(), cases: Vec::new() };
    list.encodings();
    list.shapes_and_amounts();
    list.sizes();
    list.witnesses();
    list.locks();
    list.hash_types();
    (list.funding, list.cases)
}

struct List {
    change: Coin,
    funding: Vec<Transaction>,
    cases: Vec<Case>,
}

impl List {
    /// Makes two coins under `lock`. `make` starts from a transaction that spends both.
    fn add_locked(
        &mut self,
        name: &'static str,
        verdict: Result<(), Reason>,
        lock: ScriptBuf,
        make: impl FnOnce(Transaction) -> Vec<u8>,
    ) {
        let spent = TxOut { value: COIN_VALUE, script_pubkey: lock };
        let mut funding = toy::pay(self.change);
        funding.output[0].value -= COIN_VALUE * 2 + FEE;
        funding.output.extend([spent.clone(), spent.clone()]);
        let coins = toy::coins(&funding);
        let mut transaction = toy::spend(&coins[1..], 1);
        transaction.output[0].value = COIN_VALUE - FEE;
        self.change = coins[0];
        self.funding.push(funding);
        self.cases.push(Case { name, bytes: make(transaction), verdict, spent });
    }

    fn add(
        &mut self,
        name: &'static str,
        verdict: Result<(), Reason>,
        change: impl FnOnce(&mut Transaction),
    ) {
        self.add_locked(name, verdict, toy::address().script_pubkey(), |mut transaction| {
            change(&mut transaction);
            serialize(&transaction)
        });
    }

    fn encodings(&mut self) {
        let mut add = |name, reason, change: fn(&mut Vec<u8>)| {
            self.add_locked(name, Err(reason), toy::address().script_pubkey(), |transaction| {
                let mut bytes = serialize(&transaction);
                change(&mut bytes);
                bytes
            });
        };
        add("no bytes", Reason::Malformed, Vec::clear);
        add("garbage", Reason::Malformed, |bytes| bytes.fill(0xa5));
        add("a byte short", Reason::Malformed, |bytes| bytes.truncate(bytes.len() - 1));
        add("a byte over", Reason::Malformed, |bytes| bytes.push(0));
        add("an unknown flag", Reason::Malformed, |bytes| bytes[5] = 3);
        add("four billion inputs claimed", Reason::Malformed, |bytes| {
            bytes.splice(6..7, [0xfe, 0xff, 0xff, 0xff, 0xff]);
        });
        add("no inputs", Reason::NoInputs, |bytes| *bytes = vec![2, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    }

    fn shapes_and_amounts(&mut self) {
        self.add("no outputs", Err(Reason::NoOutputs), |tx| tx.output.clear());
        self.add("one outpoint twice", Err(Reason::DuplicateInput), |tx| {
            tx.input.push(tx.input[0].clone());
        });
        self.add("a null input", Err(Reason::Coinbase), |tx| {
            tx.input[1].previous_output = OutPoint::null();
        });
        self.add("a coin that never was", Err(Reason::MissingOrSpent), |tx| {
            tx.input[1].previous_output.vout = 3;
        });
        self.add("a negative amount", Err(Reason::AmountRange), |tx| {
            tx.output[0].value = Amount::MAX;
        });
        self.add("amounts whose sum is too large", Err(Reason::AmountRange), |tx| {
            tx.output.push(TxOut { value: Amount::MAX_MONEY, ..tx.output[0].clone() });
        });
        self.add("a satoshi more out than in", Err(Reason::Overspend), |tx| {
            tx.output[0].value = COIN_VALUE * 2 + Amount::ONE_SAT;
        });
        self.add("as much out as in", Ok(()), |tx| tx.output[0].value = COIN_VALUE * 2);
        self.add("an output of nothing", Ok(()), |tx| tx.output[0].value = Amount::ZERO);
        self.add("a failing script", Err(Reason::Script), |tx| tx.input[1].witness.clear());
    }

    fn sizes(&mut self) {
        for (name, verdict, len) in [
            ("63 bytes without witness", Ok(()), 63),
            ("64 bytes without witness", Err(Reason::AmbiguousSize), 64),
            ("65 bytes without witness", Ok(()), 65),
        ] {
            self.add(name, verdict, |tx| {
                tx.input.truncate(1);
                tx.output[0].script_pubkey = vec![OP_NOP.to_u8(); len - 60].into();
                assert_eq!(tx.base_size(), len);
            });
        }
        for (name, verdict, count) in [
            ("a sigop cost of 16,000", Ok(()), 200),
            ("a sigop cost of 16,080", Err(Reason::TooManySigops), 201),
        ] {
            let script = vec![OP_CHECKMULTISIG.to_u8(); count];
            self.add(name, verdict, |tx| tx.output[0].script_pubkey = script.into());
        }
    }

    fn witnesses(&mut self) {
        let long_leaf = [vec![OP_NOP.to_u8(); 33_999], vec![OP_PUSHNUM_1.to_u8()]].concat();
        self.add_tapscript("a witness item of 34,000 bytes", Ok(()), long_leaf, |_| 0);
        let up_to = |weight: usize| move |bare: usize| weight - bare - 2;
        let leaf = || vec![OP_SUCCESS80; 385_000];
        self.add_tapscript("empty items up to the weight limit", Ok(()), leaf(), up_to(400_000));
        self.add_tapscript("an empty item more", Err(Reason::TooLarge), leaf(), up_to(400_001));
    }

    /// Spends `leaf`. Told the weight with no other items, `empty_items` says how many to add.
    fn add_tapscript(
        &mut self,
        name: &'static str,
        verdict: Result<(), Reason>,
        leaf: Vec<u8>,
        empty_items: impl FnOnce(usize) -> usize,
    ) {
        let leaf = (ScriptBuf::from(leaf), LeafVersion::TapScript);
        let tree = TaprootBuilder::new().add_leaf(0, leaf.0.clone()).unwrap();
        let tree = tree.finalize(SECP256K1, public_key().0.into()).unwrap();
        let path = vec![leaf.0.to_bytes(), tree.control_block(&leaf).unwrap().serialize()];
        self.add_locked(name, verdict, ScriptBuf::new_p2tr_tweaked(tree.output_key()), |mut tx| {
            tx.input.truncate(1);
            tx.input[0].witness = path.clone().into();
            let items = vec![Vec::new(); empty_items(tx.weight().to_wu() as usize)];
            tx.input[0].witness = [items, path].concat().into();
            serialize(&tx)
        });
    }

    fn locks(&mut self) {
        for (name, verdict, version, blocks) in [
            ("version 0xffffffff, ten blocks to wait", Err(Reason::SequenceLock), -1, 10),
            ("version 0xffffffff, one block to wait", Ok(()), -1, 1),
            ("version 2, two blocks to wait", Err(Reason::SequenceLock), 2, 2),
            ("version 1, which never waits", Ok(()), 1, 10),
        ] {
            self.add(name, verdict, |tx| {
                (tx.version, tx.input[1].sequence) = (Version(version), Sequence(blocks));
            });
        }
        for (name, verdict, sequence) in [
            ("a lock time to come", Err(Reason::LockTime), Sequence::ENABLE_LOCKTIME_NO_RBF),
            ("a lock time that no input turns on", Ok(()), Sequence::MAX),
        ] {
            self.add(name, verdict, |tx| {
                tx.lock_time = absolute::LockTime::from_consensus(1_000_000);
                tx.input[1].sequence = sequence;
            });
        }
    }

    fn hash_types(&mut self) {
        let key = public_key();
        for (name, verdict, hashed) in [
            ("P2WPKH with hash type 0x65", Ok(()), 0x65),
            ("P2WPKH with hash type 0x65, signed as if 0x01", Err(Reason::Script), 0x01),
        ] {
            let lock = ScriptBuf::new_p2wpkh(&key.wpubkey_hash());
            self.add_locked(name, verdict, lock.clone(), |mut tx| {
                tx.input.truncate(1);
                let (mut message, code) = (Vec::new(), lock.p2wpkh_script_code().unwrap());
                let (mut cache, all) = (SighashCache::new(&tx), EcdsaSighashType::All);
                cache
                    .segwit_v0_encode_signing_data_to(&mut message, 0, &code, COIN_VALUE, all)
                    .unwrap();
                message.last_chunk_mut::<4>().unwrap()[0] = hashed;
                let signature = sign(SegwitV0Sighash::hash(&message).into(), 0x65);
                tx.input[0].witness = vec![signature, key.to_bytes().to_vec()].into();
                serialize(&tx)
            });
        }
        let lock = ScriptBuf::new_p2pkh(&key.pubkey_hash());
        self.add_locked("legacy 0x83 past the last output", Ok(()), lock.clone(), |mut tx| {
            let first = SighashCache::new(&tx).legacy_signature_hash(0, &lock, 0x83).unwrap();
            let number_one = Message::from_digest(std::array::from_fn(|at| u8::from(at == 0)));
            for (input, message) in tx.input.iter_mut().zip([first.into(), number_one]) {
                let signature = PushBytesBuf::try_from(sign(message, 0x83)).unwrap();
                let script = Builder::new().push_slice(signature).push_slice(key.to_bytes());
                (input.script_sig, input.witness) = (script.into_script(), Default::default());
            }
            serialize(&tx)
        });
    }
}

fn secret_key() -> SecretKey {
    SecretKey::from_slice(&[7; 32]).unwrap()
}

fn public_key() -> CompressedPublicKey {
    CompressedPublicKey(secret_key().public_key(SECP256K1))
}

fn sign(message: Message, hash_type: u8) -> Vec<u8> {
    [&secret_key().sign_ecdsa(message).serialize_der()[..], &[hash_type]].concat()
}
