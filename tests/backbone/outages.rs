//! Honest nodes that cannot reach each other: one pair of them, or so many that there is no quorum.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread;
use std::time::Duration;

use coopmint_devnet::Layout;
use coopmint_engine::CLOCK_TOLERANCE;
use coopmint_protocol::Level;
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::rig::{Network, payments, staged, wait_for};

/// After this, an entry is further from the clock than one that has just been made may be.
const OUTAGE: Duration = CLOCK_TOLERANCE.saturating_add(Duration::from_secs(5));

#[test]
fn a_super_peer_that_is_cut_off_from_the_mint_alone_follows_and_forwards_through_another() {
    let (mint, cut_off) = (1, 2);
    // It is bound and does not listen, so it refuses every connection.
    let nowhere = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    nowhere.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let address = nowhere.local_addr().unwrap().as_socket().unwrap();
    staged(|| {
        let mut network = Network::start(&Layout::new(4, 0));
        let all = payments(&network.coins(2));
        network.move_mint(0);
        for (from, to) in [(mint, cut_off), (cut_off, mint)] {
            let flag = format!("--peer={}@{address}", network.hosts()[to].key);
            network.hosts_mut()[from].flags.push(flag);
        }
        network.restart(&[mint, cut_off]);
        network.move_mint(0);
        wait_for("the mint to move", || {
            let _it_may_have_moved = network.http(0).call("handover", json!([network.name(mint)]));
            (network.status(mint)["role"] == "mint").then_some(())
        });

        let through_the_mint = network.pay(mint, &all[..1]);
        let receipt = network.pay(cut_off, &all[1..]).remove(0);
        network.assert_kept(cut_off, &through_the_mint);
        (receipt.checkpoint.signer == network.hosts()[mint].key).then_some(())
    });
}

/// Has a mint accept payments without a quorum, which comes back after `outage`.
fn tail_outlasts(outage: impl FnOnce(&mut Network, usize)) {
    let mut network = Network::start(&Layout::new(2, 0));
    let (all, mint) = (payments(&network.coins(4)), network.mint());
    network.hosts_mut()[1 - mint].kill();
    let promised = network.client(mint, Level::Accepted).submit_all(&all[..3]).unwrap();
    outage(&mut network, mint);
    network.start().unwrap();
    network.pay(1 - mint, &all[3..]);
    (0..2).for_each(|at| network.assert_kept(at, &promised));
    network.stop_and_verify();
}

#[test]
fn an_accepted_tail_holds_however_late_the_nodes_come_back() {
    tail_outlasts(|network, mint| {
        network.hosts_mut()[mint].kill();
        network.shift_clocks(OUTAGE.as_secs() as i64);
    });
}

#[test]
#[ignore = "waits for over a minute"]
fn an_accepted_tail_holds_while_its_mint_waits_long_for_a_quorum() {
    tail_outlasts(|_, _| thread::sleep(OUTAGE));
}
