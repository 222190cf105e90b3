//! Keys of every kind of input that real blocks are made of, and how each signs.

use std::sync::LazyLock;

use bitcoin::hashes::{Hash as _, sha256};
use bitcoin::key::TweakedPublicKey;
use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_CHECKSIG};
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::sighash::{EcdsaSighashType, Prevouts, SighashCache, TapSighashType};
use bitcoin::taproot::{LeafVersion, TapLeafHash, TaprootBuilder, TaprootSpendInfo};
use bitcoin::{
    Address, Amount, CompressedPublicKey, Network, Script, ScriptBuf, Transaction, TxOut, Witness,
};
use secp256k1::constants::{GENERATOR_X, GENERATOR_Y};
use secp256k1::{Message, PublicKey, SECP256K1, Scalar, SecretKey, XOnlyPublicKey, schnorr};

use super::nonces;

const ALL: EcdsaSighashType = EcdsaSighashType::All;
const DEFAULT: TapSighashType = TapSighashType::Default;
const IN_RANGE: &str = "the input is the transaction's, and its script suits its key";
const NOT_ZERO: &str = "no random key is within 2^64 of the group's order";

type Cache<'a> = SighashCache<&'a Transaction>;

static GENERATOR: LazyLock<PublicKey> = LazyLock::new(|| {
    PublicKey::from_slice(&[&[4][..], &GENERATOR_X, &GENERATOR_Y].concat()).expect("G is a point")
});

/// How a coin is locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Native segwit, one ECDSA key.
    P2wpkh,
    /// Taproot's key path.
    P2tr,
    /// Legacy, one ECDSA key.
    P2pkh,
    /// P2WPKH wrapped in P2SH.
    P2shP2wpkh,
    /// Taproot's script path, with one leaf that checks one signature.
    Tapscript,
    /// Two of three ECDSA keys, in P2WSH.
    Multisig,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Kind; 6] =
        [Kind::P2wpkh, Kind::P2tr, Kind::P2pkh, Kind::P2shP2wpkh, Kind::Tapscript, Kind::Multisig];

    /// Whether it signs by BIP 340.
    pub fn is_schnorr(self) -> bool {
        matches!(self, Kind::P2tr | Kind::Tapscript)
    }
}

/// A secret key, and the kind of coin that it locks. For test money only.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    /// How its coins are locked.
    pub kind: Kind,
    /// The secret.
    pub secret: SecretKey,
    /// Its public key.
    pub public: PublicKey,
}

impl Key {
    /// A new key.
    pub fn random(kind: Kind) -> Key {
        Key::new(kind, SecretKey::new(&mut secp256k1::rand::thread_rng()))
    }

    fn new(kind: Kind, secret: SecretKey) -> Key {
        Key { kind, secret, public: secret.public_key(SECP256K1) }
    }

    /// The keys whose secrets are this one's plus `offset`, `offset + 1` and so on.
    ///
    /// Each costs one point addition instead of a multiplication.
    pub(crate) fn sequence(&self, offset: u64) -> impl Iterator<Item = Key> + use<> {
        let mut tweak = [0; 32];
        tweak[24..].copy_from_slice(&offset.to_be_bytes());
        let tweak = Scalar::from_be_bytes(tweak).expect("64 bits are below the order");
        let first = Key::new(self.kind, self.secret.add_tweak(&tweak).expect(NOT_ZERO));
        std::iter::successors(Some(first), |key| {
            let secret = key.secret.add_tweak(&Scalar::ONE).expect(NOT_ZERO);
            Some(Key { secret, public: key.public.combine(&GENERATOR).expect(NOT_ZERO), ..*key })
        })
    }

