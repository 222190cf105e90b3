//! This node's own terms as mint, and handing one on.
//!
//! A move first lets the tail shrink, so that the pause is short. The mint then stops, signs its
//! state over to the heir, and proposes all that it has signed with the heir's new term.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use coopmint_engine::{Draft, replace_file};
use coopmint_protocol::certificate::Term;
use coopmint_protocol::{Checkpoint, Epoch, NodeKey};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::ballot::{Footing, STRIDE};
use super::schedule;
use super::watch::Watch;
use crate::mesh::Gossip;
use crate::{Signed, Statement, Station};

const HANDOVER_FILE: &str = "mint-handover.json";

/// The mint's state at the end of a term. The heir has worked out the same from the ledger.
#[derive(PartialEq, Serialize, Deserialize)]
struct Handover {
    agent: String,
    to: NodeKey,
    checkpoint: Option<Checkpoint>,
    open_blocks: Vec<Draft>,
}

impl Statement for Handover {
    const DOMAIN: &'static str = "coopmint mint handover";
}

impl Handover {
    fn of(station: &Station, to: NodeKey) -> Handover {
        let (checkpoint, open_blocks) =
            (station.ledger().held_checkpoint().ok().flatten(), station.ledger().drafts());
        Handover { agent: "mint".into(), to, checkpoint, open_blocks }
    }
}

/// An operator who waits for a move.
pub(crate) type Requester = Sender<Result<NodeKey, String>>;

struct Serving {
    epoch: Epoch,
    /// Dropping it ends the term.
    stay: Option<oneshot::Sender<()>>,
    task: JoinHandle<()>,
}

#[derive(Default)]
pub(super) struct Office {
    serving: Option<Serving>,
    /// The last epoch that this node has begun.
    begun: Option<Epoch>,
    /// Who is to mint next. It is this node again if only a new epoch is wanted.
    pub(super) heir: Option<NodeKey>,
    requesters: Vec<Requester>,
    /// The last mint's signed state, and the same as this node had it when its term began.
    /// Either may come first.
    inheritance: (Option<Signed>, Option<Handover>),
}

impl Office {
    pub(super) fn is_minting(&self) -> bool {
        self.serving.as_ref().is_some_and(|serving| serving.stay.is_some())
    }

    /// Whether a term is ending, so that the ledger may yet grow.
    pub(super) fn is_winding_up(&self) -> bool {
        self.serving.as_ref().is_some_and(|serving| serving.stay.is_none())
    }

    pub(super) fn request(&mut self, station: &Station, to: Option<NodeKey>, requester: Requester) {
        let heir = Footing::of(station)
            .filter(|_| self.is_minting())
            .ok_or("this node is not minting")
            .and_then(|footing| {
                let after_us = footing.roster.seat(station.key()).unwrap_or(0) as u32 + 1;
                let mut hosts =
                    schedule::hosts(&footing.roster, after_us).filter(|&key| key != station.key());
                let heir = hosts.find(|&key| {
                    to.is_none_or(|to| to == key) && Watch::fit(station, &footing, key).is_some()
                });
                heir.ok_or(match to {
                    Some(_) => {
                        "that key is not of another super peer that is up and level with the ledger"
                    }
                    None => "no other super peer is up and level with the ledger",
                })
            });
        match heir {
            Ok(heir) => {
                self.heir = Some(heir);
                self.requesters.push(requester);
            }
            Err(cause) => drop(requester.send(Err(cause.into()))),
        }
    }

    pub(super) fn inherit(&mut self, station: &Station, handover: Signed) {
        self.inheritance.0 = Some(handover);
        self.keep_inheritance(station);
    }

    /// Saves the last mint's signed state, if it agrees with this node's own.
    fn keep_inheritance(&mut self, station: &Station) {
        let (Some(signed), Some(own)) = &self.inheritance else { return };
        if signed.open(station.identity.chain_id).ok().as_ref() != Some(own) {
            return;
        }
        let (path, bytes) = (station.settings.data_dir.join(HANDOVER_FILE), signed.encode());
        let last_mint = station.node.name(signed.signer());
        tracing::info!("{last_mint} has handed its state over, and it agrees");
        self.inheritance = (None, None);
        tokio::task::spawn_blocking(move || {
            replace_file(&path, &bytes)
                .inspect_err(|error| tracing::warn!("{}: {error}", path.display()))
        });
    }

