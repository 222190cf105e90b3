//! A roster that has ended certifies nothing more, for a wallet or for a node.

use std::fs;

use bitcoin::consensus::serialize;
use bitcoin::{Amount, OutPoint, TxOut};
use coopmint_backbone::mesh::Gossip;
use coopmint_devnet::{Coin, Key, Kind, Layout, spend};
use coopmint_engine::offer_script;
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Epoch, Height, Level, LogIndex, Member, Receipt, Timestamp};
use serde_json::json;

use crate::liar::{Conduct, History, Liar, certificate, precommit};
use crate::rig::{Network, coopmint, payment, payments, wait_for};

const FOUNDER: usize = 0;
const NEWCOMER: usize = 1;
const FAR_AHEAD: u64 = 1_000_000_000;

/// What a sole founder can sign at any time, as the whole of the first roster.
fn by_the_founder(network: &Network, decision: Decision) -> Certificate {
    let decision = Decision { roster: 0, ..decision };
    certificate(&decision, [(FOUNDER, precommit(network, FOUNDER, &decision))])
}

#[test]
fn a_wallet_refuses_a_receipt_that_a_founder_certifies_after_its_roster_has_ended() {
    let network = Network::plan(&Layout::new(1, 1));
    let (founder, path) = (&network.hosts()[FOUNDER], |name| network.dir.path().join(name));
    let (epoch, mint, since) = (Epoch(0), founder.key, Timestamp::now());
    let term = Term { epoch, mint, deputy: mint, run: 0, opened_by: 1, since };
    let mut history =
        History::open(&path("ledger"), founder.secret().unwrap(), (network.chain().id(), epoch));
    let key = Key::random(Kind::P2wpkh);
    let coin = Coin { outpoint: OutPoint::null(), output: key.output(Amount::ONE_BTC), key };
    let [in_office, afterwards] = [(); 2].map(|()| {
        history.accept(&payment(&coin), (Height(1), since)).receipts().unwrap().remove(0)
    });
    let decision = |number, receipt: &Receipt| {
        let checkpoint = Some(receipt.checkpoint);
        Decision { number, roster: 0, checkpoint, term, next_roster: None }
    };

    // Its third decision leaves it a quarter of the stake.
    let seats = [(FOUNDER, 1), (NEWCOMER, 3)];
    let members = seats.map(|(at, stake)| Member { key: network.hosts()[at].key, stake });
    let next_roster = Some(members.to_vec().try_into().unwrap());
    let change = by_the_founder(&network, Decision { next_roster, ..decision(3, &in_office) });
    fs::write(path("rosters.json"), json!({ "format": 1, "changes": [change] }).to_string())
        .unwrap();

    let verify = |number, receipt: &Receipt| {
        let mut receipt = receipt.clone();
        receipt.certificate = by_the_founder(&network, decision(number, &receipt)).encode();
        receipt.level = Level::Final;
        fs::write(path("receipt.json"), receipt.to_json()).unwrap();
        let files = [path("receipt.json"), network.chain_file(), path("rosters.json")];
        let [receipt, chain, rosters] = files.each_ref().map(|file| file.to_str().unwrap());
        coopmint(["verify", receipt, "--chain", chain, "--rosters", rosters])
    };
    // A later decision, and an entry past its roster's last under an earlier decision's number.
    for (number, receipt) in [(FAR_AHEAD, &afterwards), (4, &in_office), (2, &afterwards)] {
        let refusal = verify(number, receipt).unwrap_err();
        assert!(refusal.contains("did not make that decision"), "{refusal}");
    }
    let said = verify(2, &in_office).unwrap();
    assert!(said.contains("valid and final") && said.contains("a roster that has ended"), "{said}");
}

#[test]
fn a_node_takes_no_decision_from_a_founder_whose_roster_has_ended() {
    let mut layout = Layout::new(1, 1);
    (layout.stakes, layout.backbone.cycle_seconds) = (vec![Amount::from_int_btc(5).to_sat()], 1);
    let mut network = Network::start(&layout);
    let coins = network.coins(3);
    let script_pubkey = offer_script(network.hosts()[NEWCOMER].key);
    let staked = coins[0].key.output(coins[0].output.value - Coin::FEE);
    let offer = spend(&coins[..1], vec![staked, TxOut { value: Amount::ZERO, script_pubkey }]);
    network.pay(FOUNDER, &[serialize(&offer)]);
    wait_for("the founder to be down to under a third of the stake", || {
        let roster = network.client(NEWCOMER, Level::Final).trust().rosters().last()?.clone();
        roster.is_quorum(|key| key == network.hosts()[NEWCOMER].key).then_some(())
    });
    network.move_mint(NEWCOMER);

    let liar = Liar::stand_in(&mut network, FOUNDER, Conduct::IDLE);
    let mut checkpoint = liar.last.checkpoint;
    checkpoint.iter_mut().for_each(|it| it.size = LogIndex(FAR_AHEAD));
    let decision =
        Decision { number: FAR_AHEAD, checkpoint, next_roster: None, ..liar.last.clone() };
    liar.say(&[NEWCOMER], &[Gossip::Certificates(vec![by_the_founder(&network, decision)])]);
    liar.await_heartbeats(NEWCOMER, 4);
    assert!(network.figure(NEWCOMER, "decision") < FAR_AHEAD, "it has taken the decision");

    let all = payments(&coins[1..]);
    network.pay(NEWCOMER, &all[..1]);
    network.restart(&[NEWCOMER]);
    network.pay(NEWCOMER, &all[1..]);
}
