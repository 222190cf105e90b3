//! The fast path never proves an input that Bitcoin Core refuses.
//!
//! The telling changes are those that leave the signature good: to its encoding,
//! to the pushes around it, and to the parts of an input that it does not cover.

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::key::TweakedPublicKey;
use bitcoin::secp256k1::{Keypair, Message, SECP256K1};
use bitcoin::sighash::{EcdsaSighashType, Prevouts, SighashCache, TapSighashType};
use bitcoin::{Amount, CompressedPublicKey, PubkeyHash, ScriptBuf, Transaction, TxOut};
use bitcoinkernel::VERIFY_ALL;
use proptest::prelude::*;

use super::arbitrary::{self, push};
use super::{core_accepts, seeded, unproven};
use crate::rules::Tx;

#[derive(Clone, Copy, Debug)]
enum Kind {
    P2wpkh,
    P2tr,
    P2pkh,
    P2shP2wpkh,
    /// P2PKH with an uncompressed key. Unless `flaw` is zero, its `y` is off the curve.
    LongP2pkh {
        flaw: u8,
    },
}

impl Kind {
    fn key_bytes(self, pair: &Keypair) -> Vec<u8> {
        let Kind::LongP2pkh { flaw } = self else { return pair.public_key().serialize().into() };
        let mut key = pair.public_key().serialize_uncompressed();
        key[40] ^= flaw;
        key.into()
    }
}

const KINDS: [Kind; 5] =
    [Kind::P2wpkh, Kind::P2tr, Kind::P2pkh, Kind::P2shP2wpkh, Kind::LongP2pkh { flaw: 0 }];

/// A transaction whose last input is signed, with that input taken apart.
#[derive(Clone, Debug)]
struct Sample {
    transaction: Transaction,
    spent: Vec<TxOut>,
    /// The input's script, an operation at a time.
    script: Vec<Vec<u8>>,
    witness: Vec<Vec<u8>>,
}

impl Sample {
    /// Locks the last coin to `owner`, and has `signer` sign for it and show its own key.
    fn sign(
        kind: Kind,
        (transaction, mut spent): (Transaction, Vec<TxOut>),
        owner: &Keypair,
        signer: &Keypair,
    ) -> Sample {
        let compressed = |pair: &Keypair| CompressedPublicKey(pair.public_key());
        let program = |pair| ScriptBuf::new_p2wpkh(&compressed(pair).wpubkey_hash());
        let at = spent.len() - 1;
        spent[at].script_pubkey = match kind {
            Kind::P2wpkh => program(owner),
            Kind::P2pkh | Kind::LongP2pkh { .. } => {
                ScriptBuf::new_p2pkh(&PubkeyHash::hash(&kind.key_bytes(owner)))
            }
            Kind::P2shP2wpkh => program(owner).to_p2sh(),
            Kind::P2tr => ScriptBuf::new_p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(
                owner.x_only_public_key().0,
            )),
        };
        let ecdsa = |message: Message| {
            let signature = signer.secret_key().sign_ecdsa(message);
            let signature = bitcoin::ecdsa::Signature::sighash_all(signature);
            vec![signature.to_vec(), kind.key_bytes(signer)]
        };
        let mut cache = SighashCache::new(&transaction);
        let mut segwit = |pair| {
            let (value, all) = (spent[at].value, EcdsaSighashType::All);
            ecdsa(cache.p2wpkh_signature_hash(at, &program(pair), value, all).unwrap().into())
        };
        let (pushes, witness) = match kind {
            Kind::P2wpkh => (vec![], segwit(owner)),
            Kind::P2shP2wpkh => (vec![program(signer).into_bytes()], segwit(signer)),
            Kind::P2pkh | Kind::LongP2pkh { .. } => {
                let message = cache.legacy_signature_hash(at, &spent[at].script_pubkey, 1);
                (ecdsa(message.unwrap().into()), vec![])
            }
            Kind::P2tr => {
                let (all, default) = (Prevouts::All(&spent), TapSighashType::Default);
                let message = cache.taproot_key_spend_signature_hash(at, &all, default).unwrap();
                let signature = SECP256K1.sign_schnorr_no_aux_rand(&message.into(), signer);
                (vec![], vec![signature.serialize().to_vec()])
            }
        };
        let script = pushes.iter().map(|data| push(data)).collect();
        Sample { transaction, spent, script, witness }
    }

    fn bytes(&self) -> Vec<u8> {
        let mut transaction = self.transaction.clone();
        let input = transaction.input.last_mut().unwrap();
        (input.script_sig, input.witness) =
            (self.script.concat().into(), self.witness.clone().into());
        serialize(&transaction)
    }

    fn is_proved(&self) -> bool {
        is_proved(&self.bytes(), &self.spent)
    }

    fn with(&self, change: impl FnOnce(&mut Sample)) -> Sample {
        let mut changed = self.clone();
        change(&mut changed);
        changed
    }

    fn with_signature(&self, change: impl FnOnce(&mut Vec<u8>)) -> Sample {
        self.with(|sample| match sample.witness.first_mut() {
            Some(signature) => change(signature),
            None => {
                let mut signature = sample.script[0][1..].to_vec();
                change(&mut signature);
                sample.script[0] = push(&signature);
            }
        })
    }

    /// Near misses that no single changed byte reaches.
    fn reshaped(&self) -> Vec<Sample> {
        let mut samples = Vec::new();
        for extra in [vec![], vec![0], vec![0x50], vec![0x51], vec![0x61], vec![0x6a], vec![1, 1]] {
            samples.extend([
                self.with(|sample| sample.witness.insert(0, extra.clone())),
                self.with(|sample| sample.witness.push(extra.clone())),
                self.with(|sample| sample.script.insert(0, extra.clone())),
                self.with(|sample| sample.script.push(extra.clone())),
                self.with_signature(|signature| signature.extend(&extra)),
            ]);
        }
        for at in 0..self.script.len() {
            samples.push(self.with(|sample| sample.script[at].insert(0, 0x4c)));
        }
        samples.push(self.with(|sample| {
            let pushed = sample.script.iter().map(|operation| operation[1..].to_vec()).collect();
            sample.script = sample.witness.iter().map(|item| push(item)).collect();
            sample.witness = pushed;
        }));
        samples.push(self.with(|sample| sample.spent.last_mut().unwrap().value += Amount::ONE_SAT));
        samples.push(self.with_signature(|signature| signature.push(1)));
        samples.push(self.with_signature(|signature| signature.truncate(signature.len() - 1)));
        samples
    }

    /// The same ECDSA signature in encodings that only a lax reader takes.
    fn lax_signatures(&self) -> [Sample; 5] {
        let resize = |der: &mut Vec<u8>, integer: usize, change: fn(&mut Vec<u8>)| {
            let len_at = if integer == 0 { 3 } else { 5 + usize::from(der[3]) };
            let digits = len_at + 1..len_at + 1 + usize::from(der[len_at]);
            let mut changed = der[digits.clone()].to_vec();
            change(&mut changed);
            der[len_at] = changed.len() as u8;
            der.splice(digits, changed);
            der[1] = der.len() as u8 - 3;
        };
        let pad = |digits: &mut Vec<u8>| digits.insert(0, 0);
        let unpad = |digits: &mut Vec<u8>| drop(digits.drain(..usize::from(digits[0] == 0)));
        [
            self.with_signature(|der| resize(der, 0, pad)),
            self.with_signature(|der| resize(der, 1, pad)),
            self.with_signature(|der| resize(der, 0, unpad)),
            self.with_signature(|der| der.insert(1, 0x81)),
            self.with_signature(|der| {
                der.insert(der.len() - 1, 0);
                der[1] += 1;
            }),
        ]
    }
}

