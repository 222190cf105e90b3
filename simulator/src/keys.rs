//! Stand-ins for signatures: a hash of the signer and the message.
//!
//! Only [`of`] makes any, and the liars are given none but their own, so they cannot forge one.

use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, LazyLock};

use coopmint_finality::Keys;
use coopmint_protocol::{ChainId, Checkpoint, Epoch, Hash, LogIndex, NodeKey, SigningKey};

pub(crate) const CHAIN: ChainId = ChainId(Hash([7; 32]));
const MAX_KEYS: usize = 128;

static KEYS: LazyLock<Vec<NodeKey>> = LazyLock::new(|| {
    let secret = |number| format!("{number:064x}").parse::<SigningKey>().expect("it is in range");
    (1..=MAX_KEYS).map(|number| secret(number).public()).collect()
});

pub(crate) fn public(id: usize) -> NodeKey {
    KEYS[id]
}

pub(crate) fn id(key: NodeKey) -> usize {
    KEYS.iter().position(|known| *known == key).expect("all keys are made here")
}

pub(crate) fn digest(value: impl std::hash::Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn padded<const LEN: usize>(value: u64) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes[..8].copy_from_slice(&value.to_le_bytes());
    bytes
}

pub(crate) fn of(id: usize) -> Keys {
    let public = public(id);
    let sign = move |domain: &str, message: &[u8]| padded(digest((public, domain, message)));
    Keys { chain: CHAIN, public, sign: Arc::new(sign), verify }
}

pub(crate) fn verify(key: NodeKey, domain: &str, message: &[u8], signature: &[u8; 64]) -> bool {
    *signature == padded(digest((key, domain, message)))
}

/// A mint's word for a ledger. Whoever holds an entry has its mint's checkpoint with it.
pub(crate) fn checkpoint(signer: NodeKey, epoch: Epoch, size: u64, root: u64) -> Checkpoint {
    let (size, root) = (LogIndex(size), Hash(padded(root)));
    let unsigned = Checkpoint { chain_id: CHAIN, epoch, size, root, signer, signature: [0; 64] };
    Checkpoint { signature: signature(&unsigned), ..unsigned }
}

fn signature(checkpoint: &Checkpoint) -> [u8; 64] {
    padded(digest((checkpoint.signer, checkpoint.epoch, checkpoint.size.0, root(checkpoint))))
}

pub(crate) fn is_signed(checkpoint: &Checkpoint) -> bool {
    checkpoint.signature == signature(checkpoint)
}

pub(crate) fn root(checkpoint: &Checkpoint) -> u64 {
    u64::from_le_bytes(*checkpoint.root.0.first_chunk().expect("a hash is longer"))
}
