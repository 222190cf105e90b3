//! What strangers can do to a backbone, and what its mint may refuse them.

use std::net::SocketAddr;

use bitcoin::consensus::serialize;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, TxOut, absolute};
use coopmint_backbone::calls::{self, Call};
use coopmint_backbone::{Signed, Statement};
use coopmint_bench::Shape;
use coopmint_devnet::{Coin, Layout, Wallet, sign, spend};
use coopmint_protocol::frame::Cause;
use coopmint_protocol::{
    Client, ClientError, Event, Level, Reason, Receipt, SigningKey, Timestamp,
};
use coopmint_relay::link::{Identity, Link};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::net::TcpStream;

use crate::rig::{Network, PATIENCE, payments, wait_for};

fn reason(receipt: &Receipt) -> Option<Reason> {
    if let Event::Rejected { reason, .. } = receipt.entry.event { Some(reason) } else { None }
}

/// Requires that `mint` is still the mint in `epoch`, and that nobody has anything against it.
fn assert_unblamed(network: &Network, mint: usize, epoch: &Value) {
    assert_eq!((network.mint(), &network.status(mint)["epoch"]), (mint, epoch));
    for (at, host) in network.hosts().iter().enumerate() {
        assert_eq!(network.status(at)["grievance"], json!(null));
        assert!(!host.data_dir.join("evidence").exists());
    }
}

#[test]
fn the_mint_moves_though_one_address_holds_every_connection() {
    let mut layout = Layout::new(4, 0);
    layout.flags = vec!["--max-connections=24".into()];
    let mut network = Network::start(&layout);
    let (all, mint) = (payments(&network.coins(2)), network.mint());
    let others = network.founders_but(mint);
    let mut payer = network.client(others[0], Level::Final);
    // The strangers have the same address as the super peers, so only a key tells them apart.
    let mut held = Vec::new();
    for &at in &others {
        wait_for("the listener to be full", || {
            match Client::connect(network.hosts()[at].listen, Some(network.trust())) {
                Err(ClientError::Refused { cause: Cause::FULL, .. }) => return Some(()),
                client => held.push(client.unwrap()),
            }
            None
        });
    }
    network.hosts_mut()[mint].kill();
    // Whatever place a broken link has left is taken at once.
    let connect = |&at: &usize| Client::connect(network.hosts()[at].listen, None).ok();
    for _ in 0..100 {
        held.extend(others.iter().filter_map(connect));
    }
    assert_eq!(reason(&payer.submit(&all[0]).unwrap()), None);

    // A super peer that comes back finds its places too, and its vote is then needed.
    network.launch([mint]).unwrap();
    network.mint();
    network.hosts_mut()[others[1]].kill();
    assert_eq!(reason(&payer.submit(&all[1]).unwrap()), None);
}

/// A node's card for the directory, with a field that no node reads.
#[derive(Serialize, Deserialize)]
struct Card {
    address: SocketAddr,
    name: String,
    time: Timestamp,
    padding: String,
}

impl Statement for Card {
    const DOMAIN: &'static str = "coopmint card";
    const MAX_LEN: usize = usize::MAX;
}

/// Leaves a new key's card with the first node, and returns the cards that this then lists.
fn leave_card(network: &Network, padding: usize) -> Option<Vec<Value>> {
    let (address, chain_id) = (network.hosts()[0].listen, network.chain().id());
    let us = Identity { key: SigningKey::generate(), chain_id, api: address };
    let (name, padding) = ("stranger".into(), " ".repeat(padding));
    let card = Card { address, name, time: Timestamp::now(), padding };
    let call = Call::Directory { card: Some(Signed::new(&us.key, chain_id, &card)), changes: 0 };
    let asking = async {
        let mut link = Link::join(TcpStream::connect(address).await.ok()?, &us).await.ok()?;
        link.writer.send(&calls::message(&call)).await.ok()?;
        calls::read::<Value>(link.reader.receive().await.ok()?).ok()?["cards"].as_array().cloned()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, asking).await.ok()? })
}

#[test]
fn padded_cards_are_not_kept_and_a_relay_still_finds_its_upstream() {
    let mut network = Network::start(&Layout::new(1, 1));
    let all = payments(&network.coins(1));
    // Ten of them would make a listing longer than a link carries.
    (0..50).for_each(|_| drop(leave_card(&network, 500_000)));
    network.restart(&[1]);
    network.pay(1, &all);

    let cards = wait_for("a listing", || leave_card(&network, 0));
    let paddings = cards.iter().filter_map(|card| card["statement"]["padding"].as_str());
    let mut lengths: Vec<_> = paddings.map(str::len).collect();
    lengths.dedup();
    assert_eq!(lengths, [0], "a stranger's card is listed only if it is short");
}

