//! Choosing the roster: the best candidates, approached so slowly that no cycle can flip it.
//!
//! Seats and weights move towards the ideal until the stake that has been added or taken away
//! comes to just under a third of the old roster's. The rest waits for the next cycle.

use std::cmp::Reverse;

use coopmint_protocol::{Member, NodeKey, Roster};

use super::score::FULL;
use crate::agents::state::Agents;

/// A score under this seats nobody. An incumbent gets there after a few cycles of being gone.
const LEAST_SCORE: u32 = 50;
/// A newcomer must be this much better than an incumbent, in percent, or seats would flap.
const INCUMBENCY: u32 = 110;
/// Fewer could not lose one and go on, so up to here a poor score alone costs no seat.
const LEAST_SEATS: usize = 4;

impl Agents {
    /// The candidates that are fit for a seat, the best first.
    pub(in crate::agents) fn ranking(&self) -> Vec<Member> {
        let (roster, scores) = (self.roster(), &self.state.configuration.scores);
        let rated = |(key, stake): (NodeKey, u64)| {
            let score = match roster.has(key) {
                true => scores.get(&key).map_or(FULL as u32 / 2, |score| score * INCUMBENCY / 100),
                false => *scores.get(&key)?,
            };
            (score >= LEAST_SCORE && self.is_candidate(key))
                .then_some((Reverse((score, stake)), key))
        };
        let mut rated: Vec<_> = self.staked().filter_map(rated).collect();
        rated.sort_unstable();
        rated.into_iter().map(|(Reverse((_, stake)), key)| Member { key, stake }).collect()
    }

    pub(super) fn next_roster(&self) -> Roster {
        let (old, seats) = (self.roster(), usize::from(self.rules.super_peers));
        let mut ideal = self.ranking();
        ideal.truncate(seats);
        for key in old.keys().filter(|&key| self.is_candidate(key)) {
            if ideal.len() < LEAST_SEATS.min(seats) && ideal.iter().all(|member| member.key != key)
            {
                ideal.push(Member { key, stake: self.weight(key) });
            }
        }
        Some(approach(old, &ideal))
            .filter(|_| !ideal.is_empty())
            .and_then(|members| members.try_into().ok())
            .unwrap_or_else(|| old.clone())
    }
}

/// Whoever can be unseated at once goes first, and then newcomers are seated and all reweighed.
///
/// One too heavy to go at once is lightened last, so that the roster never withers before its
/// successors are in. Until it has gone, it holds its seat beyond the chain's number.
fn approach(old: &Roster, ideal: &[Member]) -> Vec<Member> {
    let mut allowance = (old.stake(|_| true) - 1) / 3;
    let is_wanted = |key| ideal.iter().any(|member| member.key == key);
    let mut members = old.members().to_vec();
    members.retain(|member| {
        let goes = !is_wanted(member.key) && member.stake <= allowance;
        allowance -= if goes { member.stake } else { 0 };
        !goes
    });
    let newcomers = ideal.iter().filter(|member| !old.has(member.key));
    let incumbents = ideal.iter().filter(|member| old.has(member.key));
    let leaving = old.keys().filter(|&key| !is_wanted(key)).map(|key| Member { key, stake: 0 });
    members.extend(newcomers.clone().map(|member| Member { stake: 0, ..*member }));
    for goal in newcomers.chain(incumbents).copied().chain(leaving) {
        if let Some(Member { stake, .. }) = members.iter_mut().find(|member| member.key == goal.key)
        {
            let step = stake.abs_diff(goal.stake).min(allowance);
            allowance -= step;
            *stake = if goal.stake > *stake { *stake + step } else { *stake - step };
        }
    }
    members.retain(|member| member.stake > 0);
    members
}

#[cfg(test)]
mod tests {
    use coopmint_protocol::SigningKey;
    use rand::rngs::StdRng;
    use rand::seq::SliceRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn under_a_third_of_the_stake_changes_each_cycle_and_the_ideal_is_reached() {
        let key = |number: u32| format!("{number:064x}").parse::<SigningKey>().unwrap().public();
        let mut keys: Vec<_> = (1..=12).map(key).collect();
        for seed in 0..300 {
            let random = &mut StdRng::seed_from_u64(seed);
            let seats = random.gen_range(1..8);
            let [first, ideal] = [(); 2].map(|()| {
                keys.shuffle(random);
                let chosen = keys[..random.gen_range(1..=seats)].iter();
                chosen
                    .map(|&key| Member { key, stake: random.gen_range(1000..100_000) })
                    .collect::<Vec<_>>()
            });
            let mut roster = Roster::try_from(first).unwrap();
            for _ in 0..200 {
                let next = Roster::try_from(approach(&roster, &ideal)).unwrap();
                let change =
                    |&key| roster.stake(|it| it == key).abs_diff(next.stake(|it| it == key));
                assert!(
                    3 * keys.iter().map(change).sum::<u64>() < roster.stake(|_| true),
                    "seed {seed}"
                );
                roster = next;
            }
            assert!(ideal.iter().all(|member| roster.members().contains(member)), "seed {seed}");
            assert_eq!(roster.members().len(), ideal.len(), "seed {seed}");
        }
    }
}
