//! Bitcoin Core as the judge of our blocks and of our verdicts.

use bitcoin::consensus::serialize;
use coopmint_devnet::{Bitcoind, Mix, NodeProcess, Target};
use coopmint_protocol::{Height, HttpError, Reason};
use serde_json::{Value, json};

use crate::cases::cases;
use crate::core_programs::core_program;
use crate::home::{Home, assert_says};
use crate::toy;
use crate::user::{User, verdict};

fn start_core(home: &Home) -> Bitcoind {
    Bitcoind::spawn(core_program("bitcoind"), home.path("core"), &[]).unwrap()
}

/// Gives Core every block, after which it must have the same tip and as many coins.
fn assert_follows(core: &Bitcoind, node: &NodeProcess) {
    core.follow(node.http()).unwrap();
    let coins = core.http().call("gettxoutsetinfo", json!(["none"])).unwrap();
    assert_eq!(coins["bestblock"], node.status::<Value>("tip"));
    assert_eq!(coins["txouts"], node.status::<Value>("coins"));
}

#[test]
fn core_accepts_every_block_across_a_halving_and_an_overflow() {
    let home = Home::new();
    let (node, core) = (home.start(""), start_core(&home));
    let reward = node.seal(1);
    let workload = Target::of(&node).unwrap().prepare(Mix::Mixed, 500).unwrap();
    let funding = [toy::spend(&[reward], 12)];
    node.accept(&funding);
    node.seal(148 - node.status::<u32>("height"));

    // Large payments take most of block 149, and small ones fill it to the brim.
    let coins = toy::coins(&funding[0]);
    let bulk = coins[..10].iter().map(|&coin| toy::pay_with_data(coin, &[0; 97_000]));
    node.accept(&bulk.collect::<Vec<_>>());
    let payments: Vec<_> = workload.payments().iter().collect();
    let receipts = node.client().unwrap().submit_all(&payments).unwrap();
    let mut heights: Vec<_> = receipts.iter().map(verdict).collect();
    heights.dedup();
    assert_eq!(heights, [Ok(Height(149)), Ok(Height(150))]);
    node.seal(3);

    assert!(node.block(Height(149)).weight().to_wu() > 3_995_000);
    assert_eq!(node.block(Height(151)).txdata[0].output[0].value.to_sat(), 2_500_000_000);
    assert_follows(&core, &node);
}

/// What Core says of a transaction that we reject. `None` where the rule is our own.
fn cores_words(reason: Reason) -> Option<&'static str> {
    Some(match reason {
        Reason::TooLarge | Reason::AmbiguousSize | Reason::TooManySigops => return None,
        Reason::Malformed => "decode failed",
        Reason::NoInputs => "vin-empty",
        Reason::NoOutputs => "vout-empty",
        Reason::AmountRange => "bad-txns-",
        Reason::DuplicateInput => "inputs-duplicate",
        Reason::Coinbase => "prevout-null",
        Reason::MissingOrSpent => "missingorspent",
        Reason::Overspend => "in-belowout",
        Reason::Immature => "premature",
        Reason::LockTime | Reason::SequenceLock => "nonfinal",
        Reason::Script => "script-verify",
        other => panic!("no case is rejected as {other}"),
    })
}

#[test]
fn core_agrees_with_every_verdict_that_is_not_a_limit_of_our_own() {
    let home = Home::new();
    let (node, core) = (home.start(""), start_core(&home));
    let (funding, cases) = cases(node.fund(1)[0]);
    node.accept(&funding);
    node.seal(1);
    assert_follows(&core, &node);

    let reward = |height| toy::coins(&node.block(Height(height)).txdata[0])[0];
    let rewards = [("a reward just mature", 3), ("a reward a block short", 4)];
    let rewards = rewards.map(|(name, height)| (name, serialize(&toy::pay(reward(height)))));
    let mut client = node.client().unwrap();
    for (name, bytes) in cases.into_iter().map(|case| (case.name, case.bytes)).chain(rewards) {
        let ours = verdict(&client.submit(&bytes).unwrap());
        let block = json!([toy::address(), [const_hex::encode(&bytes)], false]);
        match (ours.err().and_then(cores_words), core.http().call("generateblock", block)) {
            (None, Ok(_)) => {}
            (Some(words), Err(HttpError::Rpc { message, .. })) => assert_says(&message, words),
            (_, cores) => panic!("{name}: we say {ours:?}, and Core says {cores:?}"),
        }
    }
    node.seal(1);
    assert_follows(&core, &node);
}

#[test]
fn core_finds_the_nodes_address_and_secret_in_its_descriptor() {
    let home = Home::new();
    let (_node, core) = (home.start(""), start_core(&home));
    let descriptor = json!([home.ok("key --secret-descriptor").trim()]);
    let ask = |method| core.http().call(method, descriptor.clone()).unwrap();
    assert_eq!(ask("deriveaddresses"), json!([home.ok("key").trim()]));
    assert_eq!(ask("getdescriptorinfo")["hasprivatekeys"], true);
}
