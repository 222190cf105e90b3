//! What the agents refuse, or catch.

use std::fs;

use bitcoin::consensus::serialize;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, Witness, absolute};
use coopmint_devnet::{Coin, Key, Kind, Layout, spend};
use coopmint_engine::agents::{Agent, Deed, Motion};
use coopmint_engine::{Evidence, offer_script, treasury_witness_script};
use coopmint_log::{ConsistencyProof, TreeHead};
use coopmint_protocol::{
    Checkpoint, Epoch, Hash, Height, Level, LogIndex, Member, Reason, SigningKey, Timestamp,
};
use serde_json::json;

use crate::public::{RELAY, brisk, offer, reason};
use crate::rig::{Network, chain, wait_for};

/// A network whose first cycle has begun and been audited, and will not end during a test.
fn settled() -> Network {
    let mut layout = Layout::new(4, 1);
    (layout.backbone.audit_seconds, layout.backbone.dividend_seconds) = (3, u32::MAX);
    (layout.backbone.cycle_seconds, layout.backbone.term_seconds) = (u32::MAX, u32::MAX);
    let network = Network::start(&layout);
    network.api_once("audits", |audits| {
        audits.as_array().unwrap().iter().any(|each| each["passed"] == true)
    });
    network
}

/// The anyone-can-spend script is met, so only the ledger's own rule stands in the way.
fn theft(coin: OutPoint, script_pubkey: bitcoin::ScriptBuf) -> Transaction {
    let input = TxIn {
        previous_output: coin,
        witness: Witness::from_slice(&[treasury_witness_script()]),
        ..TxIn::default()
    };
    let output = vec![TxOut { value: Amount::ONE_SAT, script_pubkey }];
    Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input],
        output,
    }
}

#[test]
fn neither_a_thief_nor_a_host_can_take_what_is_not_theirs() {
    let network = settled();
    network.fill_treasury(100);
    let paid = network
        .api_once("dividends", |it| !it["dividends"][0].is_null() && it["unpaid"] == json!([]));
    let dividend = network.transaction(&paid["dividends"][0]["txids"][0]);
    network.fill_treasury(1);
    network.mint();
    let block = network
        .http(RELAY)
        .call("getblock", json!([network.http(RELAY).call("getblockhash", json!([2])).unwrap()]));
    let matured =
        OutPoint::new(serde_json::from_value(block.unwrap()["tx"][0].clone()).unwrap(), 0);
    let kept = OutPoint::new(dividend.compute_txid(), dividend.output.len() as u32 - 1);

    let host = network.host_of("reward");
    let thefts = [matured, kept].map(|coin| theft(coin, network.hosts()[host].key.script()));
    let overpaid =
        Deed::Dividend { period: 0, height: Height(2), txids: vec![thefts[0].compute_txid()] };
    assert_eq!(
        network.refusal(host, overpaid.clone()),
        "its transactions are not the ones that the ledger calls for"
    );
    assert_eq!(
        network.refusal((host + 1) % 4, overpaid),
        "its signer does not host the reward agent"
    );
    let again =
        Deed::Dividend { period: 0, height: Height(1), txids: vec![dividend.compute_txid()] };
    network.refusal(host, again);
    for at in [RELAY, network.mint()] {
        let receipts = network
            .client(at, Level::Final)
            .submit_all(&thefts.iter().map(serialize).collect::<Vec<_>>());
        assert_eq!(
            receipts.unwrap().iter().map(reason).collect::<Vec<_>>(),
            [Some(Reason::Treasury); 2]
        );
    }
    assert_eq!(network.api("dividends")["dividends"].as_array().unwrap().len(), 1);

    let host = network.host_of("configuration");
    let honest = network.chain().founding_roster().unwrap();
    let friend = Member { key: network.hosts()[RELAY].key, stake: 1 };
    let packed = [honest.members(), &[friend]].concat().try_into().unwrap();
    let calendar = Agent::ALL.map(|agent| (agent, network.hosts()[host].key));
    let seat = |roster| Deed::Seat { cycle: 2, roster, calendar: calendar.into() };
    assert_eq!(
        network.refusal(host, seat(packed)),
        "its roster is not the one that stakes and probes call for"
    );
    assert_eq!(
        network.refusal(host, seat(honest)),
        "its calendar is not the one that the seed draws"
    );
    assert_eq!(network.refusal(host, Deed::Close { period: 0 }), "the cycle is not due to close");
    assert_eq!(network.api("roster")["number"], 0);

    let vote = |_| {
        network.sign(
            &SigningKey::generate(),
            Deed::Vote { motion: Motion::FreeQuota(100), approve: true },
        )
    };
    let receipts = network
        .client(RELAY, Level::Final)
        .submit_all(&(0..1000).map(vote).collect::<Vec<_>>())
        .unwrap();
    assert!(receipts.iter().all(|receipt| reason(receipt) == Some(Reason::Refused)));
    let votes = network.api("votes");
    assert_eq!((&votes["open"], &votes["policy"]["free_percent"]), (&json!([]), &json!(5)));
}

