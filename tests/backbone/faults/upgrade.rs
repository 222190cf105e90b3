//! A devnet of a release is upgraded to this build, node by node and under load.
//!
//! `scripts/upgrade-run` runs it. `COOPMINT_RELEASE` names the release's program.

use std::os::unix::fs::symlink;
use std::time::Duration;
use std::{env, fs};

use coopmint_devnet::Layout;
use coopmint_protocol::Level;

use super::checker::Outcome;
use super::schedule::{NODES, SUPER_PEERS, Schedule};
use super::setting;
use crate::rig::{Network, binary, wait_for};

/// Super peers and relays by turns, so that old and new ones follow each other.
const ORDER: [usize; NODES] = [0, 4, 1, 2, 5, 3];
const TERM_SECONDS: u32 = 4;

/// Waits until every super peer has been the mint, and has made new entries final at every node.
fn await_every_mint(network: &Network) {
    for mint in (0..SUPER_PEERS).map(|at| network.name(at)) {
        let shown = |at| Some(network.status(at)).filter(|status| status["mint"] == mint);
        let held = wait_for("the next mint", || shown(0)?["log_size"].as_u64());
        wait_for("its entries to be final", || {
            (0..NODES).all(|at| network.figure(at, "final_size") > held).then_some(())
        });
    }
}

fn report(outcome: &Outcome) {
    let payments: Vec<_> = outcome.histories.iter().flatten().collect();
    let receipts = payments.iter().flat_map(|payment| &payment.receipts);
    let finals: Vec<_> = receipts.filter(|receipt| receipt.level == Level::Final).collect();
    let lost = finals.iter().filter(|it| !outcome.ledgers.iter().all(|ledger| ledger.keeps(it)));
    let mut times: Vec<_> = payments.iter().filter_map(|payment| payment.settled).collect();
    times.sort_unstable();
    let pause = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default();
    let waits = payments.iter().filter_map(|payment| Some(payment.settled? - payment.made));
    let span = times.last().map_or(Duration::ZERO, |&last| last - times[0]);
    println!("payments: {} in {span:.0?}", payments.len());
    println!("final receipts: {}", finals.len());
    println!("final receipts that any of the {NODES} ledgers lacks: {}", lost.count());
    println!("longest time in which no client got a final receipt: {pause:.2?}");
    println!("longest wait for one payment to be final: {:.2?}", waits.max().unwrap_or_default());
}

#[test]
#[ignore = "needs a release's program, and takes minutes: run scripts/upgrade-run"]
fn a_release_is_upgraded_node_by_node_with_no_final_receipt_lost() {
    let release = env::var_os("COOPMINT_RELEASE").expect("COOPMINT_RELEASE names no program");
    let dir = tempfile::tempdir().unwrap();
    let installed = dir.path().join("coopmint");
    symlink(fs::canonicalize(release).unwrap(), &installed).unwrap();
    let mut layout = Layout::new(SUPER_PEERS, NODES - SUPER_PEERS);
    layout.backbone.term_seconds = TERM_SECONDS;
    layout.flags = vec!["--block-interval=1s".into(), "--cores=2".into()];
    let mut schedule = Schedule::of(Network::plan_in(dir, &installed, &layout).started());

    let outcome = schedule.under_load(setting("COOPMINT_CLIENTS", 24) as usize, |schedule| {
        let (network, new) = (&mut schedule.network, fs::canonicalize(binary()).unwrap());
        await_every_mint(network);
        fs::remove_file(&installed).and(symlink(&new, &installed)).unwrap();
        for at in ORDER {
            let program = |network: &Network| {
                let pid = network.hosts()[at].process().unwrap().pid();
                fs::read_link(format!("/proc/{pid}/exe")).unwrap()
            };
            assert_ne!(program(network), new, "it is not running the release");
            network.hosts_mut()[at].process_mut().unwrap().stop().unwrap();
            network.restart(&[at]);
            assert_eq!(program(network), new);
            network.mint();
            await_every_mint(network);
            println!("upgraded {}", network.hosts()[at].name);
        }
    });
    report(&outcome);
    println!("{}", super::describe(&[&outcome.check_ledgers().unwrap()]));
}
