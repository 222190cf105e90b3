//! What a load sent and got back, and the figures that follow from it.
//!
//! The only way to a figure is [`Recording::check`], so every payment that is
//! counted has a receipt that the mint signed for exactly the bytes sent.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Wtxid;
use bitcoin::hashes::Hash as _;
use coopmint_log::body_hash;
use coopmint_protocol::{Entry, Event, Hash, LogIndex, Reason, ReceiptRun, Trust};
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

    fn since(&self) -> Duration {
        Duration::from_nanos(self.since_ns)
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
    /// The accepted receipts. A lone mint sends none, since its first answer is final.
    pub(super) promises: Vec<Answer>,
    /// The final receipts.
    pub(super) answers: Vec<Answer>,
}

/// For each payment in turn: when its receipt came, and the entry that it shows.
fn each(answers: &[Answer]) -> impl Iterator<Item = (Duration, (LogIndex, &Entry))> {
    answers.iter().flat_map(|Answer { at, receipts }| {
        let entries = (receipts.first.0..).map(LogIndex).zip(&receipts.entries);
        entries.map(|(index, (entry, _))| (*at, (index, entry)))
    })
}

/// Everything that one load sent and received.
pub struct Recording<'a> {
    pub(super) payments: Payments<'a>,
    pub(super) start: Instant,
    pub(super) transcripts: Vec<Transcript>,
}

impl Recording<'_> {
    /// Checks every receipt's signature, proof and payment, on every core, and counts them.
    pub fn check(&self, trust: &Trust) -> Result<Tally> {
        let exchanges = self.exchanges()?;
        let bar = progress::bar("checking", exchanges.iter().map(|(sent, _)| sent.len()).sum());
        exchanges.par_iter().try_for_each(|(sent, Answer { receipts, .. })| {
            let checked = self.check_run(sent, receipts, trust);
            bar.inc(sent.len() as u64);
            checked.with_context(|| format!("the receipts from entry {} are bad", receipts.first))
        })?;
        let mut tally = Tally::new();
        self.transcripts.iter().try_for_each(|transcript| tally.count(transcript))?;
        Ok(tally)
    }

    /// From `moment` until the first final receipt of a payment that was not due before it.
    pub fn final_again(&self, moment: Instant) -> Option<Duration> {
        let moment = moment.saturating_duration_since(self.start);
        let first = |Transcript { sent, answers, .. }: &Transcript| {
            let later = sent.iter().position(|sent| sent.since() >= moment)?;
            each(answers).nth(later).map(|(at, _)| at.saturating_sub(moment))
        };
        self.transcripts.iter().filter_map(first).min()
    }

    /// The longest time between two accepted receipts, on whichever connections.
    pub fn longest_pause(&self) -> Duration {
        let promises = self.transcripts.iter().flat_map(|transcript| &transcript.promises);
        let mut times: Vec<_> = promises.map(|promise| promise.at).collect();
        times.sort_unstable();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }

    /// How many payments were sent.
    pub fn sent(&self) -> usize {
        self.transcripts.iter().map(|transcript| transcript.sent.len()).sum()
    }

    /// The entries that the receipts show, each with the hash of its body.
    pub fn entries(&self) -> impl Iterator<Item = &(Entry, Hash)> {
        let answers = self.transcripts.iter().flat_map(|transcript| &transcript.answers);
        answers.flat_map(|answer| &answer.receipts.entries)
    }

    /// Each answer, with the payments that it answers.
    fn exchanges(&self) -> Result<Vec<(&[Sent], &Answer)>> {
        let mut exchanges = Vec::new();
        let levels = self.transcripts.iter().flat_map(|Transcript { sent, promises, answers }| {
            [(sent, answers)].into_iter().chain((!promises.is_empty()).then_some((sent, promises)))
        });
        for (sent, answers) in levels {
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

fn histogram() -> Histogram<u64> {
    Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range")
}

/// A backbone's second answers.
#[derive(Debug)]
pub struct Finality {
    latency_us: Histogram<u64>,
    /// Payments whose final receipt shows another entry than their accepted one.
    pub broken: u64,
}

impl Finality {
    /// The milliseconds within which this share of the final receipts came.
    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latency_us.value_at_quantile(quantile) as f64 / 1e3
    }
}

/// The counts and the latencies of one load.
#[derive(Debug)]
pub struct Tally {
    /// Of accepted payments only.
    latency_us: Histogram<u64>,
    finality: Option<Finality>,
    rejections: HashMap<Reason, u64>,
    /// From the start to the last answer.
    elapsed: Duration,
}

impl Tally {
    fn new() -> Tally {
        let (rejections, elapsed) = (HashMap::new(), Duration::ZERO);
        Tally { latency_us: histogram(), finality: None, rejections, elapsed }
    }

    fn count(&mut self, transcript: &Transcript) -> Result<()> {
        let mut promises = each(&transcript.promises);
        for (sent, (at, answer)) in transcript.sent.iter().zip(each(&transcript.answers)) {
            let micros = |at: Duration| at.saturating_sub(sent.since()).as_micros() as u64;
            let promise = promises.next();
            self.elapsed = self.elapsed.max(at);
            if let Some((_, promised)) = promise {
                let new = || Finality { latency_us: histogram(), broken: 0 };
                let finality = self.finality.get_or_insert_with(new);
                finality.broken += u64::from(promised != answer);
                finality.latency_us.record(micros(at))?;
            }
            match answer.1.event {
                Event::Rejected { reason, .. } => *self.rejections.entry(reason).or_default() += 1,
                _ => self.latency_us.record(micros(promise.map_or(at, |first| first.0.min(at))))?,
            }
        }
        Ok(())
    }

    /// What followed the acks, on a backbone.
    pub fn finality(&self) -> Option<&Finality> {
        self.finality.as_ref()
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
