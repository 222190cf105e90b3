//! The agents' rules at sizes and over spans of time that real processes cannot reach in a test.

mod harness;

use std::collections::{BTreeSet, HashMap};

use bitcoin::consensus::deserialize;
use bitcoin::{Amount, Transaction};
use coopmint_engine::agents::{Agent, Agents, Deed, Motion, Notice, Refusal, SignedError};
use coopmint_engine::treasury;
use coopmint_protocol::Hash;
use harness::Harness;

#[test]
fn a_large_dividend_is_split_exact_and_paid_once_in_its_order() {
    let mut harness = Harness::new(1200, 5, 1);
    harness.turn_cycle();
    harness.pass_day(99);
    assert!(harness.declare_dividend().is_err(), "no coinbase has matured");
    harness.pass_day(450);
    let before = serde_json::from_str::<serde_json::Value>(&harness.agents.encode()).unwrap();
    let coinbases = before["reward"]["coinbases"].as_object().unwrap().values();
    let mut coins: HashMap<_, _> = coinbases
        .map(|coin| serde_json::from_value::<(bitcoin::OutPoint, u64)>(coin.clone()).unwrap())
        .collect();
    let whole: u64 = coins.values().sum();
    harness.declare_dividend().unwrap();

    let all: Vec<Transaction> =
        harness.agents.unpaid().iter().map(|bytes| deserialize(bytes).unwrap()).collect();
    assert!(
        all.len() > 3 && harness.tell(Notice::Withdrawal(all[1].compute_txid())).is_none(),
        "not out of turn"
    );
    let (mut paid, mut fees, mut payees) = (0, 0, BTreeSet::new());
    for transaction in &all {
        let spent: u64 = transaction
            .input
            .iter()
            .map(|input| coins.remove(&input.previous_output).unwrap())
            .sum();
        let fee =
            spent - transaction.output.iter().map(|output| output.value.to_sat()).sum::<u64>();
        assert!(
            transaction.weight().to_wu() <= 400_000
                && fee == (transaction.vsize() as u64).div_ceil(10)
        );
        let (rest, outputs) = transaction.output.split_last().unwrap();
        assert!(
            *rest.script_pubkey == *treasury()
                && outputs.iter().all(|output| payees.insert(output.script_pubkey.clone()))
        );
        coins.insert(
            bitcoin::OutPoint::new(transaction.compute_txid(), outputs.len() as u32),
            rest.value.to_sat(),
        );
        (paid, fees) =
            (paid + outputs.iter().map(|output| output.value.to_sat()).sum::<u64>(), fees + fee);
        harness.tell(Notice::Withdrawal(transaction.compute_txid())).unwrap();
    }
    assert_eq!(paid + fees + coins.values().sum::<u64>(), whole);
    assert_eq!(
        (payees.len(), coins.len()),
        (2 * 1200, 99 + 1),
        "the young coinbases stay, with what is left over"
    );
    assert!(
        coins.values().min() < Some(&Amount::from_sat(20_000).to_sat()),
        "only the roundings are kept"
    );
    assert!(harness.tell(Notice::Withdrawal(all[0].compute_txid())).is_none());
    harness.tip = harness.tip.plus(10);
    assert_eq!(harness.declare_dividend(), Err(Refusal::DividendNotDue));
}

