//! Forks of a real Bitcoin Core's regtest, and `gettxoutsetinfo`, with Core as the judge.

#[path = "shared/core_programs.rs"]
mod core_programs;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use bitcoin::consensus::encode::{serialize, serialize_hex};
use bitcoin::secp256k1::{PublicKey, SECP256K1, SecretKey};
use bitcoin::{Amount, Network, ScriptBuf, Sequence, Transaction, TxOut};
use coopmint_devnet::{
    Bitcoind, Coin, Key, Kind, NodeProcess, Scratch, Target, Wallet, sign, spend,
};
use coopmint_protocol::{Event, HttpClient, Reason};
use serde_json::{Value, json};

use core_programs::core_program;

const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
/// Two blocks short of regtest's first halving.
const FORK_HEIGHT: u32 = 148;
const FILES: &str = "--fork-snapshot utxo.dat --fork-headers headers.hex";

/// A Bitcoin Core, and a folder to run `coopmint` in.
struct Site {
    core: Bitcoind,
    scratch: Scratch,
}

impl Site {
    fn new() -> Site {
        let scratch = Scratch::new(None).unwrap();
        Site {
            core: Bitcoind::spawn(core_program("bitcoind"), scratch.path().join("core"), &[])
                .unwrap(),
            scratch,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn ask_core(&self, method: &str, params: Value) -> Value {
        self.core.http().call(method, params).unwrap()
    }

    /// Has Core write the two files, and returns the snapshot's `txoutset_hash`.
    fn export(&self) -> String {
        let dump = self.ask_core("dumptxoutset", json!([self.path("utxo.dat"), "latest"]));
        let line = |height| {
            let hash = self.ask_core("getblockhash", json!([height]));
            format!("{}\n", self.ask_core("getblockheader", json!([hash, false])).as_str().unwrap())
        };
        let lines: String = (0..=dump["base_height"].as_u64().unwrap()).map(line).collect();
        fs::write(self.path("headers.hex"), lines).unwrap();
        dump["txoutset_hash"].as_str().unwrap().into()
    }

    /// Forks Core at its tip, into `chain.toml` and the folder `mint`.
    fn fork(&self) -> NodeProcess {
        let hash = self.export();
        self.coopmint(&format!("init --data-dir mint {FILES} --fork-hash {hash}")).unwrap();
        self.start("mint", &[]).unwrap()
    }

    fn start(&self, dir: &str, flags: &[&str]) -> anyhow::Result<NodeProcess> {
        let chain = self.path("chain.toml");
        let flags =
            [&["--chain", chain.to_str().unwrap(), "--cores=1", "--no-pin"], flags].concat();
        NodeProcess::spawn(BINARY, self.path(dir), &flags)
    }

    /// What the command printed, or why it failed.
    fn coopmint(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(BINARY);
        command.args(arguments.split_whitespace()).current_dir(self.scratch.path());
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// Core must accept all of the node's blocks, and then have the same coins.
    #[track_caller]
    fn assert_agrees_with(&self, node: &NodeProcess) {
        self.core.follow(node.http()).unwrap();
        for params in [json!([]), json!(["muhash"]), json!(["none"])] {
            let stats = |http: &HttpClient| {
                let mut stats = http.call("gettxoutsetinfo", params.clone()).unwrap();
                assert!(stats["disk_size"].take().is_u64());
                stats
            };
            assert_eq!(stats(node.http()), stats(self.core.http()));
        }
    }
}

#[track_caller]
fn assert_refused<T>(result: Result<T, impl std::fmt::Display>, cause: &str) {
    let error = format!("{:#}", result.err().expect("it was not refused"));
    assert!(error.contains(cause), "{error}");
}

/// The reason for which the node rejects `transaction`, if it does.
fn submit(node: &NodeProcess, transaction: &Transaction) -> Option<Reason> {
    match node.client().unwrap().submit(&serialize(transaction)).unwrap().entry.event {
        Event::Accepted { .. } => None,
        Event::Rejected { reason, .. } => Some(reason),
        other => panic!("{other:?} answers no payment"),
    }
}

/// Pays half of `coin` to a new key, and returns the new coin.
#[track_caller]
fn pay(node: &NodeProcess, coin: &Coin) -> Coin {
    let payee = Key::random(Kind::P2tr);
    let payment = coin.pay(&payee, coin.output.value / 2);
    assert_eq!(submit(node, &payment), None);
    Coin::find(&payment, &payee).unwrap()
}

/// Every form that a snapshot compresses a script to, but for those that [`Kind`] has.
fn odd_scripts() -> Vec<ScriptBuf> {
    let pay_to_key = |key: &[u8]| [&[key.len() as u8], key, &[0xac]].concat();
    let key = SecretKey::from_slice(&[7; 32]).unwrap().public_key(SECP256K1);
    let both_forms =
        |key: PublicKey| [pay_to_key(&key.serialize()), pay_to_key(&key.serialize_uncompressed())];
    let both_parities = [key, key.negate(SECP256K1)].into_iter().flat_map(both_forms);
    let off_the_curve = [pay_to_key(&[&[2][..], &[0xff; 32]].concat()), pay_to_key(&[4; 65])];
    let plain = [0, 1, 122, 253, 10_000, 10_001].map(|len| vec![0x51; len]);
    let unspendable = [vec![0x6a]];
    both_parities.chain(off_the_curve).chain(plain).chain(unspendable).map(Into::into).collect()
}

/// Outputs to `keys`, to odd scripts with odd amounts, and then so many that Core's
/// database no longer has them in the order of their numbers.
fn varied_outputs(keys: &[Key]) -> Vec<TxOut> {
    let output = |(script_pubkey, sat)| TxOut { value: Amount::from_sat(sat), script_pubkey };
    let amounts = (0..10).map(|zeros| 10u64.pow(zeros)).chain([0, 123_456_789, 9, 990]).cycle();
    let odd = odd_scripts().into_iter().zip(amounts).map(output);
    let many = (0..16_600).map(|sat| output((ScriptBuf::new(), sat)));
    keys.iter().map(|key| key.output(Amount::ONE_BTC)).chain(odd).chain(many).collect()
}

/// The coins that a chain of [`FORK_HEIGHT`] blocks leaves for the fork to spend.
struct Legacy {
    /// One of each kind. At the fork they are 45 blocks and 10.5 times 512 seconds old.
    payments: Vec<Coin>,
    mature: Coin,
    /// A coinbase that the second block after the fork is the first to be able to spend.
    immature: Coin,
}

fn mine_legacy(site: &Site) -> Legacy {
    const START: u32 = 1_700_000_000;
    let wallet = Wallet::new(site.core.http());
    site.ask_core("setmocktime", json!([START]));
    let (funds, mature) = (wallet.coinbase().unwrap(), wallet.coinbase().unwrap());
    wallet.generate(47).unwrap();
    let immature = wallet.coinbase().unwrap();
    wallet.generate(53).unwrap();

    let keys = Kind::ALL.map(Key::random);
    let funding = spend(&[funds], varied_outputs(&keys));
    site.ask_core("generateblock", json!([keys[0].address(), [serialize_hex(&funding)]]));
    site.ask_core("setmocktime", json!([START + 5400]));
    wallet.generate(44).unwrap();
    site.ask_core("setmocktime", json!([0]));
    assert_eq!(site.ask_core("getblockcount", json!([])), FORK_HEIGHT);
    let payments = keys.iter().map(|key| Coin::find(&funding, key).unwrap()).collect();
    Legacy { payments, mature, immature }
}

#[track_caller]
fn assert_same_headers(site: &Site, node: &NodeProcess, heights: &[u32]) {
    for height in heights {
        let hash = node.http().call("getblockhash", json!([height])).unwrap();
        let ours = node.http().call("getblockheader", json!([hash])).unwrap();
        let cores = site.ask_core("getblockheader", json!([hash]));
        for field in ["height", "mediantime", "chainwork", "confirmations", "nextblockhash"] {
            assert_eq!(ours[field], cores[field], "{field} of block {height}");
        }
    }
}

#[test]
fn a_fork_has_cores_coins_and_core_accepts_its_blocks() {
    let site = Site::new();
    let legacy = mine_legacy(&site);
    let node = site.fork();
    site.assert_agrees_with(&node);

    let inherited = legacy.payments.iter().chain([&legacy.mature]);
    let paid: Vec<_> = inherited.map(|coin| pay(&node, coin)).collect();
    // The inherited coins are spent, but not yet in any block.
    site.assert_agrees_with(&node);
    let again = legacy.mature.pay(&paid[0].key, Amount::ONE_BTC);
    assert_eq!(submit(&node, &again), Some(Reason::MissingOrSpent));

    let hashes = Wallet::new(node.http()).generate(3).unwrap();
    pay(&node, &paid[0]);
    site.assert_agrees_with(&node);
    assert_same_headers(&site, &node, &[0, 5, 104, FORK_HEIGHT, FORK_HEIGHT + 1, FORK_HEIGHT + 3]);
    let halved = site.ask_core("getblock", json!([hashes[1], 2]));
    assert_eq!(halved["tx"][0]["vout"][0]["value"], 25.0);
    let last_shared = site.ask_core("getblockhash", json!([FORK_HEIGHT]));
    assert_refused(node.http().call("getblock", json!([last_shared, 0])), "not available");
}

#[test]
fn inherited_coins_keep_their_age() {
    const IN_SECONDS: u32 = 1 << 22;
    let site = Site::new();
    let Legacy { payments, immature, .. } = mine_legacy(&site);
    let node = site.fork();
    let waiting = |coin: &Coin, sequence| {
        let mut payment = coin.pay(&coin.key, Amount::ONE_SAT);
        payment.input[0].sequence = Sequence(sequence);
        sign(&mut payment, std::slice::from_ref(coin));
        submit(&node, &payment)
    };
    assert_eq!(waiting(&payments[0], 46), Some(Reason::SequenceLock));
    assert_eq!(waiting(&payments[0], 45), None);
    assert_eq!(waiting(&payments[1], IN_SECONDS | 11), Some(Reason::SequenceLock));
    assert_eq!(waiting(&payments[1], IN_SECONDS | 10), None);
    assert_eq!(waiting(&immature, 0), Some(Reason::Immature));

    let wallet = Wallet::new(node.http());
    wallet.generate(1).unwrap();
    assert_eq!(waiting(&immature, 0), None);
    wallet.generate(1).unwrap();
    site.assert_agrees_with(&node);
}

#[test]
fn the_base_serves_restarts_audits_and_backups() {
    let site = Site::new();
    let coins = Wallet::new(site.core.http()).mature_coins(4).unwrap();
    let mut node = site.fork();
    // The first restart is from the base, and the others from snapshots, which rotate.
    for (round, coin) in coins.iter().enumerate() {
        Wallet::new(node.http()).generate(1).unwrap();
        pay(&node, coin);
        if round > 0 {
            node.http().call("writesnapshot", json!([])).unwrap();
        }
        node.kill().unwrap();
        node = site.start("mint", &[]).unwrap();
        assert_eq!(node.stderr().contains("loaded the snapshot"), round > 0);
        site.assert_agrees_with(&node);
        assert_same_headers(&site, &node, &[0, 50, 104, 105]);
    }
    site.coopmint("backup copy --data-dir mint").unwrap();
    node.stop().unwrap();
    let report = site.coopmint("verify mint").unwrap();
    assert!(report.contains("block 108 is"), "{report}");
    assert_eq!(site.coopmint("verify copy").unwrap(), report);
    site.assert_agrees_with(&site.start("copy", &["--new-epoch", "1"]).unwrap());

    fs::remove_dir_all(site.path("mint/fork")).unwrap();
    assert_refused(site.start("mint", &[]), "coopmint init --join");
    assert_refused(site.coopmint("verify mint"), "coopmint init --join");
    site.coopmint(&format!("init --join chain.toml --data-dir mint {FILES}")).unwrap();
    assert_eq!(site.coopmint("verify mint").unwrap(), report);
}

#[test]
fn a_relay_joins_with_the_same_files_only() {
    let site = Site::new();
    let coins = Wallet::new(site.core.http()).mature_coins(2).unwrap();
    let mut mint = site.fork();
    let upstream = format!("--upstream={}", mint.listen());
    assert_refused(site.start("relay", &[&upstream]), "coopmint init --join");
    let join = format!("init --join chain.toml --data-dir relay {FILES}");
    site.coopmint(&join).unwrap();
    let relay = site.start("relay", &[&upstream]).unwrap();
    pay(&mint, &coins[0]);
    Wallet::new(mint.http()).generate(1).unwrap();
    pay(&mint, &coins[1]);
    Target::of(&relay).unwrap().catch_up_with(&Target::of(&mint).unwrap()).unwrap();
    site.assert_agrees_with(&relay);
    drop(relay);
    mint.stop().unwrap();

    fs::remove_file(site.path("utxo.dat")).unwrap();
    let hash = site.export();
    assert_refused(site.coopmint(&join), "but the chain forks regtest at block 102");
    site.coopmint("verify relay").unwrap();
    let anew = format!("init --out new.toml --data-dir mint {FILES} --fork-hash {hash}");
    assert_refused(site.coopmint(&anew), "holds the ledger of another chain");
}

#[test]
fn a_bad_snapshot_is_refused_with_the_cause() {
    // The preamble, a txid, a count of one and an output's number come before the first height.
    const FIRST_HEIGHT: usize = 51 + 32 + 2;
    let site = Site::new();
    Wallet::new(site.core.http()).generate(9).unwrap();
    let init = format!("init --data-dir mint {FILES} --fork-hash {}", site.export());
    assert_refused(site.coopmint(&format!("init --data-dir mint {FILES}")), "give --fork-hash");

    let good = fs::read(site.path("utxo.dat")).unwrap();
    let edited = |at: usize, edit: &[u8]| [&good[..at], edit, &good[at + edit.len()..]].concat();
    let cases = [
        (good[11..].to_vec(), "old format"),
        (good[..good.len() - 1].to_vec(), "truncated at coin 9 of 9"),
        (edited(7, &Network::Bitcoin.magic().to_bytes()), "of another network, bitcoin"),
        (edited(FIRST_HEIGHT, &[good[FIRST_HEIGHT] - 2]), "do not have the txoutset_hash"),
        (edited(FIRST_HEIGHT, &[21]), "height of 10 is above the snapshot's of 9"),
    ];
    for (snapshot, cause) in cases {
        fs::write(site.path("utxo.dat"), snapshot).unwrap();
        assert_refused(site.coopmint(&init), cause);
        let left = fs::read_dir(site.path("mint")).unwrap().map(|file| file.unwrap().file_name());
        assert_eq!(left.collect::<Vec<_>>(), ["lock"]);
        assert!(!site.path("chain.toml").exists());
    }
    fs::write(site.path("utxo.dat"), good).unwrap();
    site.coopmint(&init).unwrap();
}

#[test]
fn the_utxo_set_leaves_out_what_is_not_sealed() {
    let site = Site::new();
    let node = NodeProcess::spawn(BINARY, site.path("mint"), &["--cores=1", "--no-pin"]).unwrap();
    site.assert_agrees_with(&node);
    let wallet = Wallet::new(node.http());
    let coinbases = wallet.mature_coins(3).unwrap();
    let keys = Kind::ALL.map(Key::random);
    let mut outputs = varied_outputs(&keys);
    outputs.truncate(100);
    let funding = spend(&coinbases[..1], outputs);
    assert_eq!(submit(&node, &funding), None);
    wallet.generate(1).unwrap();

    // Unsealed payments spend a coinbase, sealed payments, and one another.
    pay(&node, &pay(&node, &coinbases[1]));
    for key in &keys[..4] {
        pay(&node, &Coin::find(&funding, key).unwrap());
    }
    site.assert_agrees_with(&node);
    wallet.generate(1).unwrap();
    site.assert_agrees_with(&node);

    for params in [json!(["sha1"]), json!([1]), json!(["muhash", 5]), json!(["none", null, 1])] {
        let error = |http: &HttpClient| {
            http.call("gettxoutsetinfo", params.clone()).unwrap_err().to_string()
        };
        assert_eq!(error(node.http()), error(site.core.http()));
    }
}
