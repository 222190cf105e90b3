//! A lying mint gets nothing false made final and is replaced. An honest one cannot be framed.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use coopmint_devnet::{Coin, Layout};
use coopmint_engine::{CLOCK_TOLERANCE, Evidence};
use coopmint_protocol::{Event, Level, Reason, Receipt, Timestamp};
use serde_json::json;

use crate::liar::{Conduct, Liar};
use crate::rig::{Network, coopmint, payment, payments, wait_for};

const RELAY: usize = 4;

/// A network whose mint is a liar, which has so far told the truth and been believed.
struct Setup {
    liar: Liar,
    network: Network,
    coins: Vec<Coin>,
    /// What the liar has had made final. It spends the first coin.
    truth: Transaction,
}

impl Setup {
    fn new() -> Setup {
        Setup::with_flags(&[])
    }

    fn with_flags(flags: &[&str]) -> Setup {
        let mut layout = Layout::new(4, 1);
        layout.flags = flags.iter().map(|&flag| flag.into()).collect();
        let mut network = Network::start(&layout);
        let coins = network.coins(2);
        let (liar, truth) = (Liar::usurp(&mut network, Conduct::MINT), payment(&coins[0]));
        liar.accept_for_all(&truth, Timestamp::now());
        let setup = Setup { liar, network, coins, truth };
        for at in setup.honest() {
            let receipt = wait_for("the truth to be final", || setup.receipt(at, &setup.truth));
            assert_eq!(receipt.entry.epoch, setup.liar.term.epoch);
        }
        setup
    }

    fn honest(&self) -> impl Iterator<Item = usize> {
        self.liar.peers.iter().copied().chain([RELAY])
    }

    fn receipt(&self, at: usize, payment: &Transaction) -> Option<Receipt> {
        self.network.receipt(at, payment)
    }

    /// Waits until all follow another mint. The liar is still up, and still proposing.
    fn await_replacement(&self) {
        let mint = self.network.mint();
        assert_ne!(mint, self.liar.at);
        assert!(self.network.status(mint)["epoch"].as_u64() > Some(self.liar.term.epoch.0.into()));
    }

    /// How many super peers have logged `words`.
    fn saying(&self, words: &str) -> usize {
        let log = |&at: &usize| fs::read_to_string(self.network.hosts()[at].log()).unwrap();
        self.liar.peers.iter().map(log).filter(|log| log.contains(words)).count()
    }

    /// Submits rival payments, and returns for each whether its final answer accepts it.
    fn verdicts(&self, rivals: &[Transaction]) -> Vec<bool> {
        let rivals: Vec<_> = rivals.iter().map(serialize).collect();
        let receipts = self.network.client(RELAY, Level::Final).submit_all(&rivals).unwrap();
        receipts.iter().map(|each| matches!(each.entry.event, Event::Accepted { .. })).collect()
    }

    fn evidence(&self) -> Vec<PathBuf> {
        self.honest().flat_map(|at| self.network.evidence(at)).collect()
    }

    /// Stops the network, and requires evidence, all of which holds against the liar.
    fn convict(mut self, words: &str) {
        self.network.stop_and_verify();
        let (files, chain) = (self.evidence(), self.network.chain_file());
        let verify = |file: &PathBuf| {
            coopmint(["verify".as_ref(), file.as_os_str(), "--chain".as_ref(), chain.as_os_str()])
        };
        let said: Vec<_> = files.iter().map(verify).collect::<Result<_, _>>().unwrap();
        let signer = format!("signed by {}", self.network.name(self.liar.at));
        assert!(said.iter().all(|said| said.contains("The evidence holds")), "{said:?}");
        assert!(said.iter().all(|said| said.contains(&signer)), "{said:?}");
        assert!(said.iter().any(|said| said.contains(words)), "{said:?}");
    }
}