#[test]
fn seats_go_to_those_who_answer_and_never_change_by_a_third_at_once() {
    let mut harness = Harness::new(40, 8, 2);
    let down = [harness.keys[0], harness.keys[1], harness.keys[20]];
    harness.turn_cycle();
    for _ in 0..12 {
        let (before, hosts) =
            (harness.agents.roster().clone(), Agent::ALL.map(|agent| harness.agents.host(agent)));
        harness.probe(&down);
        harness.turn_cycle();
        let after = harness.agents.roster();
        let change = |&key| before.stake(|it| it == key).abs_diff(after.stake(|it| it == key));
        assert!(3 * harness.keys.iter().map(change).sum::<u64>() < before.stake(|_| true));
        let Deed::Seat { calendar, .. } = harness.agents.next_seating() else {
            panic!("it is a seating")
        };
        assert!(
            Agent::ALL.iter().zip(hosts).all(
                |(agent, host)| calendar[agent] != host || harness.agents.host(*agent) != host
            )
        );
        assert_ne!(calendar[&Agent::Audit], calendar[&Agent::SecondaryAudit]);
    }
    let roster = harness.agents.roster();
    assert!(
        down.iter().all(|&key| !roster.has(key))
            && harness.keys[8..].iter().any(|&key| roster.has(key))
    );
}

#[test]
fn nobody_probes_themselves_or_swaps_a_pledged_secret() {
    let mut harness = Harness::new(6, 4, 3);
    harness.turn_cycle();
    let (member, period) = (harness.keys[0], harness.seconds / 86_400);
    let own = Deed::Probes { cycle: 1, period, probes: vec![(member, None)], linked: Vec::new() };
    assert_eq!(harness.apply_record(&harness.sign(member, own)), Err(Refusal::NotGiven));

    let (secret, pledge) = (Hash([1; 32]), Hash(blake3::derive_key("coopmint pledge", &[1; 32])));
    harness
        .apply_record(&harness.sign(member, Deed::Lot { cycle: 1, secret: None, pledge }))
        .unwrap();
    harness.turn_cycle();
    let lot = |secret| Deed::Lot { cycle: 2, secret: Some(secret), pledge };
    assert_eq!(
        harness.apply_record(&harness.sign(member, lot(Hash([2; 32])))),
        Err(Refusal::WrongSecret)
    );
    let mut without = harness.clone();
    harness.apply_record(&harness.sign(member, lot(secret))).unwrap();
    let seeds = [&mut harness, &mut without].map(|harness| {
        harness.turn_cycle();
        serde_json::from_str::<serde_json::Value>(&harness.agents.encode()).unwrap()["configuration"]["seed"].clone()
    });
    assert_ne!(seeds[0], seeds[1]);
}

#[test]
fn a_record_cannot_be_replayed_reworded_or_taken_to_another_chain() {
    let mut harness = Harness::new(6, 4, 4);
    harness.turn_cycle();
    let vote =
        harness.sign(harness.keys[5], Deed::Vote { motion: Motion::FreeQuota(9), approve: true });
    let text = String::from_utf8(vote.clone()).unwrap();
    assert_eq!(
        harness.apply_record(text.replace("true", "false").as_bytes()),
        Err(SignedError::Signature.into())
    );
    assert_eq!(
        harness.apply_record(text.replace(",\"format", ", \"format").as_bytes()),
        Err(SignedError::Encoding.into())
    );
    assert_eq!(Harness::new(6, 5, 4).apply_record(&vote), Err(SignedError::Signature.into()));
    harness.apply_record(&vote).unwrap();
    assert_eq!(harness.apply_record(&vote), Err(Refusal::StaleVote));
    harness.turn_cycle();
    assert_eq!(harness.apply_record(&vote), Err(Refusal::WrongTime));
}

#[test]
fn a_state_that_is_read_back_goes_on_as_the_one_that_was_written() {
    let mut harness = Harness::new(30, 5, 5);
    harness.turn_cycle();
    harness.probe(&[]);
    harness.pass_day(120);
    harness.declare_dividend().unwrap();
    harness
        .apply_record(&harness.sign(
            harness.keys[9],
            Deed::Vote { motion: Motion::Ban(harness.keys[1]), approve: true },
        ))
        .unwrap();
    let read = Agents::load(&harness.chain, Some(&harness.agents.encode())).unwrap();
    let mut twin = harness.clone();
    twin.agents = read.unwrap();
    harness.turn_cycle();
    twin.turn_cycle();
    assert_eq!(harness.agents.encode(), twin.agents.encode());
}
