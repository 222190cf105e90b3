//! A devnet in a temporary folder, with coins to spend. A test that fails prints every log.
//!
//! `COOPMINT_BINARY` names another program to test than this build's, such as a release.

use std::ffi::OsStr;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use bitcoin::consensus::serialize;
use bitcoin::{Amount, Transaction};
use coopmint_backbone::Signed;
use coopmint_devnet::{Coin, Devnet, Key, Kind, Layout, Wallet, spend};
use coopmint_engine::agents::{Act, Deed};
use coopmint_finality::vote_log::VoteLog;
use coopmint_protocol::{BackboneRules, Client, Event, HttpClient, Level, Receipt, Trust};
use serde_json::{Value, json};
use tempfile::TempDir;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const LOG_LINES_SHOWN: usize = 60;
/// The length of a period that does not turn.
const ENDLESS: u32 = u32::MAX;
const STAGINGS: usize = 4;

/// The program under test.
pub(crate) fn binary() -> PathBuf {
    env::var_os("COOPMINT_BINARY").map_or_else(|| BINARY.into(), PathBuf::from)
}

pub(crate) struct Network {
    devnet: Devnet,
    pub(crate) dir: TempDir,
}

impl Network {
    /// Laid out, with nothing started. A period that `layout` leaves at its default never turns.
    pub(crate) fn plan(layout: &Layout) -> Network {
        Network::plan_in(tempfile::tempdir().unwrap(), &binary(), layout)
    }

    /// The same for any program, with the keys and the data folders that `dir` has already.
    pub(crate) fn plan_in(dir: TempDir, binary: &Path, layout: &Layout) -> Network {
        let mut layout = layout.clone();
        // The time of day would otherwise decide whether the mint moves, or agents act, in a test.
        let (rules, usual) = (&mut layout.backbone, BackboneRules::default());
        for (period, default) in [
            (&mut rules.term_seconds, usual.term_seconds),
            (&mut rules.cycle_seconds, usual.cycle_seconds),
            (&mut rules.dividend_seconds, usual.dividend_seconds),
            (&mut rules.audit_seconds, usual.audit_seconds),
        ] {
            if *period == default {
                *period = ENDLESS;
            }
        }
        Network { devnet: Devnet::lay_out(binary, dir.path(), &layout).unwrap(), dir }
    }

    /// Running. Unless `layout` sets a period, its ledger stands still until the test acts.
    pub(crate) fn start(layout: &Layout) -> Network {
        Network::plan(layout).started()
    }

    /// The same for one that is laid out.
    pub(crate) fn started(mut self) -> Network {
        self.devnet.start().unwrap();
        if self.chain().backbone().unwrap().cycle_seconds == ENDLESS {
            self.await_first_cycle();
        }
        self
    }

    /// Kills the nodes at these places, and then starts them all again.
    pub(crate) fn restart(&mut self, places: &[usize]) {
        places.iter().for_each(|&at| self.hosts_mut()[at].kill());
        self.launch(places.iter().copied()).unwrap();
    }

    /// Sets every node's system clock off by so many seconds, from its next start.
    pub(crate) fn shift_clocks(&mut self, seconds: i64) {
        let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
        let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
        let library = libraries.find(|it| it.exists()).expect("scripts/test installs libfaketime");
        let wrapper = [
            "env".into(),
            format!("LD_PRELOAD={}", library.display()),
            format!("FAKETIME={seconds:+}"),
            "FAKETIME_DONT_FAKE_MONOTONIC=1".into(),
        ];
        self.hosts_mut().iter_mut().for_each(|host| host.wrapper = wrapper.to_vec());
    }

    /// Waits until every node has the deeds that begin a cycle: its lots and its handovers.
    fn await_first_cycle(&self) {
        let get = |path: &str| self.http(0).get(&format!("/api/{path}")).unwrap();
        let founders = self.hosts().iter().filter(|host| host.is_founder).count();
        wait_for("every founder's lot", || {
            let deeds = self.deeds_in(&get("log?limit=1000"));
            let lots = deeds.iter().filter(|(_, deed)| matches!(deed, Deed::Lot { .. }));
            (lots.count() >= founders).then_some(())
        });
        wait_for("the agents to be with their hosts", || {
            let (agents, calendar) = (get("agents"), get("calendar"));
            (agents.as_array()?[1..] == calendar["hosts"].as_array()?[..]).then_some(())
        });
        self.mint();
    }