/// Two checkpoints of one size under the name of `accused`, signed by `signer`.
fn equivocation(
    network: &Network,
    accused: usize,
    signer: &SigningKey,
    epochs: [u32; 2],
) -> Evidence {
    let [one, other] = [0, 1].map(|side| {
        let head = TreeHead { size: LogIndex(7), root: Hash([side as u8; 32]) };
        Checkpoint {
            signer: network.hosts()[accused].key,
            ..Checkpoint::sign(signer, network.chain().id(), Epoch(epochs[side]), head)
        }
    });
    Evidence::of_conflict(one, other, other.root, ConsistencyProof(Vec::new()))
}

#[test]
fn a_forged_accusation_is_refused_and_a_true_one_gives_the_seat_to_a_standby() {
    let mut layout = brisk(4);
    layout.backbone.super_peers = 4;
    let mut network = Network::start(&layout);
    let (accused, standby) = (network.mint(), network.add_relay().unwrap());
    network.launch([standby]).unwrap();
    network.pay(RELAY, &[offer(&network.coins(1)[0], network.hosts()[standby].key).0]);
    let (file, secret) =
        (network.dir.path().join("evidence.json"), network.hosts()[accused].secret().unwrap());
    let report = |network: &Network, evidence: Evidence| {
        fs::write(&file, evidence.to_json()).unwrap();
        network.command(RELAY, &["report", file.to_str().unwrap()])
    };

    let forged = equivocation(&network, accused, &SigningKey::generate(), [0, 0]);
    assert!(report(&network, forged.clone()).unwrap_err().contains("signature is invalid"));
    network.refusal(RELAY, Deed::Report { evidence: forged.into() });
    assert!(
        report(&network, equivocation(&network, accused, &secret, [0, 1]))
            .unwrap_err()
            .contains("between two epochs")
    );
    let (key, liar) = (secret.public(), network.founders_but(accused)[0]);
    let lone_word = network
        .sign(&network.hosts()[liar].secret().unwrap(), Deed::Witness { key, epoch: Epoch(0) });
    assert_eq!(reason(&network.client(RELAY, Level::Final).submit(&lone_word).unwrap()), None);
    wait_for("the audit agent to try a ban without a finding", || {
        network
            .refusal(network.host_of("audit"), Deed::Ban { key })
            .contains("no finding")
            .then_some(())
    });
    assert_eq!(network.api("bans"), json!([]));

    network.api_once(&format!("stakes?key={}", network.name(standby)), |stakes| {
        stakes["nodes"][0]["score"].as_u64() > Some(100)
    });
    report(&network, equivocation(&network, accused, &secret, [0, 0])).unwrap();
    let bans = network.api_once("bans", |bans| *bans != json!([]));
    assert!(
        bans[0]["key"] == network.name(accused)
            && bans[0]["cause"].as_str().unwrap().contains("two histories")
    );
    let has = |roster: &serde_json::Value, at| {
        roster["members"].as_array().unwrap().iter().any(|member| member["key"] == network.name(at))
    };
    network.api_once("roster", |roster| has(roster, standby) && !has(roster, accused));
    network.hosts_mut()[accused].kill();
    assert_ne!(network.mint(), accused);
    network.stop_and_verify();
}

