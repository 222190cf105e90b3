//! `gettxoutproof`: BIP 37's partial Merkle tree, pieced together from the ledger's branches.
//!
//! The work grows with the transactions asked for, not with their block.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{TxMerkleNode, Txid};
use coopmint_engine::{Block, Ledger};
use coopmint_relay::Node;

use super::outcome::{Outcome, json};
use super::params::{self, Params};
use super::tx_entry::TxEntry;
use super::{Code, RpcError, blocks, transaction};

const MAX_TXIDS: usize = 10_000;

pub(super) fn tx_out_proof(node: &Node, params: &Params) -> Outcome {
    let (ledger, txids) = (node.ledger(), txids(params)?);
    let block = match params.optional(1, |at| params.hash(at, "blockhash"))? {
        Some(hash) => blocks::find(ledger.blocks(), hash)?,
        None => block_of_any(ledger, &txids)?,
    };
    let leaves = u32::try_from(block.transactions)
        .map_err(|_| RpcError::new(Code::MISC, "The block is too large for this kind of proof"))?;
    let mut tree = PartialTree { leaves: leaves.into(), ..PartialTree::default() };
    for txid in txids {
        let (position, siblings) = branch(ledger, &block, txid)?;
        tree.add(txid, position, siblings);
    }
    let (hashes, flags) = tree.encode();
    json(serialize_hex(&(block.header, leaves, hashes, flags)))
}

fn txids(params: &Params) -> Result<BTreeSet<Txid>, RpcError> {
    let invalid = |words: String| Err(RpcError::new(Code::INVALID_PARAMETER, words));
    let texts = params.strings(0)?;
    match texts.len() {
        0 => return invalid("Parameter 'txids' cannot be empty".into()),
        1..=MAX_TXIDS => {}
        _ => return invalid(format!("Parameter 'txids' may have at most {MAX_TXIDS} items")),
    }
    let mut txids = BTreeSet::new();
    for text in texts {
        if !txids.insert(params::hash(text, "txid")?) {
            return invalid(format!("Invalid parameter, duplicated txid: {text}"));
        }
    }
    Ok(txids)
}

fn block_of_any(ledger: &Ledger, txids: &BTreeSet<Txid>) -> Result<Block, RpcError> {
    for &txid in txids {
        if let Some(block) =
            TxEntry::find(ledger, txid)?.and_then(|tx_entry| tx_entry.block(ledger.blocks()))
        {
            return Ok(block);
        }
    }
    Err(RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Transaction not yet in block"))
}

/// A transaction's place in `block`, and its siblings from the lowest up.
fn branch(
    ledger: &Ledger,
    block: &Block,
    txid: Txid,
) -> Result<(u64, Vec<TxMerkleNode>), RpcError> {
    if transaction::is_alone_in(block, txid) && block.transactions == 1 {
        return Ok((0, Vec::new()));
    }
    let Some(tx_entry) = TxEntry::find(ledger, txid)?.filter(|it| it.height == block.height) else {
        let words = "Not all transactions found in specified or retrieved block";
        return Err(RpcError::new(Code::INVALID_ADDRESS_OR_KEY, words));
    };
    let branch = ledger.blocks().merkle_branch(block, tx_entry.index)?;
    Ok((branch.position, branch.siblings))
}

/// A node of the tree: its level above the leaves, and its place in that level.
type Place = (u32, u64);

#[derive(Default)]
struct PartialTree {
    leaves: u64,
    /// The chosen leaves and all the nodes above them.
    paths: HashSet<Place>,
    /// The chosen leaves and every sibling of a node on a path.
    hashes: HashMap<Place, TxMerkleNode>,
}

impl PartialTree {
    fn add(&mut self, txid: Txid, position: u64, siblings: Vec<TxMerkleNode>) {
        self.paths.insert((0, position));
        self.hashes.insert((0, position), txid.to_raw_hash().into());
        for (level, sibling) in (0..).zip(siblings) {
            self.hashes.insert((level, (position >> level) ^ 1), sibling);
            self.paths.insert((level + 1, position >> (level + 1)));
        }
    }

    /// The hashes and the flag bits, depth first from the root.
    fn encode(&self) -> (Vec<TxMerkleNode>, Vec<u8>) {
        let (mut hashes, mut bits) = (Vec::new(), Vec::new());
        let mut stack = vec![(self.leaves.next_power_of_two().trailing_zeros(), 0)];
        while let Some(place @ (level, position)) = stack.pop() {
            let on_a_path = self.paths.contains(&place);
            bits.push(on_a_path);
            if level == 0 || !on_a_path {
                hashes.push(self.hashes[&place]);
                continue;
            }
            let children = [2 * position + 1, 2 * position].map(|child| (level - 1, child));
            stack
                .extend(children.into_iter().filter(|(level, child)| child << level < self.leaves));
        }
        let pack = |bits: &[bool]| bits.iter().rfold(0, |byte, &bit| (byte << 1) | u8::from(bit));
        (hashes, bits.chunks(8).map(pack).collect())
    }
}