/// Shows each super peer the one of several spends of a coin that `shown` names.
fn equivocation(shown: [usize; 3]) {
    let setup = Setup::new();
    let rivals = [(); 3].map(|()| payment(&setup.coins[1]));
    let peers = setup.liar.peers.iter().copied();
    setup.liar.accept(peers.zip(shown.map(|rival| &rivals[rival])), Timestamp::now());
    setup.await_replacement();

    let verdicts = setup.verdicts(&rivals);
    assert_eq!(verdicts.iter().filter(|&&is_accepted| is_accepted).count(), 1);
    setup.network.mint();
    for at in setup.honest() {
        let finals = rivals.each_ref().map(|rival| setup.receipt(at, rival).is_some());
        assert_eq!(finals[..], verdicts);
    }
    setup.convict("signed two histories");
}

#[test]
fn a_mint_that_shows_each_super_peer_another_history_is_convicted_and_replaced() {
    equivocation([0, 1, 2]);
}

#[test]
fn so_is_one_whose_own_vote_gives_one_history_a_quorum() {
    equivocation([0, 1, 1]);
}

#[test]
fn a_mint_that_accepts_a_double_spend_is_convicted_and_replaced() {
    let setup = Setup::new();
    let again = payment(&setup.coins[0]);
    setup.liar.accept_for_all(&again, Timestamp::now());
    setup.await_replacement();
    assert!(setup.honest().all(|at| setup.receipt(at, &again).is_none()));
    assert_eq!(setup.verdicts(&[again, setup.truth.clone()]), [false, true]);
    setup.convict("missing-or-spent");
}

#[test]
fn a_double_spend_that_one_super_peer_alone_is_shown_convicts_the_mint_with_all() {
    let setup = Setup::new();
    let (again, sound) = (payment(&setup.coins[0]), payment(&setup.coins[1]));
    let (witness, others) = setup.liar.peers.split_first().unwrap();
    setup.liar.accept([(*witness, &again)], Timestamp::now());
    wait_for("the one to see it", || setup.evidence().pop());
    setup.liar.accept(others.iter().map(|&peer| (peer, &sound)), Timestamp::now());
    setup.await_replacement();
    assert_eq!(setup.verdicts(&[again, sound]), [false, true]);
    setup.convict("missing-or-spent");
}

/// Has the liar accept a payment with a time to come, at the moment that `stage` chooses.
fn predate(stage: impl FnOnce(&mut Network, &Liar, &dyn Fn())) -> Setup {
    let mut setup = Setup::new();
    let (early, ahead) = (payment(&setup.coins[1]), CLOCK_TOLERANCE + Duration::from_secs(600));
    let time = Timestamp(Timestamp::now().0 + ahead.as_micros() as u64);
    stage(&mut setup.network, &setup.liar, &|| setup.liar.accept_for_all(&early, time));
    setup.await_replacement();
    let receipt = wait_for("the payment to be salvaged", || setup.receipt(RELAY, &early));
    assert!(receipt.entry.epoch > setup.liar.term.epoch && receipt.entry.time <= Timestamp::now());
    setup.network.stop_and_verify();
    setup
}

#[test]
fn an_entry_from_the_future_never_becomes_final_and_its_mint_is_replaced() {
    let setup = predate(|_, _, lie| lie());
    assert!(setup.saying("an entry's time is far") >= 2);
}

#[test]
fn nor_does_it_if_the_super_peers_restart_between_storing_it_and_voting() {
    predate(|network, liar, lie| {
        let size = network.status(liar.peers[0])["log_size"].as_u64();
        liar.peers.iter().for_each(|&at| network.hosts_mut()[at].kill());
        lie();
        // One at a time, so that nothing is decided.
        for &at in &liar.peers {
            network.launch([at]).unwrap();
            wait_for("the entry", || {
                (network.status(at)["log_size"].as_u64() > size).then_some(())
            });
            network.hosts_mut()[at].kill();
        }
        network.launch(liar.peers.clone()).unwrap();
    });
}

