//! A backbone that release 3d43f5a left in the middle of a decision, all its nodes killed.
//!
//! `tests/golden/README.md` has the rules.

use std::fs;
use std::path::{Path, PathBuf};

use coopmint_devnet::Layout;
use coopmint_finality::vote_log::Entry;
use coopmint_log::{Options, Writer};
use coopmint_protocol::{Level, Receipt};
use serde::{Deserialize, Serialize};

use crate::liar::Step;
use crate::rig::{BINARY, Network, binary, copy, payments, wait_for};

const CLIENT_FILE: &str = "client.json";

/// What a client of that backbone holds.
#[derive(Serialize, Deserialize)]
struct Holdings {
    finals: Vec<Receipt>,
    /// The accepted receipt for the entry that is being decided.
    pending: Receipt,
    /// A payment, in hex, that it has not sent.
    unsent: String,
}

fn golden() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1-undecided")
}

fn layout() -> Layout {
    let mut layout = Layout::new(4, 0);
    layout.flags = vec!["--segment-size=32KiB".into()];
    layout
}

/// The last vote for something that the node at `at` has logged, in the decision after `receipt`'s.
fn last_vote(network: &Network, at: usize, receipt: &Receipt) -> Option<Step> {
    let (host, log) = (&network.hosts()[at], network.vote_log(at)?);
    let is_for_it = |entry: &Entry| match entry {
        Entry::Proposal(it, _) => it.value.decision.checkpoint == Some(receipt.checkpoint),
        _ => false,
    };
    let own = |entry: &Entry| match entry {
        Entry::Vote(vote, _) if vote.voter == host.key && vote.value.is_some() => {
            Some(if vote.precommit { Step::Precommit } else { Step::Prevote })
        }
        _ => None,
    };
    log.entries.iter().rev().find_map(own).filter(|_| log.entries.iter().any(is_for_it))
}

/// How many nodes have got as far as a prevote for that entry, and as far as a precommit.
fn tally(network: &Network, receipt: &Receipt) -> [usize; 2] {
    [Step::Prevote, Step::Precommit]
        .map(|step| (0..4).filter(|&at| last_vote(network, at, receipt) == Some(step)).count())
}

#[test]
fn a_backbone_that_a_release_left_undecided_goes_on_with_what_it_was_locked_on() {
    let dir = tempfile::tempdir().unwrap();
    copy(&golden(), dir.path());
    let Holdings { finals, pending, unsent } =
        serde_json::from_slice(&fs::read(dir.path().join(CLIENT_FILE)).unwrap()).unwrap();
    let mut network = Network::plan_in(dir, &binary(), &layout());
    assert_eq!(tally(&network, &pending), [1, 2]);

    // The mint stays down at first, so the lock that counts is one that a follower has logged.
    let is_mint = |&at: &usize| network.hosts()[at].key == pending.checkpoint.signer;
    let others: Vec<_> = (0..4).filter(|at| !is_mint(at)).collect();
    network.launch(others.clone()).unwrap();
    let later = network.pay(others[0], &[const_hex::decode(unsent).unwrap()]);
    network.start().unwrap();
    finals.iter().for_each(|receipt| receipt.check(&network.trust()).unwrap());
    let all = [finals, vec![pending], later].concat();
    for at in 0..4 {
        network.assert_kept(at, &all);
        assert_eq!((network.abstention(at), network.evidence(at)), (0, Vec::new()));
    }
    network.stop_and_verify();
}

#[test]
#[ignore = "writes into the source tree, and only a version that is not there yet"]
fn write_the_undecided_folders() {
    assert!(!golden().exists(), "{} is never written again", golden().display());
    assert_ne!(binary(), Path::new(BINARY), "COOPMINT_BINARY must name the release");
    let mut network = Network::plan(&layout());
    // So that the entries are in the past by anybody's clock.
    network.shift_clocks(-365 * 86_400);
    let mut network = network.started();
    let (all, mint) = (payments(&network.coins(5)), network.mint());
    let [early, late, absent] = network.founders_but(mint)[..] else { panic!("there are four") };
    let mut finals = network.pay(mint, &all[..2]);
    network.hosts_mut()[absent].kill();
    finals.extend(network.pay(mint, &all[2..3]));
    network.mint();

    // The third prevote is cast when the second's node is dead, so only two nodes precommit.
    network.hosts_mut()[late].process_mut().unwrap().pause().unwrap();
    let pending = network.client(mint, Level::Accepted).submit(&all[3]).unwrap();
    let await_tally = |network: &Network, goal| {
        wait_for("the votes", || (tally(network, &pending) == goal).then_some(()))
    };
    await_tally(&network, [2, 0]);
    wait_for("the prevote to reach the mint", || {
        let voter = network.hosts()[early].key;
        let is_it = |entry: &Entry| matches!(entry, Entry::Vote(vote, _) if vote.voter == voter);
        network.vote_log(mint)?.entries.iter().any(is_it).then_some(())
    });
    network.hosts_mut()[early].kill();
    network.hosts_mut()[late].process_mut().unwrap().resume().unwrap();
    await_tally(&network, [1, 2]);
    network.hosts_mut().iter_mut().for_each(|host| host.kill());

    fs::create_dir(golden()).unwrap();
    for host in network.hosts() {
        fs::create_dir(golden().join(&host.name)).unwrap();
        // The index is rebuilt, and its journal is large.
        for name in ["node.key", "activity", "finality", "ledger", "votes"] {
            copy(&host.data_dir.join(name), &golden().join(&host.name).join(name));
        }
        // Closing a log gives back the space that it has reserved.
        for name in ["activity", "ledger"] {
            let log = Writer::open(&golden().join(&host.name).join(name), Options::default());
            log.unwrap().close().unwrap();
        }
    }
    network.set_bootstrap(Vec::new()).unwrap();
    fs::copy(network.chain_file(), golden().join("chain.toml")).unwrap();
    let holdings = Holdings { finals, pending, unsent: const_hex::encode(&all[4]) };
    fs::write(golden().join(CLIENT_FILE), serde_json::to_string(&holdings).unwrap() + "\n")
        .unwrap();
}