#[test]
fn a_coin_counts_once_and_only_for_its_owner() {
    let network = Network::start(&brisk(3));
    let (coins, keys) = (network.coins(3), [0, 1, 2].map(|at| network.hosts()[at].key));
    let founding = network.stake_of(0);
    let (first, staked) = offer(&coins[0], keys[0]);
    let (second, staked) = offer(&staked, keys[1]);
    let naming = |key| TxOut { value: Amount::ZERO, script_pubkey: offer_script(key) };
    let whole = coins[1].output.value - Coin::FEE;
    let two_names =
        spend(&coins[1..2], vec![coins[1].key.output(whole), naming(keys[2]), naming(keys[0])]);
    let anothers = spend(&coins[2..], vec![Key::random(Kind::P2tr).output(whole), naming(keys[0])]);
    network.pay(RELAY, &[first, second, serialize(&two_names), serialize(&anothers)]);
    let again = network.client(RELAY, Level::Final).submit(&offer(&coins[0], keys[2]).0).unwrap();
    assert_eq!(reason(&again), Some(Reason::MissingOrSpent));
    network.sit_out_a_cycle();
    let offered = |at| network.stake_of(at) - founding;
    assert_eq!([0, 1, 2].map(offered), [0, staked.output.value.to_sat(), whole.to_sat()]);

    network.pay(RELAY, &chain(staked, 1));
    network.sit_out_a_cycle();
    assert_eq!(offered(1), 0, "a stake ends with its coin");
}

#[test]
fn a_node_that_has_dropped_its_chain_or_is_offline_earns_nothing_and_is_not_banned() {
    let mut layout = brisk(4);
    (layout.backbone.term_seconds, layout.backbone.super_peers) = (u32::MAX, 4);
    let mut network = Network::plan(&layout);
    network.start().unwrap();
    let (dropper, absentee) = (network.add_relay().unwrap(), network.add_relay().unwrap());
    network.hosts_mut()[dropper].flags =
        ["--prune=0", "--snapshot-after=1", "--segment-size=4KiB"].map(String::from).into();
    network.launch([dropper]).unwrap();
    let (mut coins, start) = (network.coins(4), Timestamp::now().seconds());
    network.pay(RELAY, &chain(coins.pop().unwrap(), 600));
    let offers = [RELAY, dropper, absentee]
        .into_iter()
        .zip(&coins)
        .map(|(at, coin)| offer(coin, network.hosts()[at].key).0);
    network.pay(RELAY, &offers.collect::<Vec<_>>());
    network.fill_treasury(99);

    wait_for("the dropper to prune, which takes two epochs' snapshots", || {
        let _a_busy_mint_may_stay = network.http(network.mint()).call("handover", json!([]));
        let page = network.http(dropper).get("/api/log?from=200&limit=1").unwrap();
        page["entries"][0]["body"].is_null().then_some(())
    });

    let audit = |at| network.api(&format!("audits?key={}", network.name(at)))[0].clone();
    wait_for("the auditors' verdicts", || {
        let verdicts = [RELAY, dropper, absentee].map(|at| audit(at)["failure"].clone());
        let expected =
            [json!(null), json!("it lacks bytes of the chain"), json!("it cannot be reached")];
        (verdicts == expected && audit(RELAY)["time"].as_u64() > Some(start.into())).then_some(())
    });
    wait_for("a dividend that pays the honest relay alone", || {
        let before = network.api("dividends")["dividends"][0].clone();
        network.fill_treasury(1);
        let paid = network.api_once("dividends", |now| now["dividends"][0] != before);
        let dividend = network.transaction(&paid["dividends"][0]["txids"][0]);
        let is_paid = |at: usize| {
            dividend
                .output
                .iter()
                .any(|output| output.script_pubkey == network.hosts()[at].key.script())
        };
        assert!(!is_paid(absentee));
        (is_paid(RELAY) && !is_paid(dropper)).then_some(())
    });
    assert_eq!(network.api("bans"), json!([]));
}
