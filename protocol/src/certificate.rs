//! What the super peers decide, and the votes that prove it.
//!
//! A wallet needs none of this by name: [`Trust`](crate::Trust) reads a receipt's certificate.

use coopmint_log::{Hash, LogIndex};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use crate::wire::{self, DecodeError, Fields, put_len};
use crate::{ChainId, Checkpoint, Epoch, FORMAT_VERSION, NodeKey, Roster, Timestamp};

/// The domain of a precommit. Those of a quorum, for one decision in one round, certify it.
pub const PRECOMMIT: &str = "coopmint precommit";

/// A check of a signature, as [`NodeKey::has_signed`] is.
#[doc(hidden)]
pub type Verify = fn(NodeKey, &str, &[u8], &[u8; 64]) -> bool;

/// One host's term as mint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Term {
    /// Its epoch.
    pub epoch: Epoch,
    /// The mint.
    pub mint: NodeKey,
    /// Who proposes first if the mint fails.
    pub deputy: NodeKey,
    /// The one run of the mint's process that may write this epoch.
    pub run: u64,
    /// The number of the decision that began it.
    pub opened_by: u64,
    /// The proposer's clock at that decision.
    pub since: Timestamp,
}

/// One step of finality.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    /// Its place among the chain's decisions, from 1.
    pub number: u64,
    /// How many roster changes came before it, which names the roster that votes on it.
    pub roster: u32,
    /// What is final. `None` while the ledger is empty.
    pub checkpoint: Option<Checkpoint>,
    /// Who mints from there on.
    pub term: Term,
    /// The roster that takes over after it.
    pub next_roster: Option<Roster>,
}

impl Decision {
    /// The number of final entries.
    pub fn size(&self) -> LogIndex {
        self.checkpoint.map_or(LogIndex(0), |checkpoint| checkpoint.size)
    }

    /// Whether it begins its term.
    pub fn opens_term(&self) -> bool {
        self.term.opened_by == self.number
    }

    /// What votes name it by.
    pub fn id(&self) -> Hash {
        Hash(blake3::derive_key("coopmint decision", &self.encode()))
    }

    /// The decision's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let Term { epoch, mint, deputy, run, opened_by, since } = self.term;
        let mut out = vec![FORMAT_VERSION];
        out.extend(self.number.to_le_bytes());
        out.extend(self.roster.to_le_bytes());
        out.extend(epoch.0.to_le_bytes());
        out.extend([mint, deputy].into_iter().flat_map(NodeKey::to_bytes));
        out.extend([run, opened_by, since.0].into_iter().flat_map(u64::to_le_bytes));
        out.push(self.checkpoint.is_some().into());
        out.extend(self.checkpoint.iter().flat_map(Checkpoint::encode));
        out.push(self.next_roster.is_some().into());
        self.next_roster.iter().for_each(|roster| roster.encode(&mut out));
        out
    }

    /// Reads a decision.
    pub fn read(fields: &mut Fields<'_>) -> Result<Decision, DecodeError> {
        fields.version()?;
        Ok(Decision {
            number: fields.u64()?,
            roster: fields.u32()?,
            term: Term {
                epoch: Epoch(fields.u32()?),
                mint: fields.key()?,
                deputy: fields.key()?,
                run: fields.u64()?,
                opened_by: fields.u64()?,
                since: Timestamp(fields.u64()?),
            },
            checkpoint: fields.option(Checkpoint::read)?,
            next_roster: fields.option(Roster::read)?,
        })
    }
}

/// What a vote signs. `decision` is the id voted for, or `None` for a vote for nothing.
pub fn ballot(chain: ChainId, number: u64, round: u32, decision: Option<Hash>) -> Vec<u8> {
    let id = decision.unwrap_or_default();
    [&[FORMAT_VERSION][..], &chain.0.0, &number.to_le_bytes(), &round.to_le_bytes(), &id.0].concat()
}

/// A decision with its precommits. Believe none of it before a trust has checked it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// What was decided.
    pub decision: Decision,
    /// The round that decided it.
    pub round: u32,
    /// Each voter's seat in the roster and its signature, by rising seat.
    pub votes: Vec<(u16, [u8; 64])>,
}

impl Certificate {
    /// The certificate's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = self.decision.encode();
        out.extend(self.round.to_le_bytes());
        put_len(&mut out, self.votes.len());
        for (seat, signature) in &self.votes {
            out.extend(seat.to_le_bytes());
            out.extend(signature);
        }
        out
    }

    /// Reads a whole certificate.
    pub fn decode(bytes: &[u8]) -> Result<Certificate, DecodeError> {
        let fields = &mut Fields(bytes);
        let (decision, round) = (Decision::read(fields)?, fields.u32()?);
        let votes = fields.list(|vote| Ok((vote.u16()?, vote.array()?)))?;
        if !fields.0.is_empty() || !votes.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(DecodeError::Invalid("certificate"));
        }
        Ok(Certificate { decision, round, votes })
    }

    /// The members of `roster` that it claims as voters.
    pub fn voters(&self, roster: &Roster) -> impl Iterator<Item = NodeKey> {
        self.votes.iter().filter_map(|vote| Some(roster.members().get(usize::from(vote.0))?.key))
    }

    /// Whether every vote is a member's, and together they are a quorum.
    pub(crate) fn is_signed(&self, chain: ChainId, roster: &Roster, verify: Verify) -> bool {
        let voters: Vec<_> = self.voters(roster).collect();
        let ballot = ballot(chain, self.decision.number, self.round, Some(self.decision.id()));
        let signed =
            |(&voter, vote): (&NodeKey, &(u16, _))| verify(voter, PRECOMMIT, &ballot, &vote.1);
        voters.len() == self.votes.len()
            && roster.is_quorum(|key| voters.contains(&key))
            && voters.iter().zip(&self.votes).all(signed)
    }
}

impl Serialize for Certificate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        wire::hex::serialize(self.encode(), serializer)
    }
}

impl<'de> Deserialize<'de> for Certificate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Certificate, D::Error> {
        let bytes: Vec<u8> = wire::hex::deserialize(deserializer)?;
        Certificate::decode(&bytes).map_err(D::Error::custom)
    }
}