    /// The output script that pays this key.
    pub fn script(&self) -> ScriptBuf {
        match self.kind {
            Kind::P2wpkh => self.witness_program(),
            Kind::P2pkh => ScriptBuf::new_p2pkh(&CompressedPublicKey(self.public).pubkey_hash()),
            Kind::P2shP2wpkh => self.witness_program().to_p2sh(),
            // To a verifier, an untweaked key is like any other.
            Kind::P2tr => ScriptBuf::new_p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(
                self.x_only(),
            )),
            Kind::Tapscript => ScriptBuf::new_p2tr_tweaked(self.tree().output_key()),
            Kind::Multisig => multisig_script(&self.cosigners()).to_p2wsh(),
        }
    }

    /// The regtest address that pays this key.
    pub fn address(&self) -> Address {
        Address::from_script(&self.script(), Network::Regtest).expect("every kind has an address")
    }

    /// An output that pays this key.
    pub fn output(&self, value: Amount) -> TxOut {
        TxOut { value, script_pubkey: self.script() }
    }

    /// The script and the witness that spend input `index`. `spent` has one output per input.
    pub(super) fn unlock(
        &self,
        cache: &mut Cache<'_>,
        index: usize,
        spent: &[&TxOut],
    ) -> (ScriptBuf, Witness) {
        let (TxOut { value, script_pubkey }, empty) = (spent[index], ScriptBuf::new());
        match self.kind {
            Kind::P2wpkh => (empty, self.key_witness(cache, index, script_pubkey, *value)),
            Kind::P2shP2wpkh => {
                let program = self.witness_program();
                (pushes(&[program.as_bytes()]), self.key_witness(cache, index, &program, *value))
            }
            Kind::P2pkh => {
                let digest = cache.legacy_signature_hash(index, script_pubkey, ALL.to_u32());
                let signature = self.ecdsa(digest.expect(IN_RANGE));
                (pushes(&[&signature, &self.public.serialize()]), Witness::new())
            }
            Kind::P2tr => {
                let digest =
                    cache.taproot_key_spend_signature_hash(index, &Prevouts::All(spent), DEFAULT);
                (empty, Witness::from_slice(&[self.schnorr(digest.expect(IN_RANGE)).serialize()]))
            }
            Kind::Tapscript => (empty, self.leaf_witness(cache, index, spent)),
            Kind::Multisig => (empty, self.multisig_witness(cache, index, *value)),
        }
    }

    fn key_witness(
        &self,
        cache: &mut Cache<'_>,
        index: usize,
        program: &Script,
        value: Amount,
    ) -> Witness {
        let digest = cache.p2wpkh_signature_hash(index, program, value, ALL).expect(IN_RANGE);
        Witness::from_slice(&[&self.ecdsa(digest)[..], &self.public.serialize()])
    }

    fn leaf_witness(&self, cache: &mut Cache<'_>, index: usize, spent: &[&TxOut]) -> Witness {
        let (leaf, prevouts) = ((self.leaf(), LeafVersion::TapScript), Prevouts::All(spent));
        let hash = TapLeafHash::from_script(&leaf.0, leaf.1);
        let digest = cache.taproot_script_spend_signature_hash(index, &prevouts, hash, DEFAULT);
        let signature = self.schnorr(digest.expect(IN_RANGE)).serialize();
        let control = self.tree().control_block(&leaf).expect("the leaf is in the tree");
        Witness::from_slice(&[&signature[..], leaf.0.as_bytes(), &control.serialize()])
    }

    fn multisig_witness(&self, cache: &mut Cache<'_>, index: usize, value: Amount) -> Witness {
        let keys = self.cosigners();
        let script = multisig_script(&keys);
        let digest = cache.p2wsh_signature_hash(index, &script, value, ALL).expect(IN_RANGE);
        // OP_CHECKMULTISIG pops one item more than it uses.
        Witness::from_slice(&[
            vec![],
            keys[0].ecdsa(digest),
            keys[1].ecdsa(digest),
            script.into_bytes(),
        ])
    }

    fn ecdsa(&self, digest: impl Into<Message>) -> Vec<u8> {
        bitcoin::ecdsa::Signature::sighash_all(nonces::sign(self.secret, digest.into())).to_vec()
    }

    /// A BIP 340 signature of `digest`.
    pub fn schnorr(&self, digest: impl Into<Message>) -> schnorr::Signature {
        let pair = self.secret.keypair(SECP256K1);
        SECP256K1.sign_schnorr_no_aux_rand(&digest.into(), &pair)
    }

    fn x_only(&self) -> XOnlyPublicKey {
        self.public.x_only_public_key().0
    }

    fn witness_program(&self) -> ScriptBuf {
        ScriptBuf::new_p2wpkh(&CompressedPublicKey(self.public).wpubkey_hash())
    }

    fn leaf(&self) -> ScriptBuf {
        Builder::new().push_x_only_key(&self.x_only()).push_opcode(OP_CHECKSIG).into_script()
    }

    fn tree(&self) -> TaprootSpendInfo {
        let tree = TaprootBuilder::new().add_leaf(0, self.leaf()).expect("one leaf fits");
        tree.finalize(SECP256K1, self.x_only()).expect("one leaf is a whole tree")
    }

    /// This key, and two that it alone determines.
    fn cosigners(&self) -> [Key; 3] {
        let hash = sha256::Hash::hash(&self.secret.secret_bytes());
        let secret = SecretKey::from_slice(hash.as_ref()).expect("a hash is below the order");
        let mut others = Key { secret, ..*self }.sequence(0);
        let mut next = || others.next().expect("the sequence is endless");
        [*self, next(), next()]
    }
}

fn multisig_script(keys: &[Key; 3]) -> ScriptBuf {
    let push = |script: Builder, key: &Key| script.push_slice(key.public.serialize());
    let script = keys.iter().fold(Builder::new().push_int(2), push);
    script.push_int(3).push_opcode(OP_CHECKMULTISIG).into_script()
}

fn pushes(items: &[&[u8]]) -> ScriptBuf {
    let push = |script: Builder, item: &&[u8]| {
        script.push_slice(PushBytesBuf::try_from(item.to_vec()).expect("items are short"))
    };
    items.iter().fold(Builder::new(), push).into_script()
}
