//! Policy by stake, from the command line.

use bitcoin::consensus::serialize;
use coopmint_devnet::{Key, Kind, spend};
use coopmint_protocol::{Level, Reason};
use serde_json::json;

use crate::public::{RELAY, brisk, reason};
use crate::rig::Network;

#[test]
fn a_majority_of_the_stake_sets_the_quota_the_officers_and_the_shares() {
    let mut layout = brisk(4);
    layout.stakes = [40, 10, 25, 25].map(|coins| coins * 1_0000_0000).into();
    let mut network = Network::start(&layout);
    let coins = network.coins(2);
    let free = |at: usize| serialize(&spend(&coins[at..=at], vec![coins[at].output.clone()]));
    let vote = |at, words: &[&str]| network.command(at, &[&["vote"], words].concat());
    network.pay(RELAY, &[free(0)]);

    assert!(vote(RELAY, &["free-quota", "0"]).unwrap_err().contains("has no stake"));
    assert!(vote(0, &["shares", "50", "50", "1", "0"]).unwrap_err().contains("add up to 100"));
    assert!(vote(0, &["free-quota", "101"]).unwrap_err().contains("from 0 to 100"));
    assert!(vote(0, &["quota"]).unwrap_err().contains("is no motion"));
    let said = vote(0, &["free-quota", "0%"]).unwrap();
    let id = &said["Motion ".len()..][..64];
    network.mint();
    assert!(vote(1, &[id]).unwrap().contains("5000000000 are for it"), "a half is no majority");
    assert!(vote(3, &["free-quota", "0", "--against"]).unwrap().contains("2500000000 against"));
    assert!(vote(2, &["free-quota", "0"]).unwrap().contains("has carried"));
    let receipt = network.client(RELAY, Level::Final).submit(&free(1)).unwrap();
    assert_eq!(reason(&receipt), Some(Reason::FreeQuota));

    let charities = [(); 2].map(|()| Key::random(Kind::P2wpkh));
    let grant =
        ["grant", &format!("{}:3", charities[0].address()), &charities[1].address().to_string()]
            .map(String::from);
    let grant = || network.command(RELAY, &grant.each_ref().map(String::as_str));
    assert!(grant().unwrap_err().contains("no officer"));
    for at in [0, 2] {
        vote(at, &["officers", &network.name(RELAY)]).unwrap();
        vote(at, &["shares", "0", "0", "20", "80"]).unwrap();
    }
    network.mint();
    grant().unwrap();
    network.fill_treasury(100);
    let account =
        network.api_once("dividends", |it| !it["dividends"][0].is_null())["dividends"][0].clone();
    let dividend = network.transaction(&account["txids"][0]);
    let paid = charities.map(|key| {
        dividend
            .output
            .iter()
            .find(|output| output.script_pubkey == key.script())
            .unwrap()
            .value
            .to_sat()
    });
    assert_eq!((json!(paid[0] + paid[1]), paid[0] / 3), (account["grants_sat"].clone(), paid[1]));
    assert_eq!((paid[0] + paid[1] + 1000) / (account["pot_sat"].as_u64().unwrap() / 100), 80);
    network.stop_and_verify();
}
