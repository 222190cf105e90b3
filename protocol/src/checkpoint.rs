//! A signed statement of a log's size and Merkle root.

use coopmint_log::{Hash, LogIndex, TreeHead};
use serde::{Deserialize, Serialize};

use crate::wire::{self, DecodeError, Fields};
use crate::{ChainId, Epoch, FORMAT_VERSION, NodeKey, SigningKey};

const DOMAIN: &str = "coopmint ledger checkpoint";

/// The writer's word that the ledger's first `size` entries hash to `root` and are durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The chain.
    pub chain_id: ChainId,
    /// The signer's term.
    pub epoch: Epoch,
    /// The number of entries covered.
    pub size: LogIndex,
    /// Their Merkle root.
    pub root: Hash,
    /// The mint.
    pub signer: NodeKey,
    /// Its BIP 340 signature.
    #[serde(with = "wire::hex")]
    pub signature: [u8; 64],
}

impl Checkpoint {
    /// The length of an encoded checkpoint.
    pub const LEN: usize = 173;

    /// Signs `head`. The caller has made those entries durable.
    pub fn sign(key: &SigningKey, chain_id: ChainId, epoch: Epoch, head: TreeHead) -> Checkpoint {
        let TreeHead { size, root } = head;
        let unsigned =
            Checkpoint { chain_id, epoch, size, root, signer: key.public(), signature: [0; 64] };
        Checkpoint { signature: key.sign(DOMAIN, &unsigned.statement()), ..unsigned }
    }

    /// Whether the signature is the signer's. Whether to trust the signer is another matter.
    pub fn is_signed(&self) -> bool {
        self.signer.has_signed(DOMAIN, &self.statement(), &self.signature)
    }

    /// The size and the root.
    pub fn head(&self) -> TreeHead {
        TreeHead { size: self.size, root: self.root }
    }

    /// The checkpoint's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.statement();
        bytes.extend(self.signature);
        bytes
    }

    /// Reads a checkpoint from the start of `bytes`, without checking its signature.
    pub fn decode(bytes: &[u8]) -> Result<Checkpoint, DecodeError> {
        Checkpoint::read(&mut Fields(bytes))
    }

    pub(crate) fn read(fields: &mut Fields<'_>) -> Result<Checkpoint, DecodeError> {
        fields.version()?;
        Ok(Checkpoint {
            chain_id: ChainId(fields.hash()?),
            epoch: Epoch(fields.u32()?),
            size: LogIndex(fields.u64()?),
            root: fields.hash()?,
            signer: fields.key()?,
            signature: fields.array()?,
        })
    }

    fn statement(&self) -> Vec<u8> {
        [
            &[FORMAT_VERSION][..],
            &self.chain_id.0.0,
            &self.epoch.0.to_le_bytes(),
            &self.size.0.to_le_bytes(),
            &self.root.0,
            &self.signer.to_bytes(),
        ]
        .concat()
    }
}

#[doc(hidden)]
impl Fields<'_> {
    pub fn checkpoint(&mut self) -> Result<Checkpoint, DecodeError> {
        Checkpoint::read(self)
    }
}
