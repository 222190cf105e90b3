//! Between Malachite's messages and [`Packet`]s: for the mesh, and for its write-ahead log.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use malachite::app::consensus::LivenessMsg;
use malachite::app::engine::network::{Msg, NetworkEvent, NetworkRef};
use malachite::app::types::codec::Codec;
use malachite::app::types::core::{
    NilOrVal, PolkaCertificate, PolkaSignature, Round, RoundCertificate, RoundCertificateType,
    RoundSignature, SignedMessage, Validity, Vote as _, VoteType,
};
use malachite::app::types::{PeerId, ProposedValue, SignedConsensusMsg};
use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr};
use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};
use tokio::sync::mpsc;

use super::Event;
use super::context::{Address, Cast, Context, Height, nil_or, round_or_nil, vote};
use super::packet::{Packet, Proposal, Signature, Vote};

const FORMAT: u8 = 1;

/// What Malachite takes for its network. It hands all that is published to the voter.
pub(super) struct Network(pub(super) mpsc::UnboundedSender<Event>);

#[async_trait]
impl Actor for Network {
    type Msg = Msg<Context>;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: NetworkRef<Context>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: NetworkRef<Context>,
        message: Msg<Context>,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let packet = match message {
            Msg::PublishConsensusMsg(message) => of_message(&message),
            Msg::PublishLivenessMsg(LivenessMsg::Vote(cast)) => {
                Packet::Vote(cast.message.vote, cast.signature)
            }
            Msg::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka)) => of_polka(&polka),
            Msg::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(round)) => of_round(round),
            _ => return Ok(()),
        };
        let _the_voter_has_stopped = self.0.send(Event::Publish(packet));
        Ok(())
    }

    /// Malachite stops its actors, and says no more, when its log fails.
    async fn post_stop(
        &self,
        _: NetworkRef<Context>,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let _the_voter_has_stopped = self.0.send(Event::Failed);
        Ok(())
    }
}

fn of_message(message: &SignedConsensusMsg<Context>) -> Packet {
    match message {
        SignedConsensusMsg::Vote(cast) => Packet::Vote(cast.message.vote.clone(), cast.signature),
        SignedConsensusMsg::Proposal(offer) => {
            Packet::Proposal(offer.message.proposal.clone(), offer.signature)
        }
    }
}

fn of_polka(polka: &PolkaCertificate<Context>) -> Packet {
    let (kind, value) = (VoteType::Prevote, NilOrVal::Val(polka.value_id));
    let signed = |each: &PolkaSignature<_>| {
        (vote(kind, polka.height, polka.round, value, each.address), each.signature)
    };
    Packet::Polka(polka.polka_signatures.iter().map(signed).collect())
}

fn of_round(certificate: RoundCertificate<Context>) -> Packet {
    let RoundCertificate { height, round, cert_type, round_signatures } = certificate;
    let signed = |each: RoundSignature<_>| {
        (vote(each.vote_type, height, round, each.value_id, each.address), each.signature)
    };
    Packet::Round(
        cert_type == RoundCertificateType::Precommit,
        round_signatures.into_iter().map(signed).collect(),
    )
}

/// The certificate's own height, round and value are what its signatures are checked against.
fn polka(votes: &[(Vote, Signature)]) -> Option<PolkaCertificate<Context>> {
    let Vote { number, round, value, .. } = votes.first()?.0;
    let signed = |(vote, signature): &(Vote, _)| PolkaSignature {
        address: Address(vote.voter),
        signature: *signature,
    };
    let polka_signatures = votes.iter().map(signed).collect();
    Some(PolkaCertificate {
        height: Height(number),
        round: Round::new(round),
        value_id: value?,
        polka_signatures,
    })
}

