//! `coopmint trace`: a payment's way from its issuer, through relays, to the mint and a block.
//!
//! Nothing that a node says is believed without its proof. Each hop is shown by
//! the receiver's signed record, which holds the sender's signed record, so the
//! order of the hops rests on hashes and not on clocks.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::{Network, TxMerkleNode, Txid};
use coopmint_protocol::{
    ChainId, Event, Height, HttpClient, HttpError, LogIndex, NodeKey, Receipt, Roster, Trust,
};
use coopmint_relay::{Action, ProvenRecord};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::shared::{Target, describe};
use super::verify::Expectation;

const MAX_NODES: usize = 64;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The payment
    txid: Txid,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    expected: Expectation,
}

#[derive(Deserialize)]
struct Status {
    key: NodeKey,
    mint: Option<NodeKey>,
    chain_id: ChainId,
    address_network: Network,
}

#[derive(Deserialize)]
struct Peer {
    key: NodeKey,
    api: Option<SocketAddr>,
}

#[derive(Deserialize)]
struct BlockProof {
    header: String,
    seal: LogIndex,
    position: u64,
    siblings: Vec<TxMerkleNode>,
}

struct Trace {
    txid: Txid,
    chain: ChainId,
    network: Network,
}

/// A node to ask, and how many hops upstream of the first it is.
struct Stop {
    key: NodeKey,
    http: Option<HttpClient>,
    depth: i32,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let http = args.target.http()?;
    let status: Status = get(&http, "/api/status")?;
    let mint = status.mint.context("the node has no ledger yet")?;
    let mut trust = args.expected.trust(status.chain_id, mint)?;
    if let Some(changes) = find::<Value>(&http, "/api/rosters")? {
        if !args.expected.names_a_key()? {
            let founders = Roster::deserialize(&changes["founders"]);
            trust = Trust::backbone(status.chain_id, founders.context("in /api/rosters")?);
        }
        trust.follow_rosters(&changes.to_string())?;
    }
    let trace = Trace { txid: args.txid, chain: trust.chain_id(), network: status.address_network };

    let receipt = find::<Receipt>(&http, &format!("/api/receipt/{}", args.txid))?;
    let hops = trace.walk(Stop { key: status.key, http: Some(http.clone()), depth: 0 })?;
    hops.iter().for_each(|line| println!("{line}"));
    let receipt = receipt.context("the node's ledger holds no such payment")?;
    receipt.check_current(&trust).context("the payment's receipt is bad")?;
    let (Event::Accepted { txid, height, .. }, index) = (receipt.entry.event, receipt.index) else {
        bail!("the transaction is a coinbase, which no one sent");
    };
    ensure!(txid == args.txid, "the node sent the receipt of another payment");
    // On a backbone, a later mint may have signed the checkpoint.
    let mint = match receipt.checkpoint.epoch == receipt.entry.epoch || trust.rosters().is_empty() {
        true => receipt.checkpoint.signer.address(trace.network).to_string(),
        false => format!("the mint of epoch {}", receipt.entry.epoch),
    };
    println!("{mint} {} (ledger entry {index}, {})", describe(&receipt.entry), receipt.level);
    println!("{}", trace.block(&http, &trust, height)?);
    println!("Every proof above holds.");
    Ok(())
}

