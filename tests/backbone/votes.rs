//! A super peer's record of its votes: cut short, damaged or copied, it never votes twice.

use std::fs;

use coopmint_devnet::Layout;
use coopmint_finality::vote_log::VoteLog;
use coopmint_protocol::{Level, Timestamp};

use crate::liar::{Conduct, Liar, Step};
use crate::rig::{Network, binary, copy, payment, payments, staged, wait_for};

/// Restarts a super peer in the middle of a decision, with its log of votes spoilt, and then has a
/// payment depend on its vote. Says whether it has sat that decision out.
fn sits_out_after(spoil: impl FnOnce(&mut Vec<u8>)) -> bool {
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, mint) = (payments(&network.coins(2)), network.mint());
    let [victim, spare, other] = network.founders_but(mint)[..] else { panic!("there are four") };
    [spare, other].into_iter().for_each(|at| network.hosts_mut()[at].kill());
    let decided = network.figure(mint, "decision");
    network.client(mint, Level::Accepted).submit(&all[0]).unwrap();
    wait_for("its prevote", || {
        network.vote_log(victim).filter(|log| log.number > decided && !log.entries.is_empty())
    });
    network.hosts_mut()[victim].kill();
    let path = network.hosts()[victim].data_dir.join("votes/log");
    let mut log = fs::read(&path).unwrap();
    spoil(&mut log);
    fs::write(&path, log).unwrap();

    network.start().unwrap();
    network.hosts_mut()[spare].kill();
    network.pay(victim, &all);
    network.stop_and_verify();
    network.abstention(victim) > decided
}

#[test]
fn zeros_that_a_loss_of_power_leaves_after_the_votes_are_dropped() {
    assert!(!sits_out_after(|log| log.extend([0; 4096])));
}

#[test]
fn a_node_whose_votes_are_damaged_starts_and_sits_those_decisions_out() {
    assert!(sits_out_after(|log| log[VoteLog::HEADER_LEN + 40] ^= 0x10));
}

#[test]
fn a_node_that_is_restored_from_a_copy_does_not_vote_again_in_the_same_decision() {
    staged(|| {
        let mut network = Network::start(&Layout::new(4, 0));
        let coin = network.coins(1).remove(0);
        let (first, rival) = (payment(&coin), payment(&coin));
        let liar = Liar::usurp(&mut network, Conduct::IDLE);
        let [restored, witness, absent] = liar.peers[..] else { panic!("there are four") };
        network.hosts_mut()[absent].kill();
        network.back_up(restored);

        let push_through = |liar: &Liar, peers: &[usize]| {
            let it = liar.all_shown(restored);
            let [prevote, precommit] = liar.votes(0, Some(&it));
            liar.say(peers, &[liar.proposal((0, None), &it), prevote, precommit]);
            it
        };
        liar.accept_for_all(&first, Timestamp::now());
        let decision = push_through(&liar, &[restored, witness]);
        liar.await_support(&[restored, witness], Step::Precommit, &decision)?;
        let receipt = wait_for("a final receipt", || network.receipt(witness, &first));

        // Now no running node knows of that decision, and the three would be a quorum for another.
        network.hosts_mut()[witness].kill();
        network.restore(restored);
        let liar = liar.start_over(&network, Conduct::IDLE);
        network.launch([restored, absent]).unwrap();
        liar.await_heartbeats(restored, 1);
        liar.accept_for_all(&rival, Timestamp::now());
        push_through(&liar, &[restored, absent]);
        liar.await_vote(absent, Step::Prevote);
        wait_for("the rival entry", || {
            (network.figure(restored, "log_size") > receipt.index.0).then_some(())
        });
        liar.await_heartbeats(restored, 4);
        assert_eq!(network.receipt(absent, &rival), None, "two final receipts for one index");
        assert_eq!(liar.votes_of(restored), []);

        drop(liar);
        network.launch([witness]).unwrap();
        for at in [restored, absent] {
            network.assert_kept(at, std::slice::from_ref(&receipt));
        }
        Some(())
    });
}

#[test]
fn a_whole_devnet_that_is_copied_to_another_place_runs_there() {
    let layout = Layout::new(4, 1);
    let mut old = Network::start(&layout);
    let all = payments(&old.coins(2));
    let receipts = old.pay(4, &all[..1]);
    old.stop().unwrap();

    let dir = tempfile::tempdir().unwrap();
    copy(old.dir.path(), dir.path());
    let mut new = Network::plan_in(dir, &binary(), &layout);
    new.start().unwrap();
    new.pay(4, &all[1..]);
    (0..5).for_each(|at| new.assert_kept(at, &receipts));
    new.stop_and_verify();
}
