//! The node under load, seen through its public interfaces alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Txid;
use coopmint_protocol::{Client, Event, Hash, Height, HttpClient, LogIndex, NodeKey, Trust};
use serde::Deserialize;
use serde_json::json;

use crate::block::{self, CheckedBlock};
use crate::{Funding, Mix, NodeProcess, Recording, Wallet, Workload, progress};

/// A node counts as quiet once it uses under a tenth of a core for this long.
const QUIET: Duration = Duration::from_millis(100);
const MAX_STALL: Duration = Duration::from_secs(60);
const MAX_SETTLING: Duration = Duration::from_secs(5);

/// The part of `/api/status` that benchmarks use.
#[derive(Debug, Deserialize)]
pub struct Status {
    /// The last sealed block.
    pub height: Height,
    /// The entries that it holds.
    pub log_size: LogIndex,
    /// The unspent outputs.
    pub coins: u64,
    /// How it checks signatures.
    pub sigverify: String,
    /// How its cores use their sockets.
    pub transport: String,
    /// The cores that take payments.
    pub cores: usize,
    /// The CPU time that it has used.
    pub cpu_us: u64,
}

/// A regtest node to fund, to load and to audit.
#[derive(Debug)]
pub struct Target {
    listen: SocketAddr,
    http: HttpClient,
    trust: Trust,
    mint: NodeKey,
    wallet: Wallet,
}

impl Target {
    /// Attaches to a running node, and from then on trusts only the mint that it now names.
    pub fn attach(listen: SocketAddr, http: &HttpClient) -> Result<Target> {
        let client = Client::connect(listen, None);
        let client = client.with_context(|| format!("cannot connect to {listen}"))?;
        let (trust, mint) = (client.trust().clone(), client.welcome().mint);
        Ok(Target { listen, http: http.clone(), trust, mint, wallet: Wallet::new(http) })
    }

    /// Attaches to a child process.
    pub fn of(node: &NodeProcess) -> Result<Target> {
        Target::attach(node.listen(), node.http())
    }

    /// What its receipts are checked against.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// The key that signs its receipts.
    pub fn mint(&self) -> NodeKey {
        self.mint
    }

    /// Where it serves the native protocol.
    pub fn listen(&self) -> SocketAddr {
        self.listen
    }

    /// A client of its JSON-RPC and HTTP API.
    pub fn http(&self) -> &HttpClient {
        &self.http
    }

    /// Asks how it stands.
    pub fn status(&self) -> Result<Status> {
        serde_json::from_value(self.http.get("/api/status")?).context("the status is malformed")
    }

    /// The node's CPU time once its background work is done, so that a difference includes that.
    pub fn settled_cpu(&self) -> Result<Duration> {
        let cpu = || anyhow::Ok(Duration::from_micros(self.status()?.cpu_us));
        let (start, mut before) = (Instant::now(), cpu()?);
        loop {
            thread::sleep(QUIET);
            let after = cpu()?;
            if after.saturating_sub(before) < QUIET / 10 || start.elapsed() > MAX_SETTLING {
                return Ok(after);
            }
            before = after;
        }
    }

    /// Waits until its ledger is as long as that of `other` is now. It is an error if it stalls.
    pub fn catch_up_with(&self, other: &Target) -> Result<()> {
        let (goal, mut size, mut grew) = (other.status()?.log_size, LogIndex(0), Instant::now());
        loop {
            match self.status()?.log_size {
                now if now >= goal => return Ok(()),
                now if now > size => (size, grew) = (now, Instant::now()),
                _ => ensure!(
                    grew.elapsed() < MAX_STALL,
                    "a relay is stuck at entry {size} of {goal}"
                ),
            }
            thread::sleep(QUIET / 4);
        }
    }

