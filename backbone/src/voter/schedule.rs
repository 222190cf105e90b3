//! Whose turn it is: to mint, by the clock, and to propose, by the round.

use coopmint_protocol::certificate::Term;
use coopmint_protocol::{BackboneRules, Member, NodeKey, Roster, Timestamp};

/// The number of whole terms since 1970.
pub(crate) fn slot(rules: &BackboneRules, time: Timestamp) -> u32 {
    time.seconds() / rules.term_seconds
}

/// The mint of `slot`, then those who stand in for it, in turn.
pub(crate) fn hosts(roster: &Roster, slot: u32) -> impl Iterator<Item = NodeKey> {
    let len = roster.members().len();
    roster.keys().cycle().skip(slot as usize % len).take(len)
}

/// The proposer of each round: the mint, its deputy, and then the rest from the mint's seat on.
pub(super) fn proposers(roster: &Roster, term: Option<Term>) -> impl Iterator<Item = Member> {
    let mut members = roster.members().to_vec();
    if let Some(Term { mint, deputy, .. }) = term {
        members.rotate_left(roster.seat(mint).unwrap_or(0));
        members.sort_by_key(|member| (member.key != mint, member.key != deputy));
    }
    members.into_iter()
}
