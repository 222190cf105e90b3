//! A quick subset of the seeds, and plans that are made to show one promise each.

use std::time::Duration;

use coopmint_simulator::{Amnesia, Fault, Outcome, Plan, Trick, Violation, run};

const SECOND: Duration = Duration::from_secs(1);
/// Each plan is run with so many seeds, which choose the links' delays and where clients pay.
const SEEDS: u64 = 8;

/// A quiet backbone whose clients pay twice a second, from the first second to the `last`.
fn paying(seed: u64, members: usize, last: u32) -> Plan {
    let payments = (2..=2 * last).map(|halves| SECOND * halves / 2).collect();
    Plan { payments, ..Plan::quiet(seed, members) }
}

fn lying(plan: Plan, liar: usize, tricks: &[Trick]) -> Plan {
    Plan { liars: vec![liar], tricks: tricks.to_vec(), bound: 10 * SECOND, ..plan }
}

#[track_caller]
fn passes(plan: Plan) -> Outcome {
    let outcome = run(plan.clone(), false);
    if let Some(violation) = outcome.violation {
        panic!("{plan:?}\n{}\n{violation}", run(plan.clone(), true).story.join("\n"));
    }
    outcome
}

/// Requires that the first mint has kept its term, and that no accepted receipt was broken.
#[track_caller]
fn assert_undisturbed(outcome: &Outcome) {
    assert_eq!((&outcome.mints[..], outcome.tails_set_aside), (&[0][..], 0));
}

#[test]
fn the_first_seeds_keep_every_promise() {
    let outcomes: Vec<_> = (0..600).map(|seed| passes(Plan::of(seed))).collect();
    let count = |has: fn(&Outcome) -> bool| outcomes.iter().filter(|it| has(it)).count();
    assert!(count(|it| it.mints.len() > 1) > 300, "the faults move the mint");
    assert!(count(|it| it.tails_set_aside > 0) > 30, "and part the ledgers");
    assert!(count(|it| it.is_beyond_promise) < 30, "few runs go unchecked for progress");
}

/// In this seed only a node that has just lost its seat has the certificate that unseats it.
#[test]
fn a_roster_change_reaches_those_who_have_missed_it() {
    passes(Plan::of(80_134));
}

#[test]
fn a_seed_replays_exactly() {
    let story = |seed| run(Plan::of(seed), true);
    for seed in 0..20 {
        assert_eq!(story(seed), story(seed));
        assert_ne!(story(seed).story, story(seed + 1).story);
        assert_eq!(
            story(seed).events,
            run(Plan::of(seed), false).events,
            "telling changes nothing"
        );
    }
}

#[test]
fn a_hundred_super_peers_outlive_their_mint() {
    let faults = vec![(SECOND, Fault::Kill(true))];
    let outcome = passes(Plan { faults, payments: vec![SECOND], ..Plan::quiet(0, 100) });
    assert_eq!(outcome.mints.len(), 2);
}

#[test]
fn payments_are_final_within_two_seconds_of_the_mints_death() {
    for (seed, closes) in (0..SEEDS).flat_map(|seed| [(seed, true), (seed, false)]) {
        let faults = vec![(2 * SECOND, Fault::Kill(closes))];
        let outcome = passes(Plan { faults, nodes: 4, bound: 2 * SECOND, ..paying(seed, 4, 3) });
        assert_eq!(outcome.mints.len(), 2);
    }
}

#[test]
fn payments_are_final_within_ten_seconds_whatever_the_mint_does() {
    for (seed, trick) in (0..SEEDS / 2).flat_map(|seed| Trick::ALL.map(|trick| (seed, trick))) {
        passes(lying(paying(seed, 4, 3), 0, &[trick]));
    }
}

#[test]
fn a_mint_that_makes_nothing_final_is_replaced_whatever_its_excuse() {
    use Trick::*;
    for tricks in [[Ignore, Renew], [Ignore, Boast], [Reject, Renew], [Stall, Renew]] {
        for seed in 0..SEEDS / 2 {
            let outcome = passes(lying(paying(seed, 4, 8), 0, &tricks));
            assert_ne!(outcome.mints.last(), Some(&0), "{tricks:?}");
        }
    }
}