impl Trace {
    /// What the nodes on the payment's way have signed for, from its issuer on.
    fn walk(&self, first: Stop) -> Result<Vec<String>> {
        let (mut seen, mut lines) = (BTreeSet::from([first.key]), Vec::new());
        let mut stops = VecDeque::from([first]);
        while let Some(Stop { key, http, depth }) = stops.pop_front() {
            let name = key.address(self.network);
            let ask = |http: &HttpClient| {
                let records: Vec<ProvenRecord> =
                    get(http, &format!("/api/activity/{}", self.txid))?;
                Ok::<(_, Vec<Peer>), anyhow::Error>((records, get(http, "/api/peers")?))
            };
            let (records, peers) =
                match http.as_ref().context("its address is not known").and_then(ask) {
                    Ok(answers) => answers,
                    Err(error) => {
                        lines.push((depth, format!("{name} cannot be asked: {error}")));
                        continue;
                    }
                };
            for proven in records {
                let hop =
                    self.check(key, &proven).with_context(|| format!("{name} sent a bad record"));
                let (words, neighbour) = hop?;
                lines.push((depth, format!("{name} {words} (its record {})", proven.stamp.index)));
                if let Some((key, step)) = neighbour
                    && seen.len() < MAX_NODES
                    && seen.insert(key)
                {
                    let api = peers.iter().filter(|peer| peer.key == key).find_map(|peer| peer.api);
                    stops.push_back(Stop {
                        key,
                        http: api.map(HttpClient::new),
                        depth: depth + step,
                    });
                }
            }
        }
        lines.sort_by_key(|&(depth, _)| depth);
        Ok(lines.into_iter().map(|(_, line)| line).collect())
    }

    /// Checks one record of `node`. Returns its words, and the peer that it names with its way.
    fn check(
        &self,
        node: NodeKey,
        proven: &ProvenRecord,
    ) -> Result<(String, Option<(NodeKey, i32)>)> {
        let record =
            proven.stamp.open(&proven.body, node, self.chain).context("its proof fails")?;
        ensure!(record.action.txids().contains(&self.txid), "it is about other payments");
        Ok(match record.action {
            Action::Forwarded { peer, txids } => {
                let (to, count) = (peer.address(self.network), txids.len());
                (format!("forwarded it to {to} in a batch of {count}"), Some((peer, 1)))
            }
            Action::Received { peer, txids, stamp } => {
                ensure!(
                    stamp.forwards(&txids, [peer, node], self.chain),
                    "its sender's proof fails"
                );
                let from = peer.address(self.network);
                (
                    format!("received it from {from}, after the sender's record {}", stamp.index),
                    Some((peer, -1)),
                )
            }
            _ => ("issued it for a client".into(), None),
        })
    }

    /// Checks the payment's Merkle branch, and the mint's seal of that block.
    fn block(&self, http: &HttpClient, trust: &Trust, height: Height) -> Result<String> {
        let Some(proof) = find::<BlockProof>(http, &format!("/api/proof/block/{}", self.txid))?
        else {
            return Ok(format!("block {height} is not sealed yet"));
        };
        let header: Header = bitcoin::consensus::encode::deserialize_hex(&proof.header)?;
        let (mut node, mut position) =
            (TxMerkleNode::from_raw_hash(self.txid.into()), proof.position);
        for sibling in proof.siblings {
            let pair = if position % 2 == 0 { [node, sibling] } else { [sibling, node] };
            node = TxMerkleNode::hash(pair.map(Hash::to_byte_array).as_flattened());
            position /= 2;
        }
        ensure!(node == header.merkle_root, "the payment's Merkle branch is bad");
        let (seal, hash): (Receipt, _) =
            (get(http, &format!("/api/log/{}", proof.seal))?, header.block_hash());
        seal.check_current(trust).context("the seal's receipt is bad")?;
        ensure!(seal.entry.event == Event::Seal { hash, height }, "the seal is of another block");
        let (position, entry) = (proof.position, seal.index);
        Ok(format!(
            "block {height}, {hash}, holds it at position {position} (ledger entry {entry})"
        ))
    }
}

fn get<T: DeserializeOwned>(http: &HttpClient, path: &str) -> Result<T> {
    find(http, path)?.with_context(|| format!("the node has no {path}"))
}

fn find<T: DeserializeOwned>(http: &HttpClient, path: &str) -> Result<Option<T>> {
    match http.get(path) {
        Err(HttpError::Status { status: 404, .. }) => Ok(None),
        answer => {
            serde_json::from_value(answer?).with_context(|| format!("in the answer to {path}"))
        }
    }
}
