//! A lying mint is caught, is no longer followed, and leaves evidence that anyone can check.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bitcoin::consensus::encode::{deserialize_hex, serialize};
use bitcoin::{Block, Transaction};
use coopmint_devnet::{Coin, NodeProcess, Wallet};
use coopmint_protocol::{Event, Height, SigningKey};
use coopmint_relay::link::Message;
use serde_json::{Value, json};

use crate::liar::History;
use crate::network::*;

/// An honest mint with two coins to spend, and a copy of its history to lie with.
struct Fixture {
    mint: NodeProcess,
    network: Network,
    coins: Vec<Coin>,
    open: Height,
}

impl Fixture {
    fn new() -> Fixture {
        let network = Network::new();
        let mint = network.mint();
        let coins = coins(&mint, 2);
        let open = Height(status(&mint)["height"].as_u64().unwrap() as u32 + 1);
        Fixture { mint, network, coins, open }
    }

    fn history(&self, name: &str) -> History {
        History::copy(self.mint.data_dir(), &self.network.dir(name))
    }

    fn relay_of(&self, liar: SocketAddr) -> NodeProcess {
        self.network.node("relay", &[&format!("--upstream={liar}")])
    }

    /// Has a relay follow `lie`, whose last entry is false. Returns the evidence that it leaves.
    fn catch(&self, lie: History, kind: &str) -> PathBuf {
        let honest_size = lie.size().0 - 1;
        let relay = self.relay_of(lie.serve(|_| Vec::new()));
        let evidence = evidence(&relay, 0, kind);
        assert_eq!(
            status(&relay)["log_size"],
            honest_size,
            "all before the lie is kept, and no more"
        );
        evidence
    }
}

/// Waits for the relay to give up its upstream of `rank`, and returns the one evidence file.
fn evidence(relay: &NodeProcess, rank: usize, kind: &str) -> PathBuf {
    let cause = upstream_is(relay, rank, "banned");
    let files: Vec<_> =
        fs::read_dir(relay.data_dir().join("evidence")).unwrap().flatten().collect();
    let [file] = &files[..] else { panic!("{files:?}") };
    assert!(file.file_name().to_str().unwrap().starts_with(kind), "{cause}");
    assert!(cause.contains(text(&file.path())), "{cause}");
    file.path()
}

/// Verifies a copy of `evidence`, changed by `edit` and away from any ledger.
fn verify_copy(
    evidence: &Path,
    flags: &[&str],
    edit: impl FnOnce(&mut Value),
) -> Result<String, String> {
    let mut fields = serde_json::from_slice(&fs::read(evidence).unwrap()).unwrap();
    edit(&mut fields);
    let copy = tempfile::NamedTempFile::new().unwrap();
    fs::write(&copy, fields.to_string()).unwrap();
    coopmint(&[&["verify", text(copy.path())], flags].concat())
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in: {text}");
}

#[test]
fn an_accepted_payment_with_a_bad_signature_is_proved_against_any_honest_ledger() {
    let fixture = Fixture::new();
    let (mut lie, mut theft) = (fixture.history("lie"), payment(&fixture.coins[0]));
    theft.output[0].script_pubkey = SigningKey::generate().public().script();
    lie.accept(&theft, fixture.open);
    let evidence = fixture.catch(lie, "invalid-entry");

    assert_has(&coopmint(&["verify", text(&evidence)]).unwrap(), "rejected as script");
    let ledger = ["--data-dir", text(fixture.mint.data_dir())];
    assert_has(&verify_copy(&evidence, &ledger, |_| ()).unwrap(), "The evidence holds");
    assert_has(&verify_copy(&evidence, &[], |_| ()).unwrap_err(), "give --data-dir");
    let swapped = verify_copy(&evidence, &ledger, |file| file["entries"][0]["body"] = json!("00"));
    assert_has(&swapped.unwrap_err(), "not those under its checkpoint");
    let other = SigningKey::generate().public().to_string();
    assert_has(
        &coopmint(&["verify", text(&evidence), "--mint-key", &other]).unwrap_err(),
        "not a mint",
    );
}

#[test]
fn a_double_spend_is_refused_from_upstream() {
    let fixture = Fixture::new();
    let mut lie = fixture.history("lie");
    lie.accept(&payment(&fixture.coins[0]), fixture.open);
    lie.accept(&payment(&fixture.coins[0]), fixture.open);
    let evidence = fixture.catch(lie, "invalid-entry");
    assert_has(&coopmint(&["verify", text(&evidence)]).unwrap(), "missing-or-spent");
}

