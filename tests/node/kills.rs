//! SIGKILL under load. `COOPMINT_KILLS` says how often.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use bitcoin::consensus::serialize;
use coopmint_devnet::NodeProcess;
use coopmint_protocol::{Client, ClientError, Event, LogIndex, ReceiptRun, Trust};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::files::{trials, wait_until};
use crate::home::Home;
use crate::toy::{self, Coin};
use crate::user::User;

/// Segments roll, and snapshots, index runs and pruning fall due, in nearly every life.
const FLAGS: &str = "--segment-size 32KiB --snapshot-after 1 --index-batch 200 --prune 1";

/// Sends one endless chain of payments, and keeps every receipt.
struct Sender {
    coin: Coin,
    unanswered: Vec<Vec<u8>>,
    runs: Vec<ReceiptRun>,
    /// The payment that was acknowledged last, and its entry.
    last: Option<(Vec<u8>, LogIndex)>,
}

impl Sender {
    /// Sends until the node is gone, starting with whatever its last life left unanswered.
    fn load(&mut self, client: Client, acked: &AtomicUsize) -> Result<(), ClientError> {
        let (mut sender, mut receiver) = client.split();
        for window in (1..40).cycle() {
            for payment in toy::chain(self.coin).take(window) {
                self.coin = toy::coins(&payment)[0];
                self.unanswered.push(serialize(&payment));
            }
            self.unanswered.iter().try_for_each(|payment| sender.submit(payment))?;
            sender.flush()?;
            while !self.unanswered.is_empty() {
                let run = receiver.receive()?;
                let last = self.unanswered.drain(..run.entries.len()).next_back().unwrap();
                self.last = Some((last, LogIndex(run.first.0 + run.entries.len() as u64 - 1)));
                acked.fetch_add(run.entries.len(), SeqCst);
                self.runs.push(run);
            }
        }
        Ok(())
    }

    /// A receipt is proved against its checkpoint. If that is of a prefix of the
    /// ledger, then the entry is still there, and no two checkpoints conflict.
    fn check(&self, node: &NodeProcess, trust: &Trust, from_run: usize) {
        let log = coopmint_engine::read_log(node.data_dir()).unwrap();
        for run in &self.runs[from_run..] {
            run.check(trust).unwrap();
            assert!(
                run.entries.iter().all(|(entry, _)| matches!(entry.event, Event::Accepted { .. }))
            );
            assert_eq!(log.head_at(run.checkpoint.size).unwrap(), run.checkpoint.head());
        }
        if let Some((payment, index)) = &self.last {
            assert_eq!(node.client().unwrap().submit(payment).unwrap().index, *index);
        }
    }
}

/// Loads the node with payments and seals, and kills it once it has acknowledged `goal` payments.
fn kill_under_load(mut node: NodeProcess, senders: &mut [Sender], goal: usize) -> usize {
    let (acked, http) = (&AtomicUsize::new(0), node.http().clone());
    thread::scope(|scope| {
        for sender in senders {
            let client = node.client().unwrap();
            scope.spawn(move || sender.load(client, acked).unwrap_err());
        }
        scope.spawn(
            move || while http.call("generatetoaddress", json!([1, toy::address()])).is_ok() {},
        );
        wait_until(|| acked.load(SeqCst) >= goal);
        node.kill().unwrap();
        drop(node);
    });
    acked.load(SeqCst)
}

#[test]
fn no_receipt_is_lost_and_no_two_checkpoints_conflict() {
    let (home, mut rng) = (Home::new(), StdRng::seed_from_u64(1));
    let mut node = home.start(FLAGS);
    let sender = |coin| Sender { coin, unanswered: vec![], runs: vec![], last: None };
    let mut senders: Vec<_> = node.fund(3).into_iter().map(sender).collect();
    let (trust, kills, mut acked) = (node.trust(), trials("COOPMINT_KILLS", 10), 0);
    for _ in 0..kills {
        let checked: Vec<_> = senders.iter().map(|sender| sender.runs.len()).collect();
        acked += kill_under_load(node, &mut senders, rng.gen_range(1..1000));
        node = home.start(FLAGS);
        senders.iter().zip(checked).for_each(|(sender, from)| sender.check(&node, &trust, from));
    }
    senders.iter().for_each(|sender| sender.check(&node, &trust, 0));
    node.stop().unwrap();
    home.verify();
    println!("{kills} kills kept {acked} receipts");
}