    /// The deeds in a page of `/api/log`, each with its signer's place.
    pub(crate) fn deeds_in(&self, page: &Value) -> Vec<(usize, Deed)> {
        let open = |entry: &Value| {
            let body = const_hex::decode(entry["body"].as_str().unwrap()).unwrap();
            let signed = Signed::decode(&body).unwrap();
            let signer = self.hosts().iter().position(|host| host.key == signed.signer());
            (signer.unwrap_or(usize::MAX), signed.open::<Act>(self.chain().id()).unwrap().deed)
        };
        let entries = page["entries"].as_array().unwrap().iter();
        entries.filter(|entry| entry["kind"] == "record").map(open).collect()
    }

    /// The place of the mint, once all running nodes agree on one.
    pub(crate) fn mint(&self) -> usize {
        self.settle().unwrap()
    }

    /// Makes the node at `to` the mint, unless it is.
    #[track_caller]
    pub(crate) fn move_mint(&self, to: usize) {
        wait_for("the mint to hear that its heir is up and level", || {
            let mint = self.mint();
            if mint == to {
                return Some(());
            }
            match self.http(mint).call("handover", json!([self.name(to)])) {
                Err(refusal) if refusal.to_string().contains("up and level") => return None,
                answer => drop(answer.unwrap()),
            }
            assert_eq!(self.mint(), to);
            Some(())
        });
    }

    /// The places of the running founders other than `but`.
    pub(crate) fn founders_but(&self, but: usize) -> Vec<usize> {
        let is_one =
            |&at: &usize| self.hosts()[at].is_founder && self.hosts()[at].process().is_ok();
        (0..self.hosts().len()).filter(|&at| at != but).filter(is_one).collect()
    }

    pub(crate) fn http(&self, at: usize) -> &HttpClient {
        self.hosts()[at].process().unwrap().http()
    }

    pub(crate) fn status(&self, at: usize) -> Value {
        self.hosts()[at].status().unwrap()
    }

    /// A number in that status.
    pub(crate) fn figure(&self, at: usize, name: &str) -> u64 {
        self.status(at)[name].as_u64().expect(name)
    }

    /// The final receipt that the node at `at` has for `payment`.
    pub(crate) fn receipt(&self, at: usize, payment: &Transaction) -> Option<Receipt> {
        let found = self.http(at).get(&format!("/api/receipt/{}", payment.compute_txid()));
        found.ok().map(|receipt| serde_json::from_value(receipt).unwrap())
    }

    /// Waits until the node at `at` has a final entry in the place of each receipt, which must be
    /// the one that the receipt names.
    #[track_caller]
    pub(crate) fn assert_kept(&self, at: usize, receipts: &[Receipt]) {
        for receipt in receipts {
            let path = format!("/api/log/{}", receipt.index);
            let kept = wait_for("a final entry", || self.http(at).get(&path).ok());
            assert_eq!(kept["entry"], json!(receipt.entry), "{}", self.hosts()[at].name);
        }
    }

    /// The files in which the node at `at` accuses a mint.
    pub(crate) fn evidence(&self, at: usize) -> Vec<PathBuf> {
        let folder = fs::read_dir(self.hosts()[at].data_dir.join("evidence"));
        folder.into_iter().flatten().map(|file| file.unwrap().path()).collect()
    }

    /// What the node at `at` has on disk of the last decision that it has voted on.
    pub(crate) fn vote_log(&self, at: usize) -> Option<VoteLog> {
        let bytes = fs::read(self.hosts()[at].data_dir.join("votes/log")).ok()?;
        Some(VoteLog::decode(&bytes).ok()?.0)
    }

    /// The last decision that the node at `at` has said it will sit out, or 0.
    pub(crate) fn abstention(&self, at: usize) -> u64 {
        let text = fs::read_to_string(self.hosts()[at].data_dir.join("votes/abstention"));
        text.map_or(0, |text| text.lines().last().unwrap().parse().unwrap())
    }

    /// Copies the data folder of a running node, as it is at one moment.
    pub(crate) fn back_up(&mut self, at: usize) {
        let dir = self.hosts()[at].data_dir.clone();
        let process = self.hosts_mut()[at].process_mut().unwrap();
        process.pause().unwrap();
        copy(&dir, &dir.with_extension("copy"));
        process.resume().unwrap();
    }

    /// Kills the node at `at`, and puts that copy in the place of its data folder.
    pub(crate) fn restore(&mut self, at: usize) {
        self.hosts_mut()[at].kill();
        let dir = &self.hosts()[at].data_dir;
        fs::remove_dir_all(dir).and(fs::rename(dir.with_extension("copy"), dir)).unwrap();
    }

    /// A key as the API shows it.
    pub(crate) fn name(&self, at: usize) -> String {
        self.hosts()[at].key.address(self.chain().rules().addresses).to_string()
    }

    pub(crate) fn trust(&self) -> Trust {
        Trust::founders(self.chain()).unwrap()
    }

