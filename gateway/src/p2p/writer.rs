//! All that is said to a peer after the handshake: answers, news and pings.
//!
//! One thing is prepared at a time, and only once the last has gone into the socket.
//! Requests are answered in the order that they came.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::secp256k1::rand;
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, LogIndex};
use coopmint_relay::Node;
use coopmint_relay::body::{decode, stripped};
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep_until};

use super::blocks;
use super::news::News;
use super::wire::{End, Outbox};

/// News gathers for this long, so that a busy ledger wakes each peer only so often.
const NEWS_PAUSE: Duration = Duration::from_millis(50);
const PING_PAUSE: Duration = Duration::from_secs(120);

pub(super) struct Writer<'a> {
    node: &'a Arc<Node>,
    outbox: Outbox,
    news: News,
}

impl<'a> Writer<'a> {
    pub(super) fn new(node: &'a Arc<Node>, outbox: Outbox, news: News) -> Writer<'a> {
        Writer { node, outbox, news }
    }

    pub(super) async fn run(
        mut self,
        mut requests: Receiver<NetworkMessage>,
    ) -> Result<Infallible, End> {
        // A peer that answers pings is never idle for long enough to be dropped.
        let ping_pause = PING_PAUSE.min(self.node.limits().idle / 3);
        let (mut next_news, mut next_ping) = (Instant::now(), Instant::now() + ping_pause);
        loop {
            let (ledger, size) = (self.node.ledger(), self.news.due_at());
            let news = async move {
                sleep_until(next_news).await;
                ledger.reach(size).await
            };
            tokio::select! {
                request = requests.recv() => self.answer(request.ok_or(End::Closed)?).await?,
                grown = news => {
                    grown?;
                    next_news = self.announce().await?;
                }
                () = sleep_until(next_ping) => {
                    self.outbox.send(NetworkMessage::Ping(rand::random())).await?;
                    next_ping = Instant::now() + ping_pause;
                }
            }
            self.outbox.flush().await?;
        }
    }

    /// Returns when to look for news again.
    async fn announce(&mut self) -> Result<Instant, End> {
        let (messages, more) = self.news.next(self.node).await?;
        for message in messages {
            self.outbox.send(message).await?;
        }
        Ok(Instant::now() + if more { Duration::ZERO } else { NEWS_PAUSE })
    }

    async fn answer(&mut self, request: NetworkMessage) -> Result<(), End> {
        match request {
            NetworkMessage::Ping(nonce) => self.outbox.send(NetworkMessage::Pong(nonce)).await?,
            NetworkMessage::SendHeaders => self.news.by_headers = true,
            NetworkMessage::FeeFilter(rate) => self.news.min_fee_sat_per_kvb = rate.max(0) as u64,
            NetworkMessage::GetHeaders(request) => {
                let headers = self.node.bulky(move |it| blocks::headers(it.ledger(), &request));
                self.outbox.send(NetworkMessage::Headers(headers.await)).await?;
            }
            NetworkMessage::GetBlocks(request) => {
                let hashes = self.node.blocking(move |it| blocks::hashes(it.ledger(), &request));
                self.send_list(hashes.await, NetworkMessage::Inv).await?;
            }
            NetworkMessage::Inv(offered) => self.fetch(offered).await?,
            NetworkMessage::GetData(wanted) => self.supply(wanted).await?,
            NetworkMessage::MemPool => self.list_unsealed().await?,
            _ => {}
        }
        Ok(())
    }

    async fn list_unsealed(&mut self) -> Result<(), End> {
        let mut rest = self.node.ledger().blocks().unsealed();
        while !rest.is_empty() {
            if let Some(message) = self.news.transactions(self.node, &mut rest).await? {
                self.outbox.send(message).await?;
            }
        }
        Ok(())
    }

    /// Asks for the offered transactions that are not known. One fetched twice does no harm.
    async fn fetch(&mut self, mut offered: Vec<Inventory>) -> Result<(), End> {
        offered.retain(|item| !matches!(item, Inventory::WTx(id) if self.news.find(id).is_some()));
        let request = |ledger: &Ledger, item| match item {
            Inventory::WTx(_) => Some(item),
            Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
                let is_known = matches!(ledger.find(txid), Ok(Some(_)));
                (!is_known).then_some(Inventory::WitnessTransaction(txid))
            }
            _ => None,
        };
        let wanted = self.node.blocking(move |node| {
            offered.into_iter().filter_map(|item| request(node.ledger(), item)).collect()
        });
        self.send_list(wanted.await, NetworkMessage::GetData).await
    }

    async fn supply(&mut self, wanted: Vec<Inventory>) -> Result<(), End> {
        let mut missing = Vec::new();
        for item in wanted {
            let sent = match item {
                Inventory::Block(hash) | Inventory::WitnessBlock(hash) => {
                    let witnesses = matches!(item, Inventory::WitnessBlock(_));
                    blocks::send(self.node, &mut self.outbox, hash, witnesses).await?
                }
                _ => self.send_transaction(item).await?,
            };
            missing.extend((!sent).then_some(item));
        }
        self.send_list(missing, NetworkMessage::NotFound).await
    }

    /// Says whether there was one to send.
    async fn send_transaction(&mut self, item: Inventory) -> Result<bool, End> {
        let announced = if let Inventory::WTx(id) = &item { self.news.find(id) } else { None };
        match self.node.bulky(move |node| transaction(node.ledger(), item, announced)).await {
            Ok(Some(bytes)) => self.outbox.send_raw("tx", &bytes).await.map(|()| true),
            Ok(None) | Err(Error::Reindexing) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    async fn send_list(
        &mut self,
        items: Vec<Inventory>,
        message: fn(Vec<Inventory>) -> NetworkMessage,
    ) -> Result<(), End> {
        if items.is_empty() { Ok(()) } else { self.outbox.send(message(items)).await }
    }
}

/// The accepted transaction that `item` names, in the form that it asks for.
fn transaction(
    ledger: &Ledger,
    item: Inventory,
    announced: Option<LogIndex>,
) -> Result<Option<Vec<u8>>, Error> {
    let index = match item {
        Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => ledger.find(txid)?,
        _ => announced,
    };
    let Some(index) = index else { return Ok(None) };
    let (entry, body) = ledger.entry(index)?;
    match body.filter(|_| matches!(entry.event, Event::Accepted { .. })) {
        Some(body) if matches!(item, Inventory::Transaction(_)) => {
            Ok(Some(stripped(decode(index, Some(&body))?)))
        }
        body => Ok(body),
    }
}
