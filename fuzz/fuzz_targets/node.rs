//! What only a running node parses: JSON-RPC's envelopes, parameters and amounts, the scripts
//! that it describes, and a follower's feed. A panic on any of the node's threads is a finding.

#![no_main]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use coopmint_engine::{Follower, Mint, MintOptions, Options};
use coopmint_protocol::{Chain, Event, SigningKey, Timestamp};
use coopmint_relay::{Activity, Core, HttpServer, Limits, Node, Role, Transport};
use coopmint_sigverify::{Backend, Verifier};

const OP_TRUE: [u8; 1] = [0x51];
const FEE: Amount = Amount::from_sat(1000);
/// `a:b`, in Base64.
const AUTHORIZATION: &str = "Basic YTpi";

struct Rig {
    mint: Arc<Mint>,
    rpc: SocketAddr,
    follower: Follower,
    /// A coin that anyone can spend.
    coin: (OutPoint, TxOut),
}

static RIG: LazyLock<Mutex<Rig>> = LazyLock::new(|| Mutex::new(Rig::start()));

fn storage() -> Options {
    Options::new(tempfile::tempdir().unwrap().keep(), Verifier::new(Backend::Libsecp).unwrap())
}

impl Rig {
    fn start() -> Rig {
        let mut rules = Chain::regtest().rules().clone();
        rules.max_block_weight = 1 << 39;
        let (chain, key, files) = (Chain::new(rules).unwrap(), SigningKey::generate(), storage());
        let (options, now) = (MintOptions::new(key.clone()), Timestamp::now());
        let opened = Mint::open(chain.clone(), files.clone(), options, now, &|_, _, _| ());
        let (mint, committer) = opened.map(|(mint, rest)| (Arc::new(mint), rest)).unwrap();
        thread::spawn(|| committer.run());
        let open = Address::p2wsh(&ScriptBuf::from(OP_TRUE.to_vec()), Network::Regtest);
        let blocks: Vec<_> = (0..101).map(|_| mint.seal(&open, now).unwrap()).collect();
        mint.ledger().block_until(blocks[100].seal.unwrap().next()).unwrap();
        let coinbase = mint.ledger().blocks().seal_of(&blocks[0]).unwrap().coinbase;

        let activity = Activity::open(&files, key.clone(), chain.id(), mint.ledger().size());
        let limits = Limits {
            connections: 1,
            http_connections: 512,
            idle: Duration::from_secs(60),
            rejections_per_second: u32::MAX,
            total_rejections_per_second: u32::MAX,
            allow: Vec::new(),
            links: 0,
            allow_keys: Vec::new(),
            known_followers: Vec::new(),
        };
        let role = Role::Mint(mint.clone());
        let node = Node::new(key, role, activity.unwrap(), (1, Transport::Epoll), limits);
        let any_port = "127.0.0.1:0".parse().unwrap();
        let core = Core::bind(&node, any_port).unwrap().remove(0);
        let http = HttpServer::bind(&node, any_port).unwrap();
        let rpc = http.address().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        thread::spawn(|| core.run());
        for read in node.readers() {
            thread::spawn(read);
        }
        let routes = coopmint_gateway::rpc_routes(&node, "a:b");
        thread::spawn(move || node.run_slow_queue());
        thread::spawn(move || runtime.block_on(http.run(routes)));

        let follower = Follower::open(chain, storage(), None, &|_, _, _| ()).unwrap();
        let coin = (OutPoint::new(coinbase.compute_txid(), 0), coinbase.output[0].clone());
        Rig { mint, rpc, follower, coin }
    }

    /// Returns the answer's status line and all after it.
    fn post(&self, body: &[u8]) -> Vec<u8> {
        let head = format!(
            "POST / HTTP/1.1\r\nAuthorization: {AUTHORIZATION}\r\nConnection: close\r\n\
             Content-Length: {}\r\n\r\n",
            body.len()
        );
        let (mut stream, mut answer) = (TcpStream::connect(self.rpc).unwrap(), Vec::new());
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        stream.read_to_end(&mut answer).unwrap();
        answer
    }

    /// Puts `script` in an output of an accepted transaction, and has that described.
    fn describe(&mut self, script: &[u8]) {
        let (previous_output, spent) = self.coin.clone();
        let witness = Witness::from_slice(&[OP_TRUE]);
        let change = TxOut { value: spent.value - FEE, ..spent };
        let payment = Transaction {
            version: bitcoin::transaction::Version::TWO,
            lock_time: bitcoin::absolute::LockTime::ZERO,
            input: vec![TxIn { previous_output, witness, ..TxIn::default() }],
            output: vec![
                change.clone(),
                TxOut { value: Amount::ZERO, script_pubkey: script.to_vec().into() },
            ],
        };
        let index = self.mint.admit(&[&serialize(&payment)], Timestamp::now()).unwrap()[0];
        self.mint.ledger().block_until(index.next()).unwrap();
        if let Event::Accepted { txid, .. } = self.mint.ledger().entry(index).unwrap().0.event {
            self.coin = (OutPoint::new(txid, 0), change);
            let call = format!(r#"{{"method":"getrawtransaction","params":["{txid}",2]}}"#);
            assert!(self.post(call.as_bytes()).starts_with(b"HTTP/1.1 200"));
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut rig = RIG.lock().unwrap();
    // Neither is a fault, but one ends the node and the other can take minutes.
    let has = |word: &[u8]| bytes.windows(word.len()).any(|window| window == word);
    match bytes {
        _ if has(b"stop") || has(b"generate") => {}
        [b'{' | b'[', ..] => assert!(rig.post(bytes).starts_with(b"HTTP/1.1 ")),
        [1 | 2, ..] => {
            let mut reader = rig.follower.new_feed();
            let _ = rig.follower.follow(&mut reader, &[bytes]);
            assert_eq!(rig.follower.new_feed().cursor().0, 0, "no feed here is signed");
        }
        script => rig.describe(script),
    }
});
