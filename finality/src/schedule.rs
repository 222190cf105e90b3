//! Whose turn it is: to mint, by the clock, and to propose, by the round.

use coopmint_protocol::certificate::Term;
use coopmint_protocol::{Member, NodeKey, Roster, Timestamp};

/// The number of whole terms since 1970.
pub fn slot(term_seconds: u32, time: Timestamp) -> u32 {
    time.seconds() / term_seconds
}

/// The mint of `slot`, then those who stand in for it, in turn.
pub fn hosts(roster: &Roster, slot: u32) -> impl Iterator<Item = NodeKey> + Clone {
    let len = roster.members().len();
    roster.keys().cycle().skip(slot as usize % len).take(len)
}

/// Every seat, from the one after that of `key` on.
pub(crate) fn after(roster: &Roster, key: NodeKey) -> impl Iterator<Item = NodeKey> + Clone {
    hosts(roster, roster.seat(key).unwrap_or(0) as u32 + 1)
}

/// The proposer of each round: the mint, its deputy, and then the rest from the mint's seat on.
pub fn proposers(roster: &Roster, term: Option<Term>) -> Vec<Member> {
    let mut members = roster.members().to_vec();
    if let Some(Term { mint, deputy, .. }) = term {
        members.rotate_left(roster.seat(mint).unwrap_or(0));
        members.sort_by_key(|member| (member.key != mint, member.key != deputy));
    }
    members
}