#[test]
fn a_mint_that_ignores_a_forwarded_payment_is_replaced() {
    let mut setup = Setup::new();
    let receipt = setup.network.pay(setup.liar.peers[0], &payments(&setup.coins[1..])).remove(0);
    assert!(receipt.entry.epoch > setup.liar.term.epoch);
    setup.await_replacement();
    assert!(setup.saying("the mint ignores a payment") >= 2, "one alone replaces no mint");
    assert_eq!(setup.evidence(), [] as [PathBuf; 0]);
    setup.network.stop_and_verify();
}

fn false_rejection(setup: Setup) {
    let sound = payment(&setup.coins[1]);
    setup.liar.reject_everything(Reason::Script);
    let mut client = setup.network.client(setup.liar.peers[0], Level::Accepted);
    let answer = client.submit(&serialize(&sound)).unwrap();
    assert!(matches!(answer.entry.event, Event::Rejected { .. }));
    setup.await_replacement();
    assert_eq!(setup.verdicts(&[sound]), [true]);
    wait_for("the ban", || {
        let bans = setup.network.http(RELAY).get("/api/bans").unwrap();
        (bans[0]["key"] == setup.network.name(setup.liar.at)).then_some(())
    });
    setup.convict("reject");
}

#[test]
fn a_mint_that_rejects_a_sound_payment_is_convicted_replaced_and_banned() {
    false_rejection(Setup::new());
}

#[test]
fn so_it_is_by_nodes_that_log_nothing() {
    false_rejection(Setup::with_flags(&["--log-level=off"]));
}

#[test]
fn an_honest_mints_tail_that_was_set_aside_is_no_evidence_against_it() {
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, old) = (payments(&network.coins(2)), network.mint());
    let others = network.founders_but(old);
    others.iter().for_each(|&at| network.hosts_mut()[at].kill());
    let promised = network.client(old, Level::Accepted).submit(&all[0]).unwrap();
    network.hosts_mut()[old].kill();
    network.launch(others).unwrap();
    network.mint();
    network.launch([old]).unwrap();

    // Back in office, the same key signs for a history without that tail.
    network.move_mint(old);
    let later = network.pay(old, &all).remove(1);
    assert_eq!(later.checkpoint.signer, promised.checkpoint.signer);
    let kept = network.http(old).get(&format!("/api/log/{}", promised.index)).unwrap();
    assert_ne!(kept["entry"], json!(promised.entry));
    network.stop_and_verify();
    assert!(network.hosts().iter().all(|host| !host.data_dir.join("evidence").exists()));

    let (dir, sizes) = (&network.hosts()[old].data_dir, [promised.checkpoint, later.checkpoint]);
    let (log, [shorter, longer]) = (coopmint_engine::read_log(dir).unwrap(), sizes);
    let proof = log.consistency(shorter.size, longer.size).unwrap();
    let equivocation =
        Evidence::of_conflict(shorter, longer, log.head_at(shorter.size).unwrap().root, proof);
    let breach =
        json!({ "format": 1, "evidence": "broken-receipt", "promised": promised, "ledger": kept });
    let (file, chain) = (network.dir.path().join("charge.json"), network.chain_file());
    let [file, chain, dir] = [&file, &chain, dir].map(|path| path.to_str().unwrap());
    for charge in [equivocation.to_json(), breach.to_string()] {
        fs::write(file, charge).unwrap();
        for flags in [["--chain", chain], ["--data-dir", dir]] {
            let refusal = coopmint([&["verify", file], &flags[..]].concat()).unwrap_err();
            assert!(refusal.contains("may set a tail aside"), "{refusal}");
        }
        // Without the chain, nothing says that this key was a lone mint's.
        for flags in [&[][..], &["--mint-key", &network.name(old)]] {
            let refusal = coopmint([&["verify", file], flags].concat()).unwrap_err();
            assert!(refusal.contains("give --chain"), "{refusal}");
        }
    }
}
