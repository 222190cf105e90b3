//! One mint: its proofs, its refusals, and who follows its blocks.

use bitcoin::Block;
use bitcoin::consensus::{deserialize, serialize};
use coopmint_devnet::{Bitcoind, NodeProcess};
use coopmint_protocol::{HttpClient, HttpError};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::checker::{EASIEST, Flaw, check};
use crate::core_programs::core_program;
use crate::{Aux, BINARY, assert_verifies, bytes, seal, toy};

fn start(dir: &TempDir, name: &str, flags: &[&str]) -> NodeProcess {
    let flags = [&["--no-pin", "--cores=1", "--segment-size=256KiB"], flags].concat();
    NodeProcess::spawn(BINARY, dir.path().join(name), &flags).unwrap()
}

fn block(node: &HttpClient, hash: &str) -> Block {
    deserialize(&bytes(&node.call("getblock", json!([hash, 0])).unwrap())).unwrap()
}

fn offer_all(mint: &HttpClient, ids: impl IntoIterator<Item = u32>, name: &str) -> Vec<Aux> {
    let all: Vec<_> = ids.into_iter().map(|id| Aux::new(id, name)).collect();
    all.iter().for_each(|aux| assert_eq!(aux.offer(mint).unwrap()["minting"], true));
    all
}

#[track_caller]
fn assert_refused(answer: Result<Value, HttpError>, words: &str) {
    let refusal = answer.unwrap_err().to_string();
    assert!(refusal.contains(words), "{refusal}");
}

#[test]
fn the_tree_grows_until_no_chains_share_a_slot() {
    let dir = tempdir().unwrap();
    let node = start(&dir, "mint", &[]);
    let cases = [
        (vec![1], 1),
        (vec![1, 98], 2),
        (vec![0, 1, 2], 4),
        (vec![1, 17], 32),
        (vec![32_767, 65_535], 65_536),
        ((0..32).collect(), 32),
    ];
    for (number, (ids, size)) in cases.into_iter().enumerate() {
        let all = offer_all(node.http(), ids, &number.to_string());
        let parent = seal(node.http(), 1);
        for proven in all.iter().map(|aux| aux.prove(node.http())) {
            assert_eq!((&proven.parent, proven.tree_size), (&parent, size));
        }
        let listed = node.http().get(&format!("/api/auxpow/block/{}", number + 1)).unwrap();
        let each = all.iter().map(|aux| json!({ "chain_id": aux.chain_id, "hash": aux.hash }));
        assert_eq!(listed["chains"], each.collect::<Value>());
    }
}

#[test]
fn a_lone_chains_hash_stands_in_the_coinbase_as_it_is_shown_and_only_once() {
    let dir = tempdir().unwrap();
    let node = start(&dir, "mint", &[]);
    let script = || block(node.http(), &seal(node.http(), 1)).txdata[0].input[0].script_sig.clone();
    let [stale, fresh] = ["stale", "fresh"].map(|name| offer_all(node.http(), [1], name).remove(0));
    assert_refused(fresh.ask(node.http()), "no final block");
    assert_eq!(script().to_hex_string(), format!("51002cfabe6d6d{}0100000000000000", fresh.hash));
    assert_eq!(script().to_hex_string(), "5200");
    fresh.prove(node.http());
    assert_refused(stale.ask(node.http()), "no final block");
    assert_refused(node.http().call("getauxpow", json!([1, fresh.hash, 2])), "no final block at 2");
}

#[test]
fn a_hash_that_could_be_misread_in_the_script_still_gets_a_good_proof() {
    let dir = tempdir().unwrap();
    let node = start(&dir, "mint", &[]);
    for hash in [format!("{:0<64}", "00fabe6d6d"), "6d".repeat(32)] {
        let aux = Aux { chain_id: 1, hash };
        aux.offer(node.http()).unwrap();
        seal(node.http(), 1);
        assert_eq!(aux.prove(node.http()).tree_size, 2);
    }
}

