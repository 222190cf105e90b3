//! The worst senders that we know of, on every way in.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_RETURN};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use coopmint_devnet::{Coin, Key, Kind, Wallet, spend};
use coopmint_protocol::frame::{Frame, MAX_PAYLOAD_LEN};
use coopmint_protocol::{Client, Event, Level, LogIndex};
use coopmint_relay::link::Message;
use serde_json::{Value, json};

use super::flood::{Flood, Traffic};
use crate::scenario::site::Site;
use crate::{Shape, Specimen};

/// Few enough that one sender can take them all.
pub(super) const CONNECTIONS: usize = 2000;

const ADDRESSES: u8 = 8;
const BRIEFLY: Duration = Duration::from_millis(50);
/// Enough for any transaction that makes a sender's coins.
const SETUP_FEE: Amount = Amount::from_sat(200_000);

pub(super) struct Sender {
    pub(super) name: &'static str,
    /// Makes what it needs in the ledger, and says what it will send.
    pub(super) prepare: fn(&mut Stage<'_>) -> Result<Vec<Flood>>,
}

const fn sender(name: &'static str, prepare: fn(&mut Stage<'_>) -> Result<Vec<Flood>>) -> Sender {
    Sender { name, prepare }
}

pub(super) const SENDERS: [Sender; 19] = [
    sender("junk, hanging up and coming again", |stage| {
        let flood = stage.native(32, &[], &vec![vec![0]; 1000]);
        Ok(vec![Flood { lasts: BRIEFLY, ..flood }])
    }),
    sender("wrong signatures, from 200 addresses", |stage| {
        let mut theft = stage.coins(1)?[0].pay(&stage.purse.key, Amount::ONE_SAT);
        theft.output[0].value = Amount::ZERO;
        Ok(vec![Flood { addresses: 200, ..stage.native(200, &[], &vec![serialize(&theft); 256]) }])
    }),
    sender("the costliest scripts, failing at the end", |stage| {
        let mut costly = stage.fund(&Shape::MULTISIG.with(Shape::MULTISIG.most()))?;
        costly.input.last_mut().into_iter().for_each(|input| input.witness.clear());
        Ok(vec![stage.native(32, &[], &[serialize(&costly)])])
    }),
    sender("costly children of an unsigned parent", |stage| {
        let (child, coins) = (Shape::TAPSCRIPT_CHECKS.with(300), stage.coins(1)?);
        let mut parent = spend(&coins, vec![child.coins().remove(0); 8]);
        parent.input[0].witness.clear();
        let children = outpoints(&parent).into_iter().map(|coin| child.spend(&[coin]));
        let family: Vec<_> =
            [parent].into_iter().chain(children).map(|it| serialize(&it)).collect();
        Ok(vec![stage.native(32, &[], &family)])
    }),
    sender("spends of too many long scripts", |stage| {
        let spends = stage.fund(&Shape::LONG_COINS.with(250))?;
        Ok(vec![stage.native(32, &[], &[serialize(&spends)])])
    }),
    sender("free signature operations", |stage| {
        let script = [vec![OP_RETURN.to_u8()], vec![OP_CHECKMULTISIG.to_u8(); 199]].concat();
        let free = stage.chain(25, Amount::ZERO, &[worthless(script.into())])?;
        Ok(vec![stage.native(32, &[], &free)])
    }),
    sender("free coins by the thousand", |stage| {
        let free = stage.chain(10, Amount::ZERO, &vec![worthless(ScriptBuf::new()); 5000])?;
        Ok(vec![stage.native(32, &[], &free)])
    }),
    sender("free payments", |stage| {
        let free = stage.chain(2000, Amount::ZERO, &vec![worthless(ScriptBuf::new()); 2])?;
        Ok(vec![stage.native(1, &free, &free)])
    }),
    sender("filling blocks at the minimum fee", |stage| {
        let script = [vec![OP_RETURN.to_u8()], vec![0; 49_800]].concat();
        let bulk = stage.chain(130, Amount::from_sat(5000), &[worthless(script.into())])?;
        Ok(vec![stage.native(1, &bulk, &bulk)])
    }),
    sender("the costliest scripts, paid for", |stage| {
        let costly = Shape::TAPSCRIPT_CHECKS.with(Shape::TAPSCRIPT_CHECKS.most());
        let each = (stage.lasts.as_secs_f64() * 1.5).ceil() as usize;
        let coins = stage.make(vec![costly.coins().remove(0); 4 * each])?;
        let paid: Vec<_> = coins.iter().map(|&coin| serialize(&costly.spend(&[coin]))).collect();
        Ok(paid.chunks(each).map(|some| stage.native(1, some, &[])).collect())
    }),
    sender("repeats, never reading", |stage| {
        let payment = stage.coins(1)?[0].pay(&stage.purse.key, Amount::ONE_SAT);
        Ok(vec![Flood { reads: false, ..stage.native(200, &[], &vec![serialize(&payment); 100]) }])
    }),
    sender("frames that never end", |stage| {
        let mut opening = frames(&[vec![0; MAX_PAYLOAD_LEN]], true);
        opening.pop();
        Ok(vec![Flood {
            traffic: Traffic::Bytes(opening, Vec::new()),
            ..stage.native(500, &[], &[])
        }])
    }),
    sender("every connection, from one address", |stage| {
        Ok(vec![Flood { addresses: 1, ..stage.native(CONNECTIONS + 100, &[], &[]) }])
    }),
    sender("events and blocks, never reading", |stage| {
        let (address, height) = (stage.purse.key.address(), stage.crowded_block()?);
        let paths =
            [format!("/api/events?from=0&address={address}"), format!("/api/block/{height}")];
        let unread =
            |path: &String| Flood { reads: false, ..stage.http(100, get(path).repeat(20)) };
        Ok(paths.iter().map(unread).collect())
    }),
    sender("the API's costliest routes", |stage| {
        stage.crowded_block()?;
        let paths = ["/api/log?limit=1000", "/api/status", "/metrics", "/dashboard/chart/latency"];
        Ok(paths.map(|path| stage.http(32, get(path))).into())
    }),
    sender("JSON-RPC bodies that never end", |stage| {
        let endless = |len| {
            let mut request = stage.rpc(&json!(" ".repeat(len)))?;
            request.pop();
            Ok(Flood { traffic: Traffic::Bytes(request, Vec::new()), ..stage.http(16, Vec::new()) })
        };
        [100, 500_000].into_iter().map(endless).collect()
    }),
    sender("JSON-RPC calls that read the open block", |stage| {
        let (spent, key) = (stage.coins(1)?.remove(0), stage.purse.key);
        stage.submit(&[serialize(&spent.pay(&key, Amount::ONE_SAT))])?;
        let OutPoint { txid, vout } = spent.outpoint;
        let calls = json!([
            { "id": 0, "method": "gettxout", "params": [txid, vout, false] },
            { "id": 1, "method": "getmempoolinfo" },
            { "id": 2, "method": "getrawmempool", "params": [true] },
        ]);
        Ok(vec![stage.http(32, stage.rpc(&calls)?)])
    }),
    sender("P2P requests for the mempool, and offers", |stage| {
        let offers = (0..50_000u32).map(|at| Inventory::Transaction(Txid::hash(&at.to_le_bytes())));
        let requests = [NetworkMessage::MemPool, NetworkMessage::Inv(offers.collect())];
        requests.into_iter().map(|request| stage.p2p(60, request)).collect()
    }),
    sender("links that read history, stall or shout", |stage| {
        stage.crowded_block()?;
        let link = |connections, message| {
            let traffic = Traffic::Link(stage.site.target.trust().chain_id(), Box::new(message));
            Flood { traffic, ..stage.native(connections, &[], &[]) }
        };
        let history = || Message::Subscribe(LogIndex(0));
        Ok(vec![
            Flood { lasts: 4 * BRIEFLY, ..link(16, history()) },
            Flood { reads: false, ..link(200, history()) },
            link(16, Message::Call(vec![0; 1_500_000])),
        ])
    }),
];

