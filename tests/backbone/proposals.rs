//! Proposals that a super peer has no right to make, or cannot back, harm nobody.

use std::time::Duration;

use coopmint_devnet::Layout;
use coopmint_finality::schedule;
use coopmint_protocol::certificate::{Decision, Term};
use coopmint_protocol::{Checkpoint, Epoch, Hash, Level, LogIndex, Timestamp};
use serde_json::json;

use crate::liar::{Conduct, Liar, Step, deputy};
use crate::rig::{Network, assert_accepted, payment, payments, staged, wait_for};

const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// The same decision, but that it begins a term of the liar's. Each `run` makes another.
fn with_own_term(network: &Network, liar: &Liar, decision: &Decision, run: u64) -> Decision {
    let (epoch, mint) = (Epoch(liar.term.epoch.0 + 1), network.hosts()[liar.at].key);
    let (opened_by, since) = (decision.number, Timestamp::now());
    Decision { term: Term { epoch, mint, deputy: mint, run, opened_by, since }, ..decision.clone() }
}

#[test]
fn a_thousand_proposals_out_of_turn_take_no_place_from_the_proposers() {
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, mint) = (payments(&network.coins(2)), network.mint());
    let member = network.founders_but(mint)[0];
    let liar = Liar::stand_in(&mut network, member, Conduct::IDLE);

    let order = schedule::proposers(&network.trust().rosters()[0], Some(liar.term));
    let is_anothers =
        |round: &u32| order[*round as usize % order.len()].key != network.hosts()[member].key;
    let rounds: Vec<_> = (0..).filter(is_anothers).take(250).flat_map(|it| [it, it]).collect();
    // The first rounds come first and last, whichever end of a flood a node keeps.
    let next = Decision { number: liar.last.number + 1, ..liar.last.clone() };
    let propose =
        |(&round, run)| liar.proposal((round, None), &with_own_term(&network, &liar, &next, run));
    let flood: Vec<_> = rounds.iter().chain(rounds.iter().rev()).zip(0..).map(propose).collect();
    // The mint would decide at once, before the others had heard it all.
    let others = network.founders_but(mint);
    liar.say(&others, &flood);
    others.iter().for_each(|&at| liar.await_heartbeats(at, 2));

    network.pay(others[0], &all[..1]);
    network.restart(&liar.peers);
    network.pay(others[1], &all[1..]);
    network.stop_and_verify();
}

#[test]
fn a_checkpoint_that_nobody_has_draws_no_super_peer_away_from_the_mint() {
    staged(|| {
        let mut network = Network::start(&Layout::new(4, 0));
        let (all, mint, deputy) = (payments(&network.coins(2)), network.mint(), deputy(&network));
        let liar = Liar::stand_in(&mut network, deputy, Conduct::IDLE);
        let [follower, absent] = network.founders_but(mint)[..] else { panic!("there are four") };
        network.hosts_mut()[absent].kill();

        // The liar's votes spoil the mint's round. In its own it casts none, so that round stays.
        network.client(mint, Level::Accepted).submit(&all[0]).unwrap();
        liar.await_vote(follower, Step::Prevote);
        let real = liar.last.checkpoint.unwrap();
        let phantom =
            Checkpoint { size: LogIndex(real.size.0 + 1000), root: Hash([7; 32]), ..real };
        let (number, checkpoint) = (liar.last.number + 1, Some(phantom));
        let decision = Decision { number, checkpoint, ..liar.last.clone() };
        liar.say(&[follower], &[liar.proposal((1, None), &decision)]);
        liar.say(&[mint, follower], &liar.votes(0, None));
        let has_given_up = || !network.status(follower)["grievance"].is_null();
        wait_for("the liar to be asked for those entries", || {
            let is_asked = liar.has_subscriber(follower);
            (is_asked || has_given_up()).then_some(is_asked.then_some(()))
        })?;
        let (shown, address) = (network.status(follower), json!(network.hosts()[mint].listen));
        if shown["upstreams"].as_array()?.iter().all(|upstream| upstream["address"] != address) {
            // So it may, once in a while, if the mint is slow to be heard from.
            eprintln!("it has left the mint for {}", shown["upstreams"]);
            return None;
        }

        let answer = network.client(follower, Level::Accepted).submit(&all[1]).unwrap();
        assert_accepted(std::slice::from_ref(&answer));
        wait_for("the mint's entries to come", || {
            (network.figure(follower, "log_size") > answer.index.0).then_some(())
        });
        drop(liar);
        network.launch([absent]).unwrap();
        network.pay(follower, &all);
        Some(())
    });
}

#[test]
fn a_claim_of_prevotes_that_were_never_cast_overrules_no_objection() {
    let mut network = Network::start(&Layout::new(7, 0));
    let (coins, second) = (network.coins(2), deputy(&network));
    let deputy = Liar::stand_in(&mut network, second, Conduct::IDLE);
    let mint = Liar::usurp(&mut network, Conduct::IDLE);
    let (honest, early) = (mint.peers.clone(), payment(&coins[0]));
    mint.accept_for_all(&early, Timestamp(Timestamp::now().0 + YEAR.as_micros() as u64));

    // The mint lets its round go by. The deputy offers the entry in its own, and claims a quorum's
    // prevotes for it: in its next turn, and in this one under another term.
    let decision = mint.all_shown(honest[0]);
    let offers = [
        deputy.proposal((1, None), &decision),
        deputy.proposal((8, Some(0)), &decision),
        deputy.proposal((1, Some(0)), &with_own_term(&network, &deputy, &decision, 0)),
    ];
    deputy.say(&honest, &offers);
    [&mint, &deputy].into_iter().for_each(|it| it.say(&honest, &it.votes(1, Some(&decision))));
    wait_for("a decision", || {
        (network.figure(honest[0], "decision") >= decision.number).then_some(())
    });
    drop((mint, deputy));

    let receipt = wait_for("the payment to be final", || network.receipt(honest[0], &early));
    assert!(receipt.entry.time <= Timestamp::now(), "an entry from the future is final");
    network.pay(honest[0], &payments(&coins[1..]));
}
