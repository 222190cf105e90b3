//! The liar's side of every link: the mesh, both ways, and the feeds of its followers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use coopmint_backbone::calls::{self, Call};
use coopmint_backbone::mesh::Gossip;
use coopmint_finality::message::{self, Hello, Packet};
use coopmint_log::TreeHead;
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Checkpoint, Epoch, Hash, LogIndex, NodeKey, Reason, Timestamp};
use coopmint_relay::activity_id;
use coopmint_relay::link::{Heartbeat, Link, Message};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::history::unsigned_entries;
use super::state::{Claims, Proposes, State};

const TICK: Duration = Duration::from_millis(50);
/// The time between two decisions that make nothing final.
const REST_MICROS: u64 = 400_000;

pub(super) async fn keep(
    state: Arc<State>,
    listener: std::net::TcpListener,
    peers: Vec<SocketAddr>,
) {
    for address in peers {
        let state = state.clone();
        tokio::spawn(async move {
            let mut proposed = 0;
            while state.speak(address, &mut proposed).await.is_err() {
                sleep(TICK).await;
            }
        });
    }
    listener.set_nonblocking(true).unwrap();
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((stream, _)) = listener.accept().await {
        let state = state.clone();
        tokio::spawn(async move { state.answer(stream).await });
    }
}

impl State {
    fn learn(&self, certificates: Vec<Certificate>) {
        let mut decided = self.decided.lock().unwrap();
        let newest = certificates.into_iter().map(|each| each.decision).next_back();
        if let Some(newest) = newest.filter(|newest| newest.number > decided.0.number) {
            *decided = (newest, Timestamp::now());
        }
    }

    fn mesh_heartbeat(&self, peer: NodeKey) -> message::Heartbeat {
        let (decided, _) = self.decided.lock().unwrap().clone();
        let held = match self.conduct().claims {
            Claims::WhatItShows => self.held(peer),
            Claims::Nothing => None,
            Claims::LongTail => {
                let head =
                    TreeHead { size: LogIndex(decided.size().0 + 50_000), root: Hash([7; 32]) };
                Some(Checkpoint::sign(&self.us.key, self.us.chain_id, decided.term.epoch, head))
            }
        };
        message::Heartbeat {
            run: self.term.run,
            decided: decided.number,
            changes: decided.roster + u32::from(decided.next_roster.is_some()),
            held,
            ..Default::default()
        }
    }

    /// What it offers `peer` as the mint, if it is time to.
    fn offer(&self, peer: NodeKey) -> Option<Decision> {
        let (last, since) = self.decided.lock().unwrap().clone();
        let (number, has_rested) = (last.number + 1, Timestamp::now().0 > since.0 + REST_MICROS);
        match self.conduct().proposes {
            _ if last.term.mint != self.us.key.public() => None,
            Proposes::WhatItShows if last.term == self.term => Some(self.all_shown(peer, last)),
            Proposes::NoEntries if has_rested => Some(Decision { number, ..last }),
            Proposes::NewEpochs if has_rested => {
                let epoch = Epoch(last.term.epoch.0 + 1);
                let term = Term { epoch, opened_by: number, since, ..last.term };
                Some(Decision { number, term, ..last })
            }
            _ => None,
        }
    }

    /// Its proposal to `peer` and both its votes, unless it has made them.
    fn ballots(&self, peer: NodeKey, proposed: &mut u64) -> Vec<Gossip> {
        let is_new = |it: &Decision| std::mem::replace(proposed, it.number) != it.number;
        let Some(offer) = self.offer(peer).filter(is_new) else { return Vec::new() };
        let votes = self.votes((offer.number, 0), Some(offer.id()));
        [self.proposal((0, None), &offer)].into_iter().chain(votes).collect()
    }

    /// Its own link of the mesh to one super peer.
    async fn speak(&self, address: SocketAddr, proposed: &mut u64) -> Result<()> {
        let Link { peer, mut reader, mut writer } =
            Link::join(TcpStream::connect(address).await?, &self.us).await?;
        let hello = Hello { heartbeat: self.mesh_heartbeat(peer.key), your_vote: None };
        writer.send(&calls::message(&Call::Mesh(hello.into()))).await?;
        let writing = async {
            loop {
                let mesh_heartbeat = Gossip::Heartbeat(self.mesh_heartbeat(peer.key).into());
                let ballots = self.ballots(peer.key, proposed);
                let told = self.with_peer(peer.key, |it| it.unsent.clone());
                for gossip in [&mesh_heartbeat].into_iter().chain(&ballots).chain(&told) {
                    writer.send(&calls::message(gossip)).await?;
                }
                self.with_peer(peer.key, |it| drop(it.unsent.drain(..told.len())));
                sleep(TICK).await;
            }
        };
        let reading = async {
            loop {
                self.learn(calls::read(reader.receive().await?).map_err(|cause| anyhow!(cause))?);
            }
        };
        tokio::select! { end = writing => end, end = reading => end }
    }