    /// The number and the bytes of the payments with a fee, from the entry `next` on.
    pub fn paid_since(&self, mut next: LogIndex) -> Result<(u64, u64)> {
        let (mut count, mut len) = (0, 0);
        loop {
            let page = self.http.get(&format!("/api/log?from={next}&limit=1000"))?;
            let entries = page["entries"].as_array().context("a page has no entries")?;
            for paid in entries.iter().filter(|entry| entry["fee_sat"].as_u64() > Some(0)) {
                (count, len) =
                    (count + 1, len + paid["body"].as_str().map_or(0, str::len) as u64 / 2);
            }
            if entries.is_empty() {
                return Ok((count, len));
            }
            next.0 += entries.len() as u64;
        }
    }

    /// Makes `count` coins in sealed blocks, and signs a payment from each.
    pub fn prepare(&self, mix: Mix, count: usize) -> Result<Workload> {
        Ok(Workload::sign(&self.fund(mix, count)?))
    }

    /// Makes `count` coins in sealed blocks.
    pub fn fund(&self, mix: Mix, count: usize) -> Result<Funding> {
        let purse = self.wallet.mature_worth(Funding::cost(count))?;
        let mut funding = Funding::new(mix, count, purse);
        let mut client = Client::connect(self.listen, Some(self.trust.clone()))?;
        let bar = progress::bar("funding", funding.len());
        for block in &mut funding {
            for receipt in client.submit_all(&block).context("funding failed")? {
                if let Event::Rejected { reason, .. } = receipt.entry.event {
                    bail!("a funding transaction was rejected as {reason}: {}", reason.meaning());
                }
            }
            self.wallet.generate(1)?;
            bar.inc(1);
        }
        Ok(funding)
    }

    /// Seals blocks until every one that a receipt names exists.
    pub fn seal(&self, recordings: &[&Recording<'_>]) -> Result<()> {
        if let Some(last) = heights(recordings).last() {
            let missing = last.0.saturating_sub(self.status()?.height.0);
            if missing > 0 {
                self.wallet.generate(missing)?;
            }
        }
        Ok(())
    }

    /// Seals and reads the blocks that the receipts name, and looks for every acked payment.
    pub fn audit(&self, recordings: &[&Recording<'_>]) -> Result<Audit> {
        self.seal(recordings)?;
        let entries = || recordings.iter().flat_map(|recording| recording.entries());
        let mut unseen = HashMap::with_capacity(entries().count());
        for (entry, hash) in entries() {
            if let Event::Accepted { txid, height, .. } = &entry.event {
                unseen.insert(hash, (txid, *height));
            }
        }
        let bar = progress::bar("auditing", unseen.len());
        let mut blocks = BTreeMap::new();
        for height in heights(recordings) {
            let block = self.read_block(height, |txid, hash| {
                if unseen.get(hash) == Some(&(&txid, height)) {
                    unseen.remove(hash);
                    bar.inc(1);
                }
            });
            blocks.insert(height, block.with_context(|| format!("block {height} is bad"))?);
        }
        Ok(Audit { lost: unseen.len() as u64, blocks })
    }

    fn read_block(&self, height: Height, visit: impl FnMut(Txid, &Hash)) -> Result<CheckedBlock> {
        let block = block::read(self.http.stream(&format!("/api/block/{height}"))?, visit)?;
        let (hash, sealed) =
            (block.header.block_hash(), self.http.call("getblockhash", json!([height]))?);
        ensure!(json!(hash) == sealed, "its hash is {hash}, but the chain has {sealed}");
        Ok(block)
    }
}

/// What the sealed blocks show.
#[derive(Debug)]
pub struct Audit {
    /// Acked payments whose bytes are not in the block that their receipt names.
    pub lost: u64,
    blocks: BTreeMap<Height, CheckedBlock>,
}

impl Audit {
    /// The block at `height`, if a receipt names it.
    pub fn block(&self, height: Height) -> Option<&CheckedBlock> {
        self.blocks.get(&height)
    }
}

fn heights(recordings: &[&Recording<'_>]) -> BTreeSet<Height> {
    let mut heights = BTreeSet::new();
    for (entry, _) in recordings.iter().flat_map(|recording| recording.entries()) {
        if let Event::Accepted { height, .. } = entry.event {
            heights.insert(height);
        }
    }
    heights
}
