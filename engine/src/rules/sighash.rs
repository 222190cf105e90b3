//! The messages that ordinary signatures sign: those that cover all inputs and
//! all outputs. Other hash types are the interpreter's business.

use std::cell::{OnceCell, RefCell};
use std::sync::LazyLock;

use bitcoin::VarInt;
use bitcoin::consensus::Encodable;
use sha2::{Digest, Sha256};

use super::Tx;
use super::legacy::Legacy;
use crate::coins::Coin;
use crate::hashing::{sha256, sha256d};

pub(super) const SIGHASH_DEFAULT: u8 = 0;
pub(super) const SIGHASH_ALL: u8 = 1;
const SIGHASH_ALL_WORD: [u8; 4] = [SIGHASH_ALL, 0, 0, 0];

static TAP_SIGHASH: LazyLock<Sha256> = LazyLock::new(|| {
    let tag = Sha256::digest(b"TapSighash");
    Sha256::new().chain_update(tag).chain_update(tag)
});

/// One transaction's messages. What its inputs share is hashed once, when first needed.
pub(super) struct Sighashes<'a> {
    tx: &'a Tx<'a>,
    coins: &'a [Coin],
    legacy: RefCell<Option<Legacy>>,
    segwit: OnceCell<[[u8; 32]; 3]>,
    taproot: OnceCell<[[u8; 32]; 5]>,
}

impl<'a> Sighashes<'a> {
    pub(super) fn new(tx: &'a Tx<'a>, coins: &'a [Coin]) -> Sighashes<'a> {
        let (legacy, segwit, taproot) = Default::default();
        Sighashes { tx, coins, legacy, segwit, taproot }
    }

    /// The original message, for an input whose coin's script has no code separator.
    pub(super) fn legacy(&self, signer: usize) -> [u8; 32] {
        let new = || Legacy::new(self.tx, SIGHASH_ALL.into());
        self.legacy.borrow_mut().get_or_insert_with(new).message(signer, self.coins)
    }

    /// BIP 143's message, for an input that spends from a key's hash.
    pub(super) fn segwit(&self, signer: usize, key_hash: &[u8]) -> [u8; 32] {
        let [outpoints, sequences, outputs] =
            self.segwit.get_or_init(|| self.shared().map(|hash| Sha256::digest(hash).into()));
        let input = &self.tx.inputs[signer];
        sha256d([
            &self.tx.version.to_le_bytes()[..],
            outpoints,
            sequences,
            input.outpoint,
            &[25, 0x76, 0xa9, 20],
            key_hash,
            &[0x88, 0xac],
            &self.coins[signer].value.to_sat().to_le_bytes(),
            input.sequence,
            outputs,
            &self.tx.lock_time.to_le_bytes(),
            &SIGHASH_ALL_WORD,
        ])
    }

    /// BIP 341's message, for a key-path input without an annex.
    pub(super) fn taproot(&self, signer: usize, hash_type: u8) -> [u8; 32] {
        const EPOCH: u8 = 0;
        const KEY_PATH_NO_ANNEX: u8 = 0;
        let shared = self.taproot.get_or_init(|| {
            let (mut amounts, mut scripts) = (Sha256::new(), Sha256::new());
            for coin in self.coins {
                amounts.update(coin.value.to_sat().to_le_bytes());
                put_blob(&mut scripts, &coin.script);
            }
            let [outpoints, sequences, outputs] = self.shared();
            [outpoints, amounts.finalize().into(), scripts.finalize().into(), sequences, outputs]
        });
        let hasher = TAP_SIGHASH
            .clone()
            .chain_update([EPOCH, hash_type])
            .chain_update(self.tx.version.to_le_bytes())
            .chain_update(self.tx.lock_time.to_le_bytes())
            .chain_update(shared.as_flattened())
            .chain_update([KEY_PATH_NO_ANNEX])
            .chain_update((signer as u32).to_le_bytes());
        hasher.finalize().into()
    }

    /// Single hashes of the outpoints, the sequences and the outputs.
    fn shared(&self) -> [[u8; 32]; 3] {
        [
            sha256(self.tx.inputs.iter().map(|input| &input.outpoint[..])),
            sha256(self.tx.inputs.iter().map(|input| &input.sequence[..])),
            sha256([self.tx.output_bytes]),
        ]
    }
}

fn put_count(hasher: &mut Sha256, count: usize) {
    let mut bytes = [0; 9];
    let len = VarInt::from(count).consensus_encode(&mut &mut bytes[..]);
    hasher.update(&bytes[..len.expect("a compact size takes at most nine bytes")]);
}

fn put_blob(hasher: &mut Sha256, bytes: &[u8]) {
    put_count(hasher, bytes.len());
    hasher.update(bytes);
}