    /// Ends a term that a decision has ended, and begins one that a decision has given.
    pub(super) fn follow(&mut self, station: &Arc<Station>, term: Option<Term>, is_level: bool) {
        let Some(term) = term else { return };
        if self.begun.is_some_and(|begun| begun < term.epoch) {
            self.serving.iter_mut().for_each(|serving| serving.stay = None);
            self.heir = None;
            let moved = Some(term.mint).filter(|&mint| mint != station.key());
            let moved = moved.ok_or_else(|| "the super peers have kept the mint here".to_string());
            self.requesters.drain(..).for_each(|requester| drop(requester.send(moved.clone())));
        }
        let is_ours = (term.mint, term.run) == (station.key(), station.run);
        if is_ours && is_level && self.serving.is_none() && self.begun < Some(term.epoch) {
            self.begin(station, term.epoch);
        }
    }

    fn begin(&mut self, station: &Arc<Station>, epoch: Epoch) {
        tracing::info!("this node is the mint of epoch {epoch}");
        self.inheritance.1 = Some(Handover::of(station, station.key()));
        self.keep_inheritance(station);
        let ((stay, over), station) = (oneshot::channel(), station.clone());
        let task = tokio::spawn(async move {
            let served =
                station.node.serve_term(station.settings.mint.clone(), async { drop(over.await) });
            if let Err(error) = served.await {
                station.node.fail(format!("the mint failed: {error}"));
            }
        });
        (self.serving, self.begun) = (Some(Serving { epoch, stay: Some(stay), task }), Some(epoch));
    }

    /// Starts a move if one is due, and stops minting once the heir is near enough.
    ///
    /// It is called only between two decisions.
    pub(super) fn consider_moving(
        &mut self,
        station: &Station,
        footing: &Footing,
        quorum_holds: u64,
    ) {
        let Some(mint) = station.node.ready_mint().filter(|_| self.is_minting()) else { return };
        let renewal = || station.ledger().is_landmark_due().then(|| station.key());
        let wanted = self.heir.or_else(|| Watch::due_heir(station, footing)).or_else(renewal);
        self.heir = wanted.filter(|&heir| Watch::fit(station, footing, heir).is_some());
        let Some(heir) = self.heir else {
            let gone = || Err("the next host has gone away".to_string());
            self.requesters.drain(..).for_each(|requester| drop(requester.send(gone())));
            return mint.set_max_tail(station.settings.mint.max_tail);
        };
        let (held, marks) =
            (|key| station.mesh.alive(key)?.held.map(|held| held.size.0), station.ledger().marks());
        let slowest = held(heir).unwrap_or(marks.held.0).min(quorum_holds);
        if marks.held.0.saturating_sub(slowest) <= STRIDE / 2 {
            self.serving.iter_mut().for_each(|serving| serving.stay = None);
        } else {
            // Payments go on at the pace of the slowest, less what it takes to close the gap.
            let tail = marks.held.0 - marks.size.0;
            mint.set_max_tail(
                tail.saturating_sub(STRIDE / 8)
                    .clamp(STRIDE / 8, station.settings.mint.max_tail.max(STRIDE / 8)),
            );
        }
    }

    /// Waits until a term has ended. Nothing is lost if this is dropped.
    pub(super) async fn ended(&mut self, station: &Station) {
        let Some(serving) = &mut self.serving else { return std::future::pending().await };
        let _a_panic_aborts = (&mut serving.task).await;
        station.mood.lock().resigned = Some(serving.epoch);
        self.serving = None;
        if let Some(heir) = self.heir.filter(|&heir| heir != station.key()) {
            let signed = Signed::new(
                &station.identity.key,
                station.identity.chain_id,
                &Handover::of(station, heir),
            );
            station.mesh.send(heir, &Gossip::Handover(signed));
        }
    }

    /// Ends any term, for a node that is stopping.
    pub(super) async fn close(&mut self) {
        if let Some(Serving { stay, task, .. }) = self.serving.take() {
            drop(stay);
            let _a_panic_aborts = task.await;
        }
    }
}
