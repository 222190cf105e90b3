//! Serving the chain: headers and hashes after a locator, and blocks a piece at a time.

use std::sync::Arc;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory};
use coopmint_engine::{Block, Error, FinalBlocks, Ledger};
use coopmint_protocol::Height;
use coopmint_relay::Node;
use coopmint_relay::body::{PIECE_LEN, Parts};

use super::wire::{End, MAX_PAYLOAD_LEN, Outbox, Summary};

const MAX_HEADERS: usize = 2000;
const MAX_HASHES: usize = 500;

/// The headers after the locator, up to and with the stop. With no locator, just the stop's.
pub(super) fn headers(ledger: &Ledger, request: &GetHeadersMessage) -> Vec<Header> {
    if request.locator_hashes.is_empty() {
        return ledger
            .blocks()
            .by_hash(&request.stop_hash)
            .iter()
            .map(|block| block.header)
            .collect();
    }
    let mut headers = Vec::new();
    for block in after(ledger.blocks(), &request.locator_hashes).take(MAX_HEADERS) {
        headers.push(block.header);
        if block.hash == request.stop_hash {
            break;
        }
    }
    headers
}

/// The hashes after the locator, up to but without the stop.
pub(super) fn hashes(ledger: &Ledger, request: &GetBlocksMessage) -> Vec<Inventory> {
    let hashes = after(ledger.blocks(), &request.locator_hashes).map(|block| block.hash);
    let wanted = hashes.take_while(|&hash| hash != request.stop_hash);
    wanted.take(MAX_HASHES).map(Inventory::Block).collect()
}

/// The blocks after the first in `locator` that is known, or else after the genesis block.
fn after(blocks: FinalBlocks<'_>, locator: &[BlockHash]) -> impl Iterator<Item = Block> {
    let common = locator.iter().find_map(|hash| blocks.by_hash(hash)).map_or(0, |it| it.height.0);
    (common + 1..).map_while(move |height| blocks.at(Height(height)))
}

/// Sends a block, unless it is unknown, pruned, or too long for a message. Says whether it did.
///
/// The checksum goes ahead of the payload, so a block of several pieces is read twice.
pub(super) async fn send(
    node: &Arc<Node>,
    outbox: &mut Outbox,
    hash: BlockHash,
    witnesses: bool,
) -> Result<bool, End> {
    let fits = |block: &Block| block.len <= MAX_PAYLOAD_LEN as u64;
    let Some(block) = node.ledger().blocks().by_hash(&hash).filter(fits) else { return Ok(false) };
    let open = move |node: &Node| match witnesses {
        true => Parts::block(node.ledger(), &block, Vec::extend_from_slice),
        false => Parts::stripped_block(node.ledger(), &block),
    };
    let (first, mut rest) = match node.blocking(open.clone()).await {
        Err(Error::Pruned(_) | Error::BeforeFork(_)) => return Ok(false),
        parts => parts?.piece(node, PIECE_LEN).await?,
    };
    if rest.is_empty() {
        return outbox.send_raw("block", &first).await.map(|()| true);
    }
    outbox.begin("block", summarise(node, node.blocking(open).await?).await?).await?;
    outbox.write(&first).await?;
    while !rest.is_empty() {
        let piece;
        (piece, rest) = rest.piece(node, PIECE_LEN).await?;
        outbox.write(&piece).await?;
    }
    Ok(true)
}

async fn summarise(node: &Arc<Node>, mut parts: Parts) -> Result<Summary, Error> {
    let mut summary = Summary::default();
    while !parts.is_empty() {
        let piece;
        (piece, parts) = parts.piece(node, PIECE_LEN).await?;
        summary.add(&piece);
    }
    Ok(summary)
}