pub(super) fn event(packet: Packet) -> Option<NetworkEvent<Context>> {
    // Malachite only logs the sender, so all are given one name: the empty identity multihash.
    let from = PeerId::from_bytes(&[0, 0]).ok()?;
    Some(match packet {
        Packet::Vote(vote, signature) => {
            NetworkEvent::Vote(from, SignedMessage::new(vote.into(), signature))
        }
        Packet::Proposal(proposal, signature) => {
            NetworkEvent::Proposal(from, SignedMessage::new(proposal.into(), signature))
        }
        Packet::Polka(votes) => NetworkEvent::PolkaCertificate(from, polka(&votes)?),
        Packet::Round(is_over, votes) => {
            let (height, round) =
                votes.first().map(|(vote, _)| (Height(vote.number), Round::new(vote.round)))?;
            let signed = |(vote, signature): (Vote, _)| RoundSignature {
                value_id: nil_or(vote.value),
                address: Address(vote.voter),
                vote_type: Cast::from(vote).vote_type(),
                signature,
            };
            let cert_type =
                if is_over { RoundCertificateType::Precommit } else { RoundCertificateType::Skip };
            let round_signatures = votes.into_iter().map(signed).collect();
            NetworkEvent::RoundCertificate(
                from,
                RoundCertificate { height, round, cert_type, round_signatures },
            )
        }
    })
}

pub(super) fn proposed_value(proposal: Proposal, valid: bool) -> ProposedValue<Context> {
    ProposedValue {
        height: Height(proposal.value.decision.number),
        round: Round::new(proposal.round),
        valid_round: round_or_nil(proposal.valid_round),
        proposer: Address(proposal.proposer),
        value: proposal.value,
        validity: Validity::from_bool(valid),
    }
}

/// The form of the write-ahead log's entries.
///
/// It also notes the proposals that a restart reads back, since Malachite names them only by id.
pub(super) struct Journal(pub(super) Arc<Mutex<Vec<Proposal>>>);

type Outcome<T> = Result<T, serde_json::Error>;

fn encode(entry: &impl Serialize) -> Outcome<Bytes> {
    serde_json::to_vec(&(FORMAT, entry)).map(Bytes::from)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Outcome<T> {
    match serde_json::from_slice(bytes)? {
        (FORMAT, entry) => Ok(entry),
        _ => Err(misplaced()),
    }
}

fn misplaced() -> serde_json::Error {
    serde_json::Error::custom("an entry of the vote log is of an unknown kind or format")
}

impl Codec<SignedConsensusMsg<Context>> for Journal {
    type Error = serde_json::Error;

    fn decode(&self, bytes: Bytes) -> Outcome<SignedConsensusMsg<Context>> {
        match event(decode(&bytes)?) {
            Some(NetworkEvent::Vote(_, vote)) => Ok(SignedConsensusMsg::Vote(vote)),
            Some(NetworkEvent::Proposal(_, proposal)) => Ok(SignedConsensusMsg::Proposal(proposal)),
            _ => Err(misplaced()),
        }
    }

    fn encode(&self, message: &SignedConsensusMsg<Context>) -> Outcome<Bytes> {
        encode(&of_message(message))
    }
}

impl Codec<PolkaCertificate<Context>> for Journal {
    type Error = serde_json::Error;

    fn decode(&self, bytes: Bytes) -> Outcome<PolkaCertificate<Context>> {
        let Packet::Polka(votes) = decode(&bytes)? else { return Err(misplaced()) };
        polka(&votes).ok_or_else(misplaced)
    }

    fn encode(&self, polka: &PolkaCertificate<Context>) -> Outcome<Bytes> {
        encode(&of_polka(polka))
    }
}

impl Codec<ProposedValue<Context>> for Journal {
    type Error = serde_json::Error;

    fn decode(&self, bytes: Bytes) -> Outcome<ProposedValue<Context>> {
        let (proposal, valid): (Proposal, bool) = decode(&bytes)?;
        self.0.lock().push(proposal.clone());
        Ok(proposed_value(proposal, valid))
    }

    fn encode(&self, value: &ProposedValue<Context>) -> Outcome<Bytes> {
        let (round, valid_round) = (value.round.as_u32().unwrap_or(0), value.valid_round.as_u32());
        let proposal =
            Proposal { round, valid_round, value: value.value.clone(), proposer: value.proposer.0 };
        encode(&(proposal, value.validity.is_valid()))
    }
}