#[test]
fn the_checker_refuses_every_altered_proof() {
    let dir = tempdir().unwrap();
    let node = start(&dir, "mint", &[]);
    let reward = toy::coins(&block(node.http(), &seal(node.http(), 100)).txdata[0])[0];
    let payments: Vec<_> = toy::chain(reward).take(3).map(|tx| serialize(&tx)).collect();
    node.client().unwrap().submit_all(&payments).unwrap();
    let all = offer_all(node.http(), [1, 2, 3], "");
    seal(node.http(), 1);
    assert_eq!(all[0].prove(node.http()).coinbase_levels, 2);

    let (proof, hash) = (bytes(&all[0].ask(node.http()).unwrap()["auxpow"]), &all[0].hash);
    for bit in 0..8 * proof.len() {
        let mut altered = proof.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(check(&altered, 1, hash, EASIEST).is_err(), "bit {bit}");
    }
    assert_eq!(check(&proof[..proof.len() - 1], 1, hash, EASIEST), Err(Flaw::Malformed));
    assert_eq!(check(&proof, 1, &all[1].hash, EASIEST), Err(Flaw::OtherRoot));
    assert_eq!(check(&proof, 2, hash, EASIEST), Err(Flaw::OtherSlot));
    assert_eq!(check(&proof, 8192, hash, EASIEST), Err(Flaw::ParentOfOurChain));
    let mut difficulty_one = [0; 32];
    difficulty_one[4..6].fill(0xff);
    assert_eq!(check(&proof, 1, hash, difficulty_one), Err(Flaw::TooLittleWork));
}

#[test]
fn a_large_blocks_proof_is_served_by_a_relay_and_after_a_restart_and_core_takes_the_block() {
    let dir = tempdir().unwrap();
    let mut mint = start(&dir, "mint", &[]);
    let mut relay = start(&dir, "relay", &["--upstream", &mint.listen().to_string()]);
    let mut all = offer_all(mint.http(), [1], "empty");
    let reward = toy::coins(&block(mint.http(), &seal(mint.http(), 100)).txdata[0])[0];
    // More than one chunk of the block's tree.
    let payments: Vec<_> = toy::chain(reward).take(4200).map(|tx| serialize(&tx)).collect();
    mint.client().unwrap().submit_all(&payments).unwrap();
    all.extend(offer_all(mint.http(), [1, 98, 300], "large"));
    seal(mint.http(), 2);
    let proofs = |node: &NodeProcess| all.iter().map(|aux| aux.prove(node.http())).collect();
    let proven: Vec<_> = proofs(&mint);
    assert_eq!([0, 1].map(|at| proven[at].coinbase_levels), [0, 13]);
    assert_eq!(proofs(&relay), proven);
    assert_refused(all[0].offer(relay.http()), "call the mint");

    let core = Bitcoind::spawn(core_program("bitcoind"), dir.path().join("core"), &[]).unwrap();
    core.follow(mint.http()).unwrap();
    let tip = |node: &HttpClient| node.call("getbestblockhash", json!([])).unwrap();
    assert_eq!(tip(core.http()), tip(mint.http()));

    relay.stop().unwrap();
    mint.kill().unwrap();
    assert_eq!(proofs(&start(&dir, "mint", &[])), proven);
    [mint, relay].iter().for_each(|node| assert_verifies(node.data_dir()));
}

#[test]
fn bad_offers_and_questions_are_refused() {
    let dir = tempdir().unwrap();
    let node = start(&dir, "mint", &[]);
    let (http, hash) = (node.http(), Aux::new(1, "").hash);
    for id in [-1, 8192, 65_536] {
        assert_refused(http.call("offerauxblock", json!([id, hash])), "a chain id is from");
    }
    assert_refused(http.call("offerauxblock", json!([1, "00"])), "must be of length 64");
    let stranger = Aux::new(1, "").offer(&HttpClient::new(node.rpc_listen()));
    assert!(matches!(stranger, Err(HttpError::Unauthorized)), "{stranger:?}");
    for (path, expected) in [
        (format!("1/{hash}"), 404),
        (format!("1/{hash}?height=0"), 404),
        (format!("1/{hash}?height=9"), 404),
        (format!("1/{hash}?height=x"), 400),
        (format!("8192/{hash}"), 400),
        ("1/00".into(), 400),
        ("block/1".into(), 404),
    ] {
        let answer = http.get(&format!("/api/auxpow/{path}"));
        let fits = matches!(answer, Err(HttpError::Status { status, .. }) if status == expected);
        assert!(fits, "{path}: {answer:?}");
    }

    offer_all(http, 0..32, "first");
    assert_refused(Aux::new(32, "").offer(http), "32 other auxiliary chains");
    offer_all(http, [31], "second");
    seal(http, 1);
    offer_all(http, [32], "");
}
