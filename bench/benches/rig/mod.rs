//! A real mint in this process, on a real disk, with the threads that a node gives it.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use bitcoin::constants::COINBASE_MATURITY;
use coopmint_devnet::{Coin, Funding, Key, Kind, Mix, Scratch, Workload};
use coopmint_engine::{Ledger, Mint, MintOptions, Options};
use coopmint_protocol::{Chain, LogIndex, SigningKey, Timestamp};
use coopmint_sigverify::Verifier;

/// The node's allocator, since allocation is part of every stage.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Payments in a full batch, as a core takes them from its connections.
pub(crate) const BATCH_LEN: usize = 256;

pub(crate) struct Rig {
    pub(crate) mint: Mint,
    threads: Vec<JoinHandle<()>>,
    _scratch: Scratch,
}

impl Rig {
    /// Opens a new ledger whose blocks never fill and whose subsidy does not run out.
    pub(crate) fn open(scratch: Scratch, verifier: Verifier) -> Result<Rig> {
        let mut rules = Chain::regtest().rules().clone();
        (rules.max_block_weight, rules.halving_interval) = (1_000_000_000_000, 210_000);
        let storage = Options::new(scratch.path(), verifier);
        let options = MintOptions::new(SigningKey::generate());
        let (mint, committer) =
            Mint::open(Chain::new(rules)?, storage, options, Timestamp::now(), &|_, _, _| ())?;

        let mut threads = vec![thread::spawn(|| committer.run().expect("the log takes writes"))];
        for upkeep in [
            |ledger: &Ledger| ledger.upkeep().keep_assembled(),
            |ledger: &Ledger| ledger.upkeep().keep_indexed(),
        ] {
            let ledger = Arc::clone(mint.ledger());
            threads.push(thread::spawn(move || upkeep(&ledger)));
        }
        Ok(Rig { mint, threads, _scratch: scratch })
    }

    /// Makes `count` coins. Gives the transactions that made them, and a payment from each.
    pub(crate) fn prepare(&self, mix: Mix, count: usize) -> Result<(Vec<Vec<u8>>, Workload)> {
        let key = Key::random(Kind::P2wpkh);
        let seal = || self.mint.seal(&key.address(), Timestamp::now());
        let mut purse: Vec<Coin> = Vec::new();
        while Funding::cost(count) > purse.iter().map(|coin| coin.output.value).sum() {
            let block = seal()?;
            self.mint.ledger().block_until(block.seal.context("a block has no seal")?.next())?;
            let coinbase = self.mint.ledger().blocks().seal_of(&block)?.coinbase;
            purse.push(Coin::find(&coinbase, &key).context("a coinbase pays another key")?);
        }
        (0..COINBASE_MATURITY).try_for_each(|_| seal().map(drop))?;

        let mut funding = Funding::new(mix, count, purse);
        let transactions: Vec<_> = funding.by_ref().flatten().collect();
        self.accept(transactions.iter().map(Vec::as_slice))?;
        Ok((transactions, Workload::sign(&funding)))
    }

    /// Admits transactions in full batches, and waits until they are signed for.
    ///
    /// Gives the last one's entry. It is an error unless all are accepted.
    pub(crate) fn accept<'a>(&self, all: impl Iterator<Item = &'a [u8]>) -> Result<LogIndex> {
        let (all, before): (Vec<_>, _) = (all.collect(), self.mint.counters().accepted);
        let mut last = LogIndex(0);
        for batch in all.chunks(BATCH_LEN) {
            last = self.mint.admit(batch, Timestamp::now())?.pop().unwrap_or(last);
        }
        self.mint.ledger().block_until(last.next())?;
        let accepted = self.mint.counters().accepted - before;
        ensure!(accepted == all.len() as u64, "only {accepted} of {} were accepted", all.len());
        Ok(last)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.mint.stop();
        for thread in self.threads.drain(..) {
            // A thread that panicked has said why, and the mint has failed its callers.
            let _ = thread.join();
        }
    }
}
