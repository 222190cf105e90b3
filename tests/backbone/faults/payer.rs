//! A client that pays through whatever happens, and keeps every receipt.
//!
//! Its payments form one chain, each spending the last. Among them go its bids for coins that all
//! clients try to spend at about the same time. It sends a payment again only on a new connection.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::consensus::serialize;
use bitcoin::{Amount, Transaction};
use coopmint_devnet::{Coin, Key, Kind, spend};
use coopmint_protocol::{Client, ClientError, Level, Receipt, ReceiptRun, Sender, Trust};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

/// How long the clients bid for one coin, before they turn to the next.
const CONTEST: Duration = Duration::from_millis(400);
const REDIAL: Duration = Duration::from_millis(50);
/// How long the last answers may take.
const DRAIN: Duration = Duration::from_secs(60);

/// One payment, and all that was said of it.
#[derive(Clone)]
pub(super) struct Payment {
    pub(super) transaction: Transaction,
    /// Whether other clients may spend the same coin.
    pub(super) is_contested: bool,
    pub(super) receipts: Vec<Receipt>,
    pub(super) made: Instant,
    /// When its final receipt came.
    pub(super) settled: Option<Instant>,
}

impl Payment {
    fn new(transaction: Transaction, is_contested: bool) -> Payment {
        let (receipts, made, settled) = (Vec::new(), Instant::now(), None);
        Payment { transaction, is_contested, receipts, made, settled }
    }
}

/// What the clients of one schedule share.
pub(super) struct Workload {
    pub(super) nodes: Vec<SocketAddr>,
    pub(super) trust: Trust,
    pub(super) contested: Vec<Coin>,
    pub(super) opened: Instant,
    pub(super) is_closed: AtomicBool,
}

pub(super) struct Payer<'a> {
    workload: &'a Workload,
    level: Level,
    /// How long it waits for a final answer before it tries another node.
    patience: Duration,
    rng: StdRng,
    coin: Coin,
    last_bid: Option<usize>,
    history: Vec<Payment>,
    /// The first payment that has no final receipt.
    settled: usize,
    closed_at: Option<Instant>,
}

impl<'a> Payer<'a> {
    pub(super) fn new(
        workload: &'a Workload,
        coin: Coin,
        (level, patience): (Level, Duration),
        rng: StdRng,
    ) -> Payer<'a> {
        let (last_bid, history, settled, closed_at) = (None, Vec::new(), 0, None);
        Payer { workload, level, patience, rng, coin, last_bid, history, settled, closed_at }
    }

    /// Pays, at first at `home`, until the workload has closed and every answer is final.
    pub(super) fn run(mut self, home: usize) -> Vec<Payment> {
        let mut node = self.workload.nodes[home];
        while !self.is_done() {
            match self.visit(node) {
                Err(
                    error @ (ClientError::Receipt(_)
                    | ClientError::Protocol(_)
                    | ClientError::WrongMint(_)),
                ) => panic!("{node}: {error}"),
                Err(_) => thread::sleep(REDIAL),
                Ok(()) => {}
            }
            node = *self.workload.nodes.choose(&mut self.rng).unwrap();
        }
        self.history
    }

    fn is_done(&mut self) -> bool {
        self.workload.is_closed.load(SeqCst) && {
            let since = self.closed_at.get_or_insert_with(Instant::now).elapsed();
            self.settled == self.history.len() || since > DRAIN
        }
    }

    fn visit(&mut self, node: SocketAddr) -> Result<(), ClientError> {
        let client = Client::connect_at(node, Some(self.workload.trust.clone()), self.level)?;
        let mut trust = client.trust().clone();
        let ((sender, mut receiver), (arrive, arrived)) = (client.split(), mpsc::channel());
        // It ends when the node hangs up, or has nobody to give the next receipts to.
        thread::spawn(move || {
            let mut next = || {
                let run = receiver.receive_any()?;
                receiver.update(&mut trust)?;
                Ok(run.check(&trust).map(|()| run)?)
            };
            let (mut is_open, mut is_heard) = (true, true);
            while is_open && is_heard {
                let run: Result<_, ClientError> = next();
                is_open = run.is_ok();
                is_heard = arrive.send(run).is_ok();
            }
        });
        self.converse(sender, &arrived)
    }

    fn converse(
        &mut self,
        mut sender: Sender,
        arrived: &mpsc::Receiver<Result<ReceiptRun, ClientError>>,
    ) -> Result<(), ClientError> {
        let (mut sent, mut promised) = (self.settled, self.settled);
        let (mut due, mut moved) = (Instant::now(), Instant::now());
        while !self.is_done() && moved.elapsed() < self.patience {
            if due <= Instant::now() {
                self.write_more();
                due = Instant::now() + Duration::from_millis(self.rng.gen_range(50..450));
            }
            for payment in &self.history[sent..] {
                sender.submit(&serialize(&payment.transaction))?;
            }
            sender.flush()?;
            sent = self.history.len();
            let run = match arrived.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Err(RecvTimeoutError::Timeout) => continue,
                run => run.map_err(|_| ClientError::Closed)??,
            };
            let is_final = run.level == Level::Final;
            let next = if is_final { &mut self.settled } else { &mut promised };
            for receipt in run.receipts()? {
                self.history[*next].receipts.push(receipt);
                self.history[*next].settled = is_final.then(Instant::now);
                *next += 1;
            }
            moved = if is_final { Instant::now() } else { moved };
        }
        Ok(())
    }

    fn write_more(&mut self) {
        if self.closed_at.is_some() {
            return;
        }
        for _ in 0..self.rng.gen_range(1..=6) {
            let (coin, key) = (self.coin.clone(), self.coin.key);
            let change = key.output(coin.output.value - Coin::FEE);
            let transaction = spend(&[coin], vec![change]);
            self.coin = Coin::find(&transaction, &key).unwrap();
            self.history.push(Payment::new(transaction, false));
        }
        let contest = self.workload.opened.elapsed().div_duration_f64(CONTEST) as usize;
        let is_new = self.last_bid.replace(contest) != Some(contest);
        if let Some(coin) = self.workload.contested.get(contest).filter(|_| is_new) {
            let transaction = coin.pay(&Key::random(Kind::P2wpkh), Amount::from_sat(1000));
            self.history.push(Payment::new(transaction, true));
        }
    }
}
