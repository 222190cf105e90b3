//! What a voter does with the other super peers' messages.

use coopmint_protocol::NodeKey;
use tokio::time::Instant;

use super::Voter;
use crate::consensus::Packet;
use crate::mesh::{Gossip, Heard, PULSE, Standing};

/// The most that one peer may have waiting: for a decision that has not begun, or to be judged.
const MAX_WAITING: usize = 64;

impl Voter {
    pub(super) async fn hear(&mut self, from: NodeKey, heard: Heard) -> Result<(), String> {
        let station = &self.station;
        match heard {
            Heard::Hello(hello) => self.memory.consult(station, from, &hello)?,
            Heard::Gossip(Gossip::Standing(standing)) => self.compare(from, &standing),
            Heard::Gossip(Gossip::Agree(packet)) => self.take_packet(from, packet),
            Heard::Gossip(Gossip::Certificates(certificates)) => station.learn(certificates).await,
            Heard::Gossip(Gossip::Evidence(evidence)) => {
                self.watch.take_charge(station, from, evidence)
            }
            Heard::Gossip(Gossip::Plea(payments)) => self.watch.take_plea(station, payments),
            Heard::Gossip(Gossip::Handover(signed)) => self.office.inherit(&self.station, signed),
        }
        Ok(())
    }

    /// Helps a peer that is behind, and looks for a fork between its ledger and ours.
    fn compare(&mut self, peer: NodeKey, standing: &Standing) {
        let station = &self.station;
        // One that is only a moment behind is about to decide for itself.
        if standing.decided < self.seen.0
            && (standing.decided + 1 < self.seen.0 || self.next_proposal + PULSE < Instant::now())
        {
            station.mesh.send(peer, &Gossip::Certificates(station.news_for(standing)));
        }
        if let Some(Ok(Some(evidence))) =
            standing.held.map(|held| station.ledger().contradiction(&held))
            && !station.is_convict(evidence.accused().signer)
        {
            self.watch.take_evidence(station, evidence.into());
        }
    }

    pub(super) fn take_packet(&mut self, from: NodeKey, packet: Packet) {
        let number = packet.number();
        let is_begun = self.begun.as_ref().is_some_and(|begun| begun.number == number);
        match (&self.agreement, packet) {
            _ if number <= self.seen.0 => {}
            // The link has proved the sender, and so the proposal is authentic before it is judged.
            (_, Packet::Proposal(proposal, _)) if proposal.proposer != from => {}
            (Some(_), Packet::Proposal(proposal, signature)) if is_begun => {
                if self.unjudged.iter().filter(|(each, _)| each.proposer == from).count()
                    < MAX_WAITING
                {
                    self.unjudged.push((proposal, signature));
                }
            }
            (Some(agreement), packet) if is_begun => agreement.hear(packet),
            (_, packet) => {
                let early = self.early.entry(from).or_default();
                early.drain(..early.len().saturating_sub(MAX_WAITING));
                early.push(packet);
            }
        }
    }
}