/// A node that is being made ready for some senders.
pub(super) struct Stage<'a> {
    site: &'a Site<'a>,
    client: Client,
    wallet: Wallet,
    purse: Coin,
    /// How long the senders will send.
    lasts: Duration,
}

impl<'a> Stage<'a> {
    pub(super) fn new(site: &'a Site<'a>, lasts: Duration) -> Result<Stage<'a>> {
        let (wallet, client) =
            (Wallet::new(site.target.http()), Client::connect(site.target.listen(), None)?);
        let purse = wallet.mature_coins(1)?.remove(0);
        Ok(Stage { site, client, wallet, purse, lasts })
    }

    fn submit(&mut self, transactions: &[Vec<u8>]) -> Result<()> {
        for receipt in self.client.submit_all(transactions)? {
            if let Event::Rejected { reason, .. } = receipt.entry.event {
                bail!("a sender's funding was rejected as {reason}");
            }
        }
        Ok(())
    }

    /// Pays `outputs` from the purse in one transaction, and returns where they are.
    fn pay(&mut self, mut outputs: Vec<TxOut>) -> Result<Vec<OutPoint>> {
        let cost = SETUP_FEE + outputs.iter().map(|output| output.value).sum();
        outputs.push(self.purse.key.output(self.purse.output.value - cost));
        let payment = spend(std::slice::from_ref(&self.purse), outputs);
        self.submit(&[serialize(&payment)])?;
        let mut made = outpoints(&payment);
        self.purse.outpoint = made.pop().context("there is change")?;
        self.purse.output = payment.output[made.len()].clone();
        Ok(made)
    }

    /// Makes `outputs` in sealed blocks.
    fn make(&mut self, outputs: Vec<TxOut>) -> Result<Vec<OutPoint>> {
        let mut made = Vec::new();
        for some in outputs.chunks(90_000 / outputs[0].size()) {
            made.extend(self.pay(some.to_vec())?);
            self.wallet.generate(1)?;
        }
        Ok(made)
    }

    fn coins(&mut self, count: usize) -> Result<Vec<Coin>> {
        let key = Key::random(Kind::P2wpkh);
        let output = key.output(Amount::from_sat(1_000_000));
        let made = self.make(vec![output.clone(); count])?;
        Ok(made
            .into_iter()
            .map(|outpoint| Coin { outpoint, output: output.clone(), key })
            .collect())
    }

    fn fund(&mut self, specimen: &Specimen) -> Result<Transaction> {
        Ok(specimen.spend(&self.make(specimen.coins())?))
    }

    /// `len` payments that each spend the one before, pay `fee` and have `more` outputs.
    fn chain(&mut self, len: usize, fee: Amount, more: &[TxOut]) -> Result<Vec<Vec<u8>>> {
        let mut coin = self.coins(1)?.remove(0);
        let link = |_| {
            let change = coin.key.output(coin.output.value - fee);
            let payment = spend(&[coin.clone()], [&[change], more].concat());
            coin = Coin::find(&payment, &coin.key).expect("it has change");
            serialize(&payment)
        };
        Ok((0..len).map(link).collect())
    }

    /// Seals a block whose payments each pay the purse's key thousands of times. Returns its height.
    fn crowded_block(&mut self) -> Result<u32> {
        for _ in 0..9 {
            self.pay(vec![self.purse.key.output(Amount::ZERO); 3000])?;
        }
        self.wallet.generate(1)?;
        Ok(self.site.target.status()?.height.0)
    }

    fn flood(to: SocketAddr, connections: usize, opening: Vec<u8>, again: Vec<u8>) -> Flood {
        let traffic = Traffic::Bytes(opening, again);
        Flood { to, addresses: ADDRESSES, connections, traffic, reads: true, lasts: Duration::MAX }
    }

    fn native(&self, connections: usize, once: &[Vec<u8>], again: &[Vec<u8>]) -> Flood {
        Stage::flood(
            self.site.target.listen(),
            connections,
            frames(once, true),
            frames(again, false),
        )
    }

    fn http(&self, connections: usize, again: Vec<u8>) -> Flood {
        Stage::flood(self.site.rpc_listen(), connections, Vec::new(), again)
    }

    fn rpc(&self, body: &Value) -> Result<Vec<u8>> {
        let login = BASE64_STANDARD.encode(fs::read(self.site.data_dir().join(".cookie"))?);
        let (body, head) =
            (body.to_string(), format!("POST / HTTP/1.1\r\nAuthorization: Basic {login}"));
        Ok(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into())
    }

    fn p2p(&self, connections: usize, request: NetworkMessage) -> Result<Flood> {
        let running: Value =
            serde_json::from_slice(&fs::read(self.site.data_dir().join("node.json"))?)?;
        let to = running["p2p_listen"].as_str().context("the node serves no P2P")?.parse()?;
        let (none, address) = (ServiceFlags::NONE, Address::new(&to, ServiceFlags::NONE));
        let version = VersionMessage::new(none, 0, address.clone(), address, 0, String::new(), 0);
        let version =
            NetworkMessage::Version(VersionMessage { version: 70_016, relay: true, ..version });
        let encode = |message| serialize(&RawNetworkMessage::new(Magic::REGTEST, message));
        let opening = [version, NetworkMessage::WtxidRelay, NetworkMessage::Verack].map(encode);
        Ok(Stage::flood(to, connections, opening.concat(), encode(request)))
    }
}

fn frames(submissions: &[Vec<u8>], with_hello: bool) -> Vec<u8> {
    let hello = with_hello.then_some(Frame::Hello { chain_id: None, level: Level::Final });
    let mut bytes = Vec::new();
    let frames = hello.into_iter().chain(submissions.iter().map(|each| Frame::Submit(each)));
    frames.for_each(|frame| frame.encode(&mut bytes));
    bytes
}

fn get(path: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\n\r\n").into()
}

fn worthless(script_pubkey: ScriptBuf) -> TxOut {
    TxOut { value: Amount::ZERO, script_pubkey }
}

fn outpoints(transaction: &Transaction) -> Vec<OutPoint> {
    let txid = transaction.compute_txid();
    (0..transaction.output.len() as u32).map(|vout| OutPoint::new(txid, vout)).collect()
}