/// Whether the fast path proves the last input. It panics if Core then refuses that input.
fn is_proved(bytes: &[u8], spent: &[TxOut]) -> bool {
    let (tx, last) =
        (Tx::parse(bytes).filter(|tx| tx.inputs.len() == spent.len()), spent.len() - 1);
    let proved = tx.is_some_and(|tx| !unproven(&tx, spent).contains(&last));
    let agreed = !proved || core_accepts(bytes, spent, last, VERIFY_ALL);
    assert!(agreed, "Core refuses {} spending {spent:?}", const_hex::encode(bytes));
    proved
}

fn keys() -> impl Strategy<Value = Keypair> {
    any::<[u8; 32]>()
        .prop_filter_map("a key", |key| Keypair::from_seckey_slice(SECP256K1, &key).ok())
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn a_reshaped_input_is_proved_only_if_core_accepts_it(spend in arbitrary::spend(), key in keys()) {
        for kind in KINDS {
            let sample = Sample::sign(kind, spend.clone(), &key, &key);
            prop_assert!(sample.is_proved(), "{:?}", kind);
            let mut changed = sample.reshaped();
            if !matches!(kind, Kind::P2tr) {
                changed.extend(sample.lax_signatures());
            }
            prop_assert!(changed.iter().filter(|sample| !sample.is_proved()).count() > 20);
        }
    }

    #[test]
    fn a_key_off_the_curve_proves_nothing(spend in arbitrary::spend(), key in keys(), flaw in 1u8..) {
        let kind = Kind::LongP2pkh { flaw };
        prop_assert!(!Sample::sign(kind, spend, &key, &key).is_proved());
    }

    #[test]
    fn a_good_signature_by_another_key_proves_nothing(
        spend in arbitrary::spend(),
        owner in keys(),
        thief in keys(),
    ) {
        for kind in KINDS {
            prop_assert!(!Sample::sign(kind, spend.clone(), &owner, &thief).is_proved());
        }
    }
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn a_flipped_bit_anywhere_is_proved_only_if_core_accepts_it(
        spend in arbitrary::spend(),
        key in keys(),
        turn in 0..8usize,
    ) {
        let flipped = |bytes: &[u8], at: usize| {
            let mut bytes = bytes.to_vec();
            bytes[at] ^= 1 << ((at + turn) % 8);
            bytes
        };
        for kind in KINDS {
            let sample = Sample::sign(kind, spend.clone(), &key, &key);
            let (bytes, mut spent) = (sample.bytes(), sample.spent);
            let refused = (0..bytes.len()).filter(|&at| !is_proved(&flipped(&bytes, at), &spent));
            prop_assert!(refused.count() > 100);
            let lock = spent.last().unwrap().script_pubkey.to_bytes();
            for at in 0..lock.len() {
                spent.last_mut().unwrap().script_pubkey = flipped(&lock, at).into();
                prop_assert!(!is_proved(&bytes, &spent));
            }
        }
    }
}