#[test]
fn what_a_mint_refuses_by_policy_is_never_held_against_it() {
    let mut layout = Layout::new(4, 0);
    layout.flags = vec!["--max-block-weight=400000".into()];
    let network = Network::start(&layout);
    let (coins, mint) = (network.coins(20), network.mint());
    let (other, epoch) = (network.founders_but(mint)[0], network.status(mint)["epoch"].clone());
    let paying = |coin: &Coin, sat, more: &[TxOut]| {
        let change = coin.key.output(coin.output.value - Amount::from_sat(sat));
        spend(std::slice::from_ref(coin), [&[change], more].concat())
    };
    let worthless = |script_pubkey| TxOut { value: Amount::ZERO, script_pubkey };
    let shape = Shape::ALL.into_iter().find(|shape| shape.name.contains("40 times")).unwrap();
    let funding = paying(&coins[0], 6_000_000, &shape.with(95).coins());
    let made: Vec<_> = (1..=95).map(|vout| OutPoint::new(funding.compute_txid(), vout)).collect();
    let free = paying(&coins[1], 0, &vec![worthless(ScriptBuf::new()); 9]);
    let receipt = network.client(other, Level::Final).submit(&serialize(&free)).unwrap();
    assert_eq!(reason(&receipt), Some(Reason::FreeQuota));
    network.pay(other, &[serialize(&funding)]);

    let data = [worthless([vec![0x6a], vec![0; 9800]].concat().into())];
    let backlog: Vec<_> =
        coins[5..].iter().map(|coin| serialize(&paying(coin, 9000, &data))).collect();
    network.pay(mint, &backlog);
    // The chain's rules would take this one into the later block.
    let (mut locked, next) =
        (paying(&coins[2], 9000, &[]), network.status(mint)["height"].as_u64().unwrap() + 1);
    (locked.lock_time, locked.input[0].sequence) =
        (absolute::LockTime::from_consensus(next as u32), Sequence::ZERO);
    sign(&mut locked, &coins[2..3]);
    let refused =
        [locked, paying(&coins[3], 11, &[]), shape.with(95).spend(&made)].map(|it| serialize(&it));
    for at in network.founders_but(mint) {
        let receipts = network.client(at, Level::Final).submit_all(&refused).unwrap();
        let reasons: Vec<_> = receipts.iter().filter_map(reason).collect();
        assert_eq!(reasons, [Reason::Busy, Reason::Busy, Reason::TooLarge]);
    }
    Wallet::new(network.http(mint)).generate(1).unwrap();
    network.pay(other, &refused[..2]);
    assert_unblamed(&network, mint, &epoch);
}

#[test]
fn costly_junk_through_every_super_peer_neither_stops_a_payer_nor_unseats_the_mint() {
    let network = Network::start(&Layout::new(4, 0));
    let (coins, mint) = (network.coins(31), network.mint());
    let (costly, epoch) =
        (Shape::TAPSCRIPT_CHECKS.with(1000), network.status(mint)["epoch"].clone());
    let funding = spend(&coins[..1], costly.coins());
    network.pay(mint, &[serialize(&funding)]);
    let mut altered = costly.spend(&[OutPoint::new(funding.compute_txid(), 0)]);
    altered.output[0].value = Amount::ONE_SAT;
    let (junk, all) = (vec![serialize(&altered); 60], payments(&coins[1..]));
    std::thread::scope(|scope| {
        for (at, some) in network.founders_but(mint).into_iter().zip(all.chunks(10)) {
            let (mut sender, junk, network) = (network.client(at, Level::Final), &junk, &network);
            scope.spawn(move || {
                let receipts = sender.submit_all(junk).unwrap();
                assert!(
                    receipts
                        .iter()
                        .all(|it| matches!(reason(it), Some(Reason::Script | Reason::Busy)))
                );
            });
            scope.spawn(move || some.chunks(1).for_each(|one| drop(network.pay(at, one))));
        }
    });
    assert_unblamed(&network, mint, &epoch);
}

#[test]
fn costly_children_of_parents_on_their_way_are_charged_to_their_sender() {
    let network = Network::start(&Layout::new(4, 0));
    let (coins, mint) = (network.coins(40), network.mint());
    let hashes =
        Shape::ALL.into_iter().find(|shape| shape.name == "hashes in a tapscript").unwrap();
    let (costly, start) = (hashes.with(30_000), std::time::Instant::now());
    let family = |coin: &Coin| {
        let parent = spend(std::slice::from_ref(coin), costly.coins());
        let mut child = costly.spend(&[OutPoint::new(parent.compute_txid(), 0)]);
        (child.lock_time, child.input[0].sequence) =
            (absolute::LockTime::from_consensus(9999), Sequence::ZERO);
        [parent, child].map(|it| serialize(&it))
    };
    let all: Vec<_> = coins.iter().flat_map(family).collect();
    let mut sender = network.client(network.founders_but(mint)[0], Level::Final);
    let receipts = sender.submit_all(&all).unwrap();
    // They may all have left before their cost was known. Then the next submission waits for it.
    sender.submit_all(&[vec![0; 100]]).unwrap();
    // Each child that ran is a tenth of a second, and the parents have earned next to nothing.
    let ran = receipts.iter().filter(|it| reason(it) == Some(Reason::LockTime)).count();
    assert!(0.1 * ran as f64 <= 1.5 + 0.25 * start.elapsed().as_secs_f64(), "{ran} ran");
}