    async fn answer(&self, stream: TcpStream) -> Result<()> {
        let mut link = Link::accept(stream, &self.us).await?;
        match link.reader.receive().await? {
            call @ Message::Call(_) => match calls::read(call) {
                Ok(Call::Mesh(_)) => self.listen(link).await,
                _ => Ok(()),
            },
            first => self.serve_follower(link, first).await,
        }
    }

    /// Another super peer's link of the mesh.
    async fn listen(&self, mut link: Link) -> Result<()> {
        let peer = link.peer.key;
        loop {
            match calls::read(link.reader.receive().await?) {
                Ok(Gossip::Certificates(certificates)) => self.learn(certificates),
                Ok(Gossip::Agree(Packet::Vote(vote, signature))) if vote.voter == peer => {
                    self.with_peer(peer, |it| it.votes.push((vote, signature)))
                }
                Ok(Gossip::Complaint(payments)) => {
                    self.with_peer(peer, |it| it.complaints = payments)
                }
                Ok(Gossip::Heartbeat(_)) => {
                    self.with_peer(peer, |it| it.heartbeats += 1);
                    link.writer.send(&calls::message(&[(); 0])).await?
                }
                _ => {}
            }
        }
    }

    /// A follower's link. None of its payments is accepted, and a relay is only kept busy.
    async fn serve_follower(&self, link: Link, first: Message) -> Result<()> {
        let Link { peer, mut reader, mut writer } = link;
        let is_relay = self.held(peer.key).is_none();
        ensure!(
            !is_relay || matches!(self.conduct().claims, Claims::LongTail),
            "it is no super peer"
        );
        let (arrive, mut arrived) = mpsc::channel(1);
        let reading = async {
            arrive.send(first).await?;
            loop {
                arrive.send(reader.receive().await?).await?;
            }
        };
        let writing = async {
            let mut next = None;
            loop {
                match timeout(TICK, arrived.recv()).await {
                    Ok(Some(Message::SubscribeTerms(from, _))) => {
                        self.with_peer(peer.key, |it| it.has_subscribed = true);
                        next = Some(from);
                        if is_relay {
                            writer.send(&Message::Feed(unsigned_entries(30_000))).await?;
                        }
                    }
                    Ok(Some(Message::Heartbeat(_))) => {
                        writer.send(&self.heartbeat(peer.key)).await?
                    }
                    Ok(Some(Message::Forward { transactions, .. })) => {
                        if let Some(reason) = self.conduct().rejects {
                            writer.send(&self.reject(peer.key, &transactions, reason)).await?
                        }
                    }
                    _ => {}
                }
                if let Some(feed) = next.as_mut().and_then(|next| self.feed(peer.key, next)) {
                    writer.send(&feed).await?;
                }
                for _ in (0..200).filter(|_| is_relay && next.is_some()) {
                    writer.send(&Message::Feed(Vec::new())).await?;
                }
            }
        };
        tokio::select! { end = writing => end, end = reading => end }
    }

    fn feed(&self, peer: NodeKey, next: &mut LogIndex) -> Option<Message> {
        let histories = self.histories.lock().unwrap();
        let history = histories.get(&peer).filter(|history| history.size() > *next)?;
        Some(Message::Feed(history.feed(std::mem::replace(next, history.size()))))
    }

    /// Rejects them in every history, and answers `peer`.
    fn reject(&self, peer: NodeKey, payments: &[Vec<u8>], reason: Reason) -> Message {
        let (time, mut runs) = (Timestamp::now(), Vec::new());
        for (&shown_to, history) in self.histories.lock().unwrap().iter_mut() {
            let rejected: Vec<_> =
                payments.iter().map(|each| history.reject(each, reason, time)).collect();
            runs.extend(rejected.into_iter().filter(|_| shown_to == peer));
        }
        Message::Answer { activity: self.activity().into(), runs }
    }

    fn activity(&self) -> Checkpoint {
        let head = TreeHead { size: LogIndex(1), root: Hash::default() };
        Checkpoint::sign(&self.us.key, activity_id(self.us.chain_id), Epoch(0), head)
    }

    fn heartbeat(&self, peer: NodeKey) -> Message {
        let ledger = self.mesh_heartbeat(peer).held.filter(|_| self.held(peer).is_none());
        Message::Heartbeat(Heartbeat { activity: self.activity(), ledger, prefix: None }.into())
    }
}
