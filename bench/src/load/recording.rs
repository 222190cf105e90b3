//! What a load sent and got back, and the figures that follow from it.
//!
//! The only way to a figure is [`Recording::check`], so every payment that is
//! counted has a receipt that the mint signed for exactly the bytes sent.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Wtxid;
use bitcoin::hashes::Hash as _;
use coopmint_log::body_hash;
use coopmint_protocol::{Entry, Event, Hash, Reason, ReceiptRun, Trust};
use hdrhistogram::Histogram;
use rayon::prelude::*;

use crate::{Payments, progress};

const SIGNIFICANT_DIGITS: u8 = 3;

/// One payment that was sent.
pub(super) struct Sent {
    payment: usize,
    /// When its latency starts, from the start of the load.
    since_ns: u64,
}

impl Sent {
    pub(super) fn new(payment: usize, since: Duration) -> Sent {
        Sent { payment, since_ns: since.as_nanos() as u64 }
    }
}

/// Receipts, and when they arrived.
pub(super) struct Answer {
    pub(super) at: Duration,
    pub(super) receipts: ReceiptRun,
}

/// One connection's two directions, each in order.
pub(super) struct Transcript {
    pub(super) sent: Vec<Sent>,
    pub(super) answers: Vec<Answer>,
}

/// Everything that one load sent and received.
pub struct Recording<'a> {
    pub(super) payments: Payments<'a>,
    pub(super) transcripts: Vec<Transcript>,
}

impl Recording<'_> {
    /// Checks every receipt's signature, proof and payment, on every core, and counts them.
    pub fn check(&self, trust: &Trust) -> Result<Tally> {
        let exchanges = self.exchanges()?;
        let bar = progress::bar("checking", self.sent());
        exchanges.par_iter().try_for_each(|(sent, Answer { receipts, .. })| {
            let checked = self.check_run(sent, receipts, trust);
            bar.inc(sent.len() as u64);
            checked.with_context(|| format!("the receipts from entry {} are bad", receipts.first))
        })?;
        let mut tally = Tally::new();
        for (sent, answer) in exchanges {
            tally.count(sent, answer)?;
        }
        Ok(tally)
    }

    pub(crate) fn sent(&self) -> usize {
        self.transcripts.iter().map(|transcript| transcript.sent.len()).sum()
    }

    /// The entries that the receipts show, each with the hash of its body.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &(Entry, Hash)> {
        let answers = self.transcripts.iter().flat_map(|transcript| &transcript.answers);
        answers.flat_map(|answer| &answer.receipts.entries)
    }

    /// Each answer, with the payments that it answers.
    fn exchanges(&self) -> Result<Vec<(&[Sent], &Answer)>> {
        let mut exchanges = Vec::new();
        for Transcript { sent, answers } in &self.transcripts {
            let mut unanswered = &sent[..];
            for answer in answers {
                let sent = unanswered.split_off(..answer.receipts.entries.len());
                exchanges
                    .push((sent.context("the node sent more receipts than payments")?, answer));
            }
            ensure!(unanswered.is_empty(), "{} payments have no receipt", unanswered.len());
        }
        Ok(exchanges)
    }

    fn check_run(&self, sent: &[Sent], receipts: &ReceiptRun, trust: &Trust) -> Result<()> {
        receipts.check(trust)?;
        for (sent, (entry, hash)) in sent.iter().zip(&receipts.entries) {
            let payment = self.payments.get(sent.payment);
            let is_for_payment = match entry.event {
                Event::Accepted { .. } => *hash == body_hash(payment),
                Event::Rejected { hash, .. } => hash == Wtxid::hash(payment),
                _ => false,
            };
            if !is_for_payment {
                bail!("payment {} got a receipt for something else: {entry:?}", sent.payment);
            }
        }
        Ok(())
    }
}

/// The counts and the latencies of one load.
#[derive(Debug)]
pub struct Tally {
    /// Of accepted payments only.
    latency_us: Histogram<u64>,
    rejections: HashMap<Reason, u64>,
    /// From the start to the last answer.
    elapsed: Duration,
}

impl Tally {
    fn new() -> Tally {
        let latency_us = Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range");
        Tally { latency_us, rejections: HashMap::new(), elapsed: Duration::ZERO }
    }

    fn count(&mut self, sent: &[Sent], answer: &Answer) -> Result<()> {
        self.elapsed = self.elapsed.max(answer.at);
        for (sent, (entry, _)) in sent.iter().zip(&answer.receipts.entries) {
            if let Event::Rejected { reason, .. } = entry.event {
                *self.rejections.entry(reason).or_default() += 1;
            } else {
                let latency = answer.at.saturating_sub(Duration::from_nanos(sent.since_ns));
                self.latency_us.record(latency.as_micros() as u64)?;
            }
        }
        Ok(())
    }

    /// Payments that were accepted.
    pub fn acked(&self) -> u64 {
        self.latency_us.len()
    }

    /// Payments that were refused.
    pub fn rejected(&self) -> u64 {
        self.rejections.values().sum()
    }

    /// Accepted payments a second, from the start of the load to its last answer.
    pub fn acked_per_second(&self) -> f64 {
        self.acked() as f64 / self.elapsed.as_secs_f64().max(f64::MIN_POSITIVE)
    }

    /// The milliseconds within which this share of the acks came, from 0.0 to 1.0.
    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latency_us.value_at_quantile(quantile) as f64 / 1e3
    }

    /// An error that gives the reasons, if any payment was refused.
    pub fn require_all_acked(&self) -> Result<()> {
        let describe =
            |(reason, count): (&Reason, _)| format!("{count} {reason}: {}", reason.meaning());
        let reasons: Vec<_> = self.rejections.iter().map(describe).collect();
        ensure!(reasons.is_empty(), "the node rejected payments. {}", reasons.join(" "));
        Ok(())
    }
}
