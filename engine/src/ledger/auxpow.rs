//! Merged mining: the auxiliary blocks that wait for a seal, and the proofs of those sealed.
//!
//! Offers belong to the node, not to one term as mint, and are kept until a final block
//! commits to them. So neither a move of the mint nor a block that is set aside loses one.
//! A proof needs the ledger alone, so every node serves it.

use std::collections::BTreeMap;

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, Transaction, TxMerkleNode};
use coopmint_protocol::Height;
use parking_lot::Mutex;

use super::FinalBlocks;
use crate::Error;
use crate::blocks::{AuxBlocks, AuxChain, Block, MAX_AUX_CHAINS};

/// How many of the newest blocks are searched for an auxiliary block.
pub const AUX_SEARCH_DEPTH: u32 = 1008;

/// The auxiliary blocks that wait for this node to seal a block.
#[derive(Default)]
pub(crate) struct Offers(Mutex<BTreeMap<AuxChain, Offer>>);

struct Offer {
    hash: BlockHash,
    /// The block that this node last sealed with it.
    parent: Option<BlockHash>,
}

/// As many chains are waiting as a block can commit to.
#[derive(Debug, thiserror::Error)]
#[error("{MAX_AUX_CHAINS} other auxiliary chains are waiting for the next block")]
pub struct TooManyChains;

/// The proof that a block commits to an auxiliary block.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AuxPow {
    /// The parent's coinbase, without its witness, which older chains cannot parse.
    pub coinbase: Transaction,
    /// From the coinbase to the parent's Merkle root.
    pub coinbase_branch: Vec<TxMerkleNode>,
    /// From the auxiliary block's hash to the root in the coinbase.
    pub chain_branch: Vec<TxMerkleNode>,
    /// The auxiliary block's leaf.
    pub slot: u32,
    /// The parent's header.
    pub parent: Header,
}

impl AuxPow {
    /// Namecoin's serialisation.
    pub fn encode(&self) -> Vec<u8> {
        let coinbase_position = 0u32;
        [
            serialize(&self.coinbase),
            serialize(&self.parent.block_hash()),
            serialize(&(&self.coinbase_branch, coinbase_position)),
            serialize(&(&self.chain_branch, self.slot)),
            serialize(&self.parent),
        ]
        .concat()
    }
}

impl Offers {
    pub(super) fn add(
        &self,
        blocks: FinalBlocks<'_>,
        chain: AuxChain,
        hash: BlockHash,
    ) -> Result<(), TooManyChains> {
        let mut offers = self.0.lock();
        Self::drop_settled(blocks, &mut offers);
        if offers.len() >= MAX_AUX_CHAINS && !offers.contains_key(&chain) {
            return Err(TooManyChains);
        }
        offers.insert(chain, Offer { hash, parent: None });
        Ok(())
    }

    fn drop_settled(blocks: FinalBlocks<'_>, offers: &mut BTreeMap<AuxChain, Offer>) {
        offers
            .retain(|_, offer| offer.parent.is_none_or(|parent| blocks.by_hash(&parent).is_none()));
    }

    /// The offers that no block of the ledger, final or not, commits to.
    pub(crate) fn waiting(&self, blocks: FinalBlocks<'_>) -> AuxBlocks {
        let mut offers = self.0.lock();
        Self::drop_settled(blocks, &mut offers);
        let blocks = blocks.state.blocks.read();
        let is_held = |parent: BlockHash| blocks.by_hash(&parent).is_some();
        let waiting = offers.iter().filter(|(_, offer)| !offer.parent.is_some_and(is_held));
        AuxBlocks::new(waiting.map(|(&chain, offer)| (chain, offer.hash)).collect())
    }

    /// Notes that `parent` commits to `sealed`. An offer that has changed since goes on waiting.
    pub(crate) fn note(&self, sealed: &AuxBlocks, parent: BlockHash) {
        for (&chain, offer) in self.0.lock().iter_mut() {
            if sealed.get(chain) == Some(offer.hash) {
                offer.parent = Some(parent);
            }
        }
    }
}

impl FinalBlocks<'_> {
    /// The newest final block that commits to `hash`, among the last [`AUX_SEARCH_DEPTH`].
    pub fn find_aux_parent(
        &self,
        chain: AuxChain,
        hash: BlockHash,
    ) -> Result<Option<Block>, Error> {
        let heights = (0..=self.tip().height.0).rev().take(AUX_SEARCH_DEPTH as usize);
        let blocks = heights.map_while(|height| self.at(Height(height)));
        for block in blocks.take_while(|block| block.seal.is_some()) {
            if self.seal_of(&block)?.auxiliary.get(chain) == Some(hash) {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    /// The proof that `block` commits to `hash` on `chain`, if it does.
    pub fn aux_pow(
        &self,
        block: &Block,
        chain: AuxChain,
        hash: BlockHash,
    ) -> Result<Option<AuxPow>, Error> {
        let mut seal = self.seal_of(block)?;
        let branch = seal.auxiliary.branch(chain);
        let branch = branch.filter(|_| seal.auxiliary.get(chain) == Some(hash));
        let Some(((slot, siblings), index)) = branch.zip(block.seal) else { return Ok(None) };
        seal.coinbase.input.iter_mut().for_each(|input| input.witness.clear());
        Ok(Some(AuxPow {
            coinbase: seal.coinbase,
            coinbase_branch: self.merkle_branch(block, index)?.siblings,
            chain_branch: siblings.into_iter().map(TxMerkleNode::from_byte_array).collect(),
            slot,
            parent: seal.header,
        }))
    }
}
