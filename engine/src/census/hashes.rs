//! Bitcoin Core's two hashes of a set of coins. Both read a coin in the same form.

use bitcoin::VarInt;
use bitcoin::consensus::Encodable;
use bitcoin::hashes::{Hash, sha256d};
use crypto_bigint::{Limb, U3072};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use crate::coins::Coin;
use crate::hashing::sha256;
use crate::rules::OutPointBytes;

/// A coin and its outpoint.
pub(crate) type Unspent = (OutPointBytes, Coin);

/// MuHash's modulus is this much less than 2^3072.
const MODULUS_OFFSET: Limb = Limb::from_u32(1_103_717);
/// Fewer coins than this are not worth handing to another thread.
const COINS_PER_JOB: usize = 256;

fn absorb(hasher: &mut Sha256, (outpoint, coin): &Unspent) {
    let mut script_len = [0; 9];
    let written = VarInt::from(coin.script.len()).consensus_encode(&mut &mut script_len[..]);
    hasher.update(outpoint);
    hasher.update(coin.origin.pack().to_le_bytes());
    hasher.update(coin.value.to_sat().to_le_bytes());
    hasher.update(&script_len[..written.expect("a compact size has at most nine bytes")]);
    hasher.update(&*coin.script);
}

/// Double SHA-256 of the coins, one after another.
#[derive(Default)]
pub(super) struct SerializedHash(Sha256);

impl SerializedHash {
    pub(super) fn add(&mut self, coins: &[Unspent]) {
        coins.iter().for_each(|coin| absorb(&mut self.0, coin));
    }

    pub(super) fn finish(self) -> sha256d::Hash {
        Hash::from_byte_array(Sha256::digest(self.0.finalize()).into())
    }
}

/// The product of one pseudorandom number for each coin, whatever their order.
pub(super) struct MuHash(U3072);

impl Default for MuHash {
    fn default() -> MuHash {
        MuHash(U3072::ONE)
    }
}

impl MuHash {
    pub(super) fn add(&mut self, coins: &[Unspent]) {
        let product = |coins: &[Unspent]| coins.iter().map(factor).fold(U3072::ONE, multiply);
        let products: Vec<_> = coins.par_chunks(COINS_PER_JOB).map(product).collect();
        self.0 = products.into_iter().fold(self.0, multiply);
    }

    pub(super) fn finish(self) -> sha256d::Hash {
        Hash::from_byte_array(sha256([self.0.to_le_bytes().as_ref()]))
    }
}

/// The start of the ChaCha20 stream that is keyed by the coin's SHA-256.
fn factor(coin: &Unspent) -> U3072 {
    let mut hasher = Sha256::new();
    absorb(&mut hasher, coin);
    let mut stream = [0; U3072::BYTES];
    ChaCha20Rng::from_seed(hasher.finalize().into()).fill_bytes(&mut stream);
    U3072::from_le_slice(&stream)
}

fn multiply(left: U3072, right: U3072) -> U3072 {
    left.mul_mod_special(&right, MODULUS_OFFSET)
}