    pub(crate) fn client(&self, at: usize, level: Level) -> Client {
        Client::connect_at(self.hosts()[at].listen, Some(self.trust()), level).unwrap()
    }

    /// `count` final coins, from one new coinbase.
    pub(crate) fn coins(&self, count: usize) -> Vec<Coin> {
        let (mint, purse) = wait_for("blocks from one mint, which may move meanwhile", || {
            let mint = self.mint();
            Some((mint, Wallet::new(self.http(mint)).mature_coins(1).ok()?))
        });
        let key = Key::random(Kind::P2wpkh);
        let each = key.output((purse[0].output.value - Amount::from_sat(100_000)) / count as u64);
        let split = spend(&purse, vec![each.clone(); count]);
        self.pay(mint, &[serialize(&split)]);
        let outpoints =
            (0..count as u32).map(|vout| bitcoin::OutPoint::new(split.compute_txid(), vout));
        outpoints.map(|outpoint| Coin { outpoint, output: each.clone(), key }).collect()
    }

    /// Sends payments that must all be accepted, and returns their checked, final receipts.
    #[track_caller]
    pub(crate) fn pay(&self, at: usize, payments: &[Vec<u8>]) -> Vec<Receipt> {
        let receipts = self.client(at, Level::Final).submit_all(payments).unwrap();
        assert_accepted(&receipts);
        receipts
    }

    /// Stops every node, checks every data folder, and requires that they hold one chain.
    pub(crate) fn stop_and_verify(&mut self) {
        let mint = self.mint();
        let running: Vec<_> =
            (0..self.hosts().len()).filter(|&at| self.hosts()[at].process().is_ok()).collect();
        let tip = self.status(mint);
        for &at in &running {
            // The clock may have sealed it since the nodes were level.
            let hash = wait_for("the mint's last block to spread", || {
                self.http(at).call("getblockhash", json!([tip["height"]])).ok()
            });
            assert_eq!(hash, tip["tip"], "{}", self.hosts()[at].name);
        }
        self.devnet.stop().unwrap();
        for at in running {
            let said =
                coopmint([OsStr::new("verify"), self.hosts()[at].data_dir.as_os_str()]).unwrap();
            assert!(said.contains("are final, by a certificate"), "{said}");
        }
    }
}

impl Deref for Network {
    type Target = Devnet;

    fn deref(&self) -> &Devnet {
        &self.devnet
    }
}

impl DerefMut for Network {
    fn deref_mut(&mut self) -> &mut Devnet {
        &mut self.devnet
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in self.devnet.hosts().iter().filter(|_| thread::panicking()) {
            let log = fs::read_to_string(host.log()).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- {} ({})\n{}", host.name, host.key, last.join("\n"));
        }
    }
}

/// A payment from `coin` to a new key.
pub(crate) fn payment(coin: &Coin) -> Transaction {
    coin.pay(&Key::random(Kind::P2wpkh), Amount::from_sat(1000))
}

/// One payment from each coin.
pub(crate) fn payments(coins: &[Coin]) -> Vec<Vec<u8>> {
    let payee = Key::random(Kind::P2wpkh);
    coins.iter().map(|coin| serialize(&coin.pay(&payee, Amount::from_sat(1000)))).collect()
}

/// `len` payments, each of which spends the whole of the one before.
pub(crate) fn chain(mut coin: Coin, len: usize) -> Vec<Vec<u8>> {
    let link = |_| {
        let payment = spend(&[coin.clone()], vec![coin.key.output(coin.output.value - Coin::FEE)]);
        coin = Coin::find(&payment, &coin.key).unwrap();
        serialize(&payment)
    };
    (0..len).map(link).collect()
}

#[track_caller]
pub(crate) fn assert_accepted(receipts: &[Receipt]) {
    let refused =
        receipts.iter().find(|receipt| !matches!(receipt.entry.event, Event::Accepted { .. }));
    assert!(refused.is_none(), "{:?}", refused.map(|receipt| receipt.entry));
}

/// Polls until `probe` gives something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

/// Runs a test whose nodes have to take certain steps before a timeout of theirs.
///
/// On a loaded machine they may not, and the test then gives `None`, and is begun anew. An
/// assertion that fails is never tried again.
#[track_caller]
pub(crate) fn staged(mut test: impl FnMut() -> Option<()>) {
    assert!((0..STAGINGS).any(|_| test().is_some()), "it went astray {STAGINGS} times");
}

/// Copies what is in one folder to another, with all that `cp -a` can keep.
pub(crate) fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-aT").args([from, to]).status().unwrap().success());
}

/// Runs the program. Returns its output, or what it printed on failing.
pub(crate) fn coopmint(
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<String, String> {
    let output = Command::new(binary()).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
