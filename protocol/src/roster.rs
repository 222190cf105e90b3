//! The super peers of a backbone, and the weight of each one's vote.

use std::collections::BTreeSet;
use std::sync::Arc;

use bitcoin::Amount;
use serde::{Deserialize, Serialize};

use crate::NodeKey;
use crate::wire::{DecodeError, Fields, put_len};

/// A super peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its node key.
    pub key: NodeKey,
    /// The weight of its vote.
    pub stake: u64,
}

/// From 1 to [`Roster::MAX_LEN`] distinct keys, each with some stake. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Member>", into = "Vec<Member>")]
pub struct Roster(Arc<[Member]>);

impl Roster {
    /// The most members. Three times their stake then still fits 64 bits.
    pub const MAX_LEN: usize = 1000;

    /// The members, in the order of their seats.
    pub fn members(&self) -> &[Member] {
        &self.0
    }

    /// The members' keys, in the order of their seats.
    pub fn keys(&self) -> impl Iterator<Item = NodeKey> + Clone {
        self.0.iter().map(|member| member.key)
    }

    /// The place of `key` among the members.
    pub fn seat(&self, key: NodeKey) -> Option<usize> {
        self.keys().position(|member| member == key)
    }

    /// Whether `key` is a member.
    pub fn has(&self, key: NodeKey) -> bool {
        self.seat(key).is_some()
    }

    /// The stake of the members that `counts` picks.
    pub fn stake(&self, mut counts: impl FnMut(NodeKey) -> bool) -> u64 {
        self.0.iter().filter(|member| counts(member.key)).map(|member| member.stake).sum()
    }

    /// Whether the members that `counts` picks have over two thirds of the stake.
    pub fn is_quorum(&self, counts: impl FnMut(NodeKey) -> bool) -> bool {
        3 * self.stake(counts) > 2 * self.stake(|_| true)
    }

    /// Whether they have over a third of the stake, so that one of them is honest.
    pub fn is_credible(&self, counts: impl FnMut(NodeKey) -> bool) -> bool {
        3 * self.stake(counts) > self.stake(|_| true)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_len(out, self.0.len());
        for member in self.members() {
            out.extend(member.key.to_bytes());
            out.extend(member.stake.to_le_bytes());
        }
    }

    pub(crate) fn read(fields: &mut Fields<'_>) -> Result<Roster, DecodeError> {
        if Fields(fields.0).u32()? as usize > Roster::MAX_LEN {
            return Err(DecodeError::Invalid("roster"));
        }
        fields.list(|item| Ok(Member { key: item.key()?, stake: item.u64()? }))?.try_into()
    }
}

impl TryFrom<Vec<Member>> for Roster {
    type Error = DecodeError;

    fn try_from(members: Vec<Member>) -> Result<Roster, DecodeError> {
        let keys: BTreeSet<_> = members.iter().map(|member| member.key).collect();
        let stakes = 1..=Amount::MAX_MONEY.to_sat();
        let sound = (1..=Roster::MAX_LEN).contains(&members.len())
            && keys.len() == members.len()
            && members.iter().all(|member| stakes.contains(&member.stake));
        sound.then(|| Roster(members.into())).ok_or(DecodeError::Invalid("roster"))
    }
}

impl From<Roster> for Vec<Member> {
    fn from(roster: Roster) -> Vec<Member> {
        roster.0.to_vec()
    }
}
