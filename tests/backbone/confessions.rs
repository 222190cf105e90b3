//! A super peer can sign any amount of evidence against itself. The others keep next to none of it.

use std::fs;

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, Txid};
use coopmint_backbone::calls::{self, Call};
use coopmint_backbone::mesh::Gossip;
use coopmint_devnet::Layout;
use coopmint_engine::Evidence;
use coopmint_finality::message::Hello;
use coopmint_log::{TreeHead, body_hash, leaf_hash};
use coopmint_protocol::{Checkpoint, Entry, Epoch, Event, Height, LogIndex, Timestamp};
use coopmint_relay::link::{Identity, Link};
use serde_json::json;
use tokio::net::TcpStream;

use crate::rig::{Network, wait_for};

/// Proof that `liar` has accepted bytes that are no transaction in `epoch`.
fn confession(liar: &Identity, epoch: Epoch) -> Evidence {
    let (txid, fee) = (Txid::all_zeros(), Amount::ZERO);
    let event = Event::Accepted { txid, height: Height(1), fee, weight: 0, sigops: 0 };
    let (header, body) = (Entry { epoch, time: Timestamp(0), event }.encode(), [7; 100]);
    let head = TreeHead { size: LogIndex(1), root: leaf_hash(&header, &body_hash(&body)) };
    let text = json!({
        "format": 1, "evidence": "invalid-entry", "index": 0, "first": 0,
        "checkpoint": Checkpoint::sign(&liar.key, liar.chain_id, epoch, head),
        "before": { "nodes": [], "leaf": null },
        "entries": [{ "header": const_hex::encode(header), "body": const_hex::encode(body) }],
    });
    Evidence::from_json(&text.to_string()).unwrap().unwrap()
}

#[test]
fn a_member_that_confesses_again_and_again_costs_one_file_of_each_kind_and_is_banned() {
    let mut network = Network::start(&Layout::new(4, 0));
    let liar = network.mint();
    let (honest, mut its_own, mut of_others) = (network.founders_but(liar), Vec::new(), Vec::new());
    for mint in [liar, honest[0]].repeat(honest.len()) {
        network.move_mint(mint);
        let status = network.status(mint);
        let terms =
            if status["mint"] == network.name(liar) { &mut its_own } else { &mut of_others };
        terms.push(Epoch(status["epoch"].as_u64().unwrap() as u32));
    }
    network.hosts_mut()[liar].kill();
    let (host, chain_id) = (&network.hosts()[liar], network.chain().id());
    let us = Identity { key: host.secret().unwrap(), chain_id, api: host.rpc_listen };

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let confess = async |turn: usize| {
        let stream = TcpStream::connect(network.hosts()[honest[turn]].listen).await.unwrap();
        let mut link = Link::join(stream, &us).await.unwrap();
        let hello = Hello { heartbeat: Default::default(), your_vote: None };
        link.writer.send(&calls::message(&Call::Mesh(hello.into()))).await.unwrap();
        // Each hears of another term first, so that no two need witness the same.
        let true_ones = its_own.iter().copied().cycle().skip(turn).take(its_own.len());
        for epoch in (1000..1010).map(Epoch).chain(of_others.clone()).chain(true_ones) {
            let gossip = Gossip::Evidence(confession(&us, epoch).into());
            link.writer.send(&calls::message(&gossip)).await.unwrap();
        }
        link
    };
    let _links: Vec<_> = (0..honest.len()).map(|turn| runtime.block_on(confess(turn))).collect();
    wait_for("the ban", || {
        let bans = network.http(honest[0]).get("/api/bans").unwrap();
        (bans[0]["key"] == network.name(liar)).then_some(())
    });
    let folders = honest.iter().map(|&at| network.hosts()[at].data_dir.join("evidence"));
    let folders: Vec<_> = folders.collect();
    wait_for("each to have heard", || folders.iter().all(|it| it.exists()).then_some(()));
    network.stop_and_verify();

    for folder in folders {
        let files: Vec<_> =
            fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
        // A confession for the first epoch is also a second history, which a node may notice.
        assert!((1..=2).contains(&files.len()), "{files:?}");
        for file in files {
            let kept = Evidence::from_json(&fs::read_to_string(file).unwrap()).unwrap().unwrap();
            assert!(its_own.contains(&kept.accused().epoch), "{:?}", kept.accused());
        }
    }
}