#[test]
fn one_outpoint_twice_is_refused_from_upstream_and_proved_offline() {
    let fixture = Fixture::new();
    let (mut lie, coin) = (fixture.history("lie"), &fixture.coins[0]);
    let doubled = coin.key.output(coin.output.value * 2 - Coin::FEE);
    lie.accept(&coopmint_devnet::spend(&[coin.clone(), coin.clone()], vec![doubled]), fixture.open);
    let said = verify_copy(&fixture.catch(lie, "invalid-entry"), &[], |_| ()).unwrap();
    assert_has(&said, "checked offline");
    assert_has(&said, "duplicate-input");
}

#[test]
fn a_block_that_leaves_out_an_accepted_payment_has_a_wrong_hash() {
    let fixture = Fixture::new();
    let mut lie = fixture.history("lie");
    let hash = Wallet::new(fixture.mint.http()).generate(1).unwrap()[0];
    let empty = fixture.mint.http().call("getblock", json!([hash, 0])).unwrap();
    let empty: Block = deserialize_hex(empty.as_str().unwrap()).unwrap();
    lie.accept(&payment(&fixture.coins[0]), fixture.open);
    lie.push(
        Event::Seal { hash, height: fixture.open },
        &serialize(&(empty.header, &empty.txdata[0])),
    );
    let evidence = fixture.catch(lie, "wrong-block");

    assert_has(&coopmint(&["verify", text(&evidence)]).unwrap(), "wrong block hash");
    // In the honest mint's own history that very seal is right, so its ledger cannot judge.
    let elsewhere =
        coopmint(&["verify", text(&evidence), "--data-dir", text(fixture.mint.data_dir())]);
    assert_has(&elsewhere.unwrap_err(), "another history");
}

#[test]
fn a_receipt_that_the_ledger_does_not_honour_is_never_passed_on() {
    let fixture = Fixture::new();
    let [ours, other]: [Transaction; 2] = [0, 0].map(|coin| payment(&fixture.coins[coin]));
    let (mut promised, open, bytes) = (fixture.history("promised"), fixture.open, serialize(&ours));
    let liar = fixture.history("ledger").serve(move |ledger| {
        let (receipt, entry) = (promised.accept(&ours, open), ledger.accept(&other, open));
        let (activity, runs) = (ledger.activity().into(), vec![promised.receipts(receipt)]);
        vec![Message::Answer { activity, runs }, ledger.feed(entry.start)]
    });
    let mut relay = fixture.relay_of(liar);
    let (mut sender, mut receiver) = relay.client().unwrap().split();
    sender.submit(&bytes).and(sender.flush()).unwrap();
    let evidence = evidence(&relay, 0, "broken-receipt");
    relay.stop().unwrap();
    assert!(receiver.receive().is_err());

    assert_has(&verify_copy(&evidence, &[], |_| ()).unwrap(), "breaks its receipt");
    let honest = verify_copy(&evidence, &[], |file| file["promised"] = file["ledger"].clone());
    assert_has(&honest.unwrap_err(), "the receipts agree");
}

/// Two real mints with one key. The relay follows the first, and its backup is the second.
fn two_histories(first_entries: usize, second_entries: usize) {
    let fixture = Fixture::new();
    let (network, twin_dir) = (&fixture.network, fixture.network.dir("twin"));
    coopmint(&["backup", text(&twin_dir), "--data-dir", text(fixture.mint.data_dir())]).unwrap();
    fs::remove_file(twin_dir.join("backup.txt")).unwrap();
    let twin = network.node("twin", &[]);
    fixture.coins[..first_entries].iter().for_each(|coin| drop(pay(&fixture.mint, &payment(coin))));
    fixture.coins[..second_entries].iter().for_each(|coin| drop(pay(&twin, &payment(coin))));

    let relay = network.relay("relay", &[&fixture.mint, &twin]);
    let evidence = evidence(&relay, 1, "conflicting-checkpoints");
    upstream_is(&relay, 0, "primary");
    assert_has(&verify_copy(&evidence, &[], |_| ()).unwrap(), "signed two histories");
    let framed = verify_copy(&evidence, &[], |file| file["prefix_root"] = json!("11".repeat(32)));
    assert_has(&framed.unwrap_err(), "its proof fails");
    let same = verify_copy(&evidence, &[], |file| {
        (file["shorter"], file["prefix_root"]) =
            (file["longer"].clone(), file["longer"]["root"].clone());
        file["proof"] = json!([]);
    });
    assert_has(&same.unwrap_err(), "the checkpoints agree");
}

#[test]
fn a_backup_on_a_shorter_history_shows_conflicting_checkpoints() {
    two_histories(2, 1);
}

#[test]
fn a_backup_on_a_longer_history_shows_conflicting_checkpoints() {
    two_histories(1, 2);
}