#[test]
fn a_mint_that_picks_on_a_crowded_node_gains_nothing_by_serving_it_a_little() {
    use Trick::*;
    let ways: [&[_]; 5] =
        [&[Trickle], &[Trickle, Churn], &[Hoard, Clog], &[Reject, Clog], &[Ignore, Churn]];
    for (seed, tricks) in (0..SEEDS / 2).flat_map(|seed| ways.map(|tricks| (seed, tricks))) {
        for server in [2, 4] {
            let payments = (10..60).map(|tenths| SECOND * tenths / 10).collect();
            let plan = Plan { payments, server: Some(server), ..Plan::quiet(seed, 4) };
            passes(lying(plan, 0, tricks));
        }
    }
}

#[test]
fn a_member_that_repeats_itself_or_calls_for_decisions_costs_little() {
    let faults = [1, 2].map(|node| (2 * SECOND, Fault::Pause(Some(node), 60 * SECOND))).into();
    let plan = Plan { faults, calm: 63 * SECOND, ..paying(0, 4, 3) };
    passes(lying(plan, 3, &[Trick::Repeat]));
    let plan = Plan { payments: vec![20 * SECOND], ..Plan::quiet(0, 4) };
    assert!(passes(lying(plan, 3, &[Trick::Boast, Trick::Flood])).decisions <= 4 * 21);
}

#[test]
fn a_mint_that_serves_all_and_renews_its_epoch_still_goes_when_its_term_is_over() {
    for seed in 0..SEEDS / 2 {
        let plan = Plan { term_seconds: 20, ..paying(seed, 4, 35) };
        let mints = passes(lying(plan, 0, &[Trick::Renew])).mints;
        assert_eq!(mints[..2], [0, 0], "it has renewed its epoch");
        assert_ne!(mints.last(), Some(&0));
    }
}

#[test]
fn a_member_that_floods_or_proposes_what_nobody_has_delays_no_payment() {
    for (seed, liar) in (0..SEEDS).zip([1, 2, 3].into_iter().cycle()) {
        let plan = lying(paying(seed, 4, 5), liar, &[Trick::Flood, Trick::Phantom, Trick::Boast]);
        assert_undisturbed(&passes(Plan { bound: SECOND, ..plan }));
    }
}

#[test]
fn no_complaint_of_a_liar_unseats_an_honest_mint() {
    for seed in 0..SEEDS {
        assert_undisturbed(&passes(lying(paying(seed, 4, 15), 1, &[Trick::Complain])));
    }
}

#[test]
fn a_super_peer_that_is_down_disturbs_nobody() {
    for seed in 0..SEEDS {
        let faults = vec![(2 * SECOND, Fault::Crash(Some(2), 8 * SECOND))];
        assert_undisturbed(&passes(Plan { faults, calm: 11 * SECOND, ..paying(seed, 4, 12) }));
    }
}

#[test]
fn an_honest_mints_tail_holds_through_minutes_without_a_quorum() {
    for seed in 0..SEEDS / 2 {
        let outage = 150 * SECOND;
        let faults = [2, 3].map(|node| (2 * SECOND, Fault::Crash(Some(node), outage))).into();
        let plan = Plan { faults, calm: outage + 3 * SECOND, ..paying(seed, 4, 6) };
        assert_undisturbed(&passes(Plan { bound: 10 * SECOND, ..plan }));
    }
}

#[test]
fn a_super_peer_that_is_cut_off_from_the_mint_alone_goes_through_another() {
    for seed in 0..SEEDS {
        let faults = vec![(2 * SECOND, Fault::CutFromMint(2))];
        assert_undisturbed(&passes(Plan { faults, bound: 4 * SECOND, ..paying(seed, 4, 15) }));
    }
}

#[test]
fn a_super_peer_that_has_lost_its_votes_sits_out_and_then_votes_again() {
    for kind in [Amnesia::Restored, Amnesia::Wiped, Amnesia::Damaged] {
        let faults = vec![(3 * SECOND, Fault::Forget(2, kind, SECOND / 100))];
        let outcome = run(Plan { faults, calm: 5 * SECOND, ..paying(0, 4, 6) }, true);
        assert_eq!(outcome.violation, None);
        assert!(outcome.story.iter().any(|line| line.contains("2 sits out")), "{kind:?}");
    }
}

#[test]
fn nothing_is_final_without_a_quorum_and_the_checker_says_so() {
    let faults = [2, 5].map(|second| (second * SECOND, Fault::Kill(true))).into();
    let outcome = run(Plan { faults, bound: 60 * SECOND, ..paying(0, 4, 6) }, false);
    assert!(matches!(outcome.violation, Some(Violation::Late(7.., _))), "{outcome:?}");
}
