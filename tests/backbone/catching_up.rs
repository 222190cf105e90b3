//! A super peer that has lost its disk, has an old copy of it, or has been left behind.

use std::fs;
use std::path::Path;

use coopmint_devnet::{Layout, Wallet};
use coopmint_protocol::{HttpClient, Receipt};
use serde_json::json;

use crate::rig::{Network, chain, payments, wait_for};

fn empty_but_for_the_key(dir: &Path) {
    let key = fs::read(dir.join("node.key")).unwrap();
    fs::remove_dir_all(dir)
        .and(fs::create_dir(dir))
        .and(fs::write(dir.join("node.key"), key))
        .unwrap();
}

/// Nodes that keep only the bodies of their latest few payments.
fn pruning(super_peers: usize, relays: usize) -> Layout {
    let mut layout = Layout::new(super_peers, relays);
    layout.flags =
        ["--snapshot-after=16KiB", "--segment-size=8KiB", "--prune=1"].map(String::from).into();
    layout
}

/// Pays through the first of `nodes` until they have all pruned the first payment, whose receipt
/// it returns. `mint` finds the mint.
fn outgrow(
    network: &Network,
    (nodes, mint): (&[usize], impl Fn() -> usize),
    payments: &[Vec<u8>],
) -> Receipt {
    let (first, mut unsent) =
        (network.pay(nodes[0], &payments[..1]).remove(0), payments[1..].chunks(50));
    wait_for("the nodes to prune the first payment", || {
        unsent.next().into_iter().for_each(|some| drop(network.pay(nodes[0], some)));
        let _the_mint_may_be_between_epochs = Wallet::new(network.http(mint())).generate(1);
        let page = format!("/api/log?from={}&limit=1", first.index);
        let has_pruned =
            |&at: &usize| network.http(at).get(&page).unwrap()["entries"][0]["body"].is_null();
        nodes.iter().all(has_pruned).then_some(())
    });
    first
}

#[test]
fn an_empty_disk_is_seeded_from_pruned_peers_and_votes_only_on_new_decisions() {
    let mut network = Network::start(&pruning(4, 0));
    let all = chain(network.coins(1).remove(0), 600);
    let first = outgrow(&network, (&[1, 2, 3, 0], || network.mint()), &all);
    let lost = network.founders_but(network.mint())[0];
    let decided = network.status(lost)["decision"].as_u64().unwrap();
    network.hosts_mut()[lost].kill();
    empty_but_for_the_key(&network.hosts()[lost].data_dir);

    network.launch([lost]).unwrap();
    let mint = network.mint();
    assert!(network.hosts()[lost].process().unwrap().stderr().contains("loaded the snapshot"));
    assert!(network.abstention(lost) > decided);
    assert_eq!(network.status(lost)["coins"], network.status(mint)["coins"]);
    // Its vote is needed now, and it still has the receipts of all time.
    let other = network.founders_but(mint).into_iter().find(|&at| at != lost).unwrap();
    network.hosts_mut()[other].kill();
    assert_eq!(network.pay(lost, &all)[0].index, first.index);
    network.stop_and_verify();
}

#[test]
fn running_nodes_that_fall_behind_their_peers_pruning_take_a_seed_by_themselves() {
    let (ahead, behind) = ([0, 1, 2], [3, 4]);
    let mut network = Network::start(&pruning(4, 1));
    let mut all = chain(network.coins(1).remove(0), 600);
    let last = all.split_off(599);
    for at in behind {
        network.hosts_mut()[at].process_mut().unwrap().pause().unwrap();
    }
    // Or the old links would hold the entries for them.
    network.restart(&ahead);
    let mints = |&at: &usize| network.status(at)["role"] == "mint";
    outgrow(&network, (&ahead, || wait_for("a mint", || ahead.into_iter().find(mints))), &all);
    let size = network.pay(0, &all).last().unwrap().index.0;

    for at in behind {
        network.hosts_mut()[at].process_mut().unwrap().resume().unwrap();
    }
    for at in behind {
        // It does not answer while it starts again.
        wait_for("a node that was behind to catch up", || {
            let status = HttpClient::new(network.hosts()[at].rpc_listen).get("/api/status").ok()?;
            (status["final_size"].as_u64() > Some(size)).then_some(())
        });
        let log = network.hosts()[at].process().unwrap().stderr();
        assert!(log.contains("loading the snapshot"), "{log}");
        network.pay(at, &last);
    }
}

#[test]
fn an_old_copy_of_the_mints_disk_signs_nothing_twice() {
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, mint) = (payments(&network.coins(12)), network.mint());
    network.back_up(mint);
    let receipts: Vec<_> = all[..10].chunks(1).flat_map(|one| network.pay(mint, one)).collect();
    let before = network.status(mint);

    network.restore(mint);
    network.launch([mint]).unwrap();
    let later = network.pay(mint, &all);
    assert!(receipts.iter().zip(&later).all(|(first, again)| first.index == again.index));
    assert!(json!(later[11].entry.epoch).as_u64() > before["epoch"].as_u64());
    network.mint();
    assert!(network.abstention(mint) >= before["decision"].as_u64().unwrap());
    assert!(network.hosts().iter().all(|host| !host.data_dir.join("evidence").exists()));
    network.stop_and_verify();
}

#[test]
fn a_new_node_holds_its_ledger_to_the_checkpoint_that_it_was_given() {
    /// Far more entries than the agents add unasked, so that only the payments get there.
    const AHEAD: usize = 100;
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, mint) = (payments(&network.coins(AHEAD)), network.mint());
    let anchor = network.status(mint)["checkpoint"].as_str().unwrap().to_owned();
    let (size, root) = anchor.split_once(':').unwrap();
    let mut join = |anchor: String| {
        let at = network.add_relay().unwrap();
        network.hosts_mut()[at].flags.push(format!("--checkpoint={anchor}"));
        network.launch([at]).map(|()| at)
    };
    let anchored = size.parse::<u64>().unwrap();
    let later = anchored + AHEAD as u64;
    let (sound, astray) = (join(anchor.clone()).unwrap(), join(format!("{later}:{root}")).unwrap());
    assert!(format!("{:#}", join(size.into()).unwrap_err()).contains("expected SIZE:ROOT"));

    wait_for("both to reach the true checkpoint", || {
        let has_reached = |&at: &usize| network.status(at)["final_size"].as_u64() >= Some(anchored);
        [sound, astray].iter().all(has_reached).then_some(())
    });
    let stalled = network.status(astray)["stalled"].to_string();
    assert!(stalled.contains("has not reached the checkpoint"), "{stalled}");
    network.pay(sound, &all);
    let process = network.hosts_mut()[astray].process_mut().unwrap();
    assert!(!process.wait().unwrap().success());
    assert!(process.stderr().contains("goes against --checkpoint"), "{}", process.stderr());
    assert_eq!(network.status(sound)["stalled"], json!(null));
}
