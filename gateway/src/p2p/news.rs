//! What a peer has not yet been told: a place in the ledger, and a place in the chain.
//!
//! A peer that falls behind is not queued for. It skips the transactions that were
//! sealed meanwhile, and hears of the newest block, from which it finds the rest.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Txid, Wtxid};
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, Height, LogIndex};
use coopmint_relay::Node;

/// The entries that one announcement covers.
const STEP: u64 = 250;
/// More new blocks than this are announced by the last one's hash.
const MAX_ANNOUNCED_HEADERS: u32 = 8;
/// The last wtxids announced can be asked for. Their tables are forgotten one at a time.
const TABLES: usize = 9;
/// What a table of 2,048 buckets holds.
const TABLE_LEN: usize = 1792;

pub(super) struct News {
    /// The peer wants blocks announced by their headers (BIP 130).
    pub(super) by_headers: bool,
    /// It wants transactions announced by wtxid (BIP 339).
    pub(super) by_wtxid: bool,
    /// It wants none that pay less than this per 1,000 virtual bytes (BIP 133).
    pub(super) min_fee_sat_per_kvb: u64,
    wants_transactions: bool,
    next: LogIndex,
    tip: Height,
    /// The newest first. The ledger itself finds entries only by txid.
    announced: [HashMap<u64, LogIndex>; TABLES],
    /// Makes the keys of those, which take a quarter of the room of a wtxid.
    hasher: RandomState,
}

impl News {
    pub(super) fn from_now(ledger: &Ledger, wants_transactions: bool) -> News {
        News {
            by_headers: false,
            by_wtxid: false,
            min_fee_sat_per_kvb: 0,
            wants_transactions,
            next: ledger.size(),
            tip: ledger.tip().height,
            announced: Default::default(),
            hasher: RandomState::new(),
        }
    }

    /// The size at which the ledger holds something new.
    pub(super) fn due_at(&self) -> LogIndex {
        self.next.next()
    }

    /// The entry of a transaction that was lately announced by its wtxid.
    pub(super) fn find(&self, wtxid: &Wtxid) -> Option<LogIndex> {
        let key = self.hasher.hash_one(wtxid);
        self.announced.iter().find_map(|table| table.get(&key).copied())
    }

    /// Announces the new blocks and the next few transactions, and says whether more wait.
    pub(super) async fn next(
        &mut self,
        node: &Arc<Node>,
    ) -> Result<(Vec<NetworkMessage>, bool), Error> {
        // Read before the tip, so that no seal below the new place goes unannounced.
        let unsealed = node.ledger().blocks().unsealed();
        let blocks = self.blocks(node.ledger());
        let start =
            if self.wants_transactions { self.next.max(unsealed.start) } else { unsealed.end };
        let mut rest = start..unsealed.end;
        let transactions = self.transactions(node, &mut rest).await?;
        self.next = rest.start;
        Ok((blocks.into_iter().chain(transactions).collect(), !rest.is_empty()))
    }

    fn blocks(&mut self, ledger: &Ledger) -> Option<NetworkMessage> {
        let tip = ledger.tip();
        let known = std::mem::replace(&mut self.tip, tip.height).0;
        match tip.height.0.saturating_sub(known) {
            0 => None,
            1..=MAX_ANNOUNCED_HEADERS if self.by_headers => {
                let blocks =
                    (known + 1..=tip.height.0).map_while(|at| ledger.blocks().at(Height(at)));
                Some(NetworkMessage::Headers(blocks.map(|block| block.header).collect()))
            }
            _ => Some(NetworkMessage::Inv(vec![Inventory::Block(tip.hash)])),
        }
    }

    /// Takes a step off the front of `entries`, and announces the transactions in it.
    pub(super) async fn transactions(
        &mut self,
        node: &Arc<Node>,
        entries: &mut Range<LogIndex>,
    ) -> Result<Option<NetworkMessage>, Error> {
        let step = entries.start..entries.end.min(LogIndex(entries.start.0 + STEP));
        if step.is_empty() {
            return Ok(None);
        }
        entries.start = step.end;
        let rate = self.min_fee_sat_per_kvb;
        let found = node.blocking(move |node| paying(node.ledger(), step, rate)).await?;
        let items: Vec<_> = found.into_iter().map(|found| self.name(found)).collect();
        Ok((!items.is_empty()).then_some(NetworkMessage::Inv(items)))
    }

    fn name(&mut self, (index, txid, wtxid): (LogIndex, Txid, Wtxid)) -> Inventory {
        if !self.by_wtxid {
            return Inventory::Transaction(txid);
        }
        if self.announced[0].len() >= TABLE_LEN {
            self.announced.rotate_right(1);
            self.announced[0].clear();
        }
        self.announced[0].insert(self.hasher.hash_one(wtxid), index);
        Inventory::WTx(wtxid)
    }
}

/// The transactions of `entries` that pay at least `sat_per_kvb`.
fn paying(
    ledger: &Ledger,
    entries: Range<LogIndex>,
    sat_per_kvb: u64,
) -> Result<Vec<(LogIndex, Txid, Wtxid)>, Error> {
    let mut found = Vec::new();
    ledger.entries(entries, |index, entry, _, body| {
        if let (Event::Accepted { txid, fee, weight, .. }, Some(body)) = (entry.event, body)
            && fee.to_sat() * 1000 >= sat_per_kvb.saturating_mul(weight.div_ceil(4).into())
        {
            found.push((index, txid, Wtxid::hash(body)));
        }
        Ok::<_, Error>(())
    })?;
    Ok(found)
}
