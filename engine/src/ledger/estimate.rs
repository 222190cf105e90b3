//! How much work submissions will take, worked out without running any script.

use std::time::Duration;

use bitcoin::Amount;
use coopmint_protocol::Reason;

use crate::agents::Agents;
use crate::coins::{Coin, Coins, Origin};
use crate::governance::is_agent_record;
use crate::rules::work::{MAX_SPENT_LEN, MAX_WORK, Work, screening};
use crate::rules::{self, Input, Output, Tx};

/// A P2WPKH script.
const PLAIN_SCRIPT: [u8; 22] = *b"\x00\x14any twenty bytes do.";

/// The part of a ledger that estimates work.
#[derive(Clone, Copy)]
pub struct WorkEstimates<'a> {
    pub(super) coins: &'a Coins,
    pub(super) is_backbone: bool,
}

impl WorkEstimates<'_> {
    /// The most work that each submission will take at the mint. They may spend earlier ones.
    ///
    /// A coin that is neither among those nor in this ledger is taken for a plain one.
    pub fn each<'a>(
        self,
        submissions: impl IntoIterator<Item = &'a [u8]>,
    ) -> impl Iterator<Item = Duration> {
        let mut earlier: Vec<Tx<'a>> = Vec::new();
        submissions.into_iter().map(move |bytes| {
            let Ok(tx) = rules::parse(bytes) else {
                return if self.is_backbone && is_agent_record(bytes) {
                    agent_record_work(bytes)
                } else {
                    screening(bytes.len(), 0)
                };
            };
            let unknown = |input: &Input<'_>| {
                let (txid, vout) = input.source();
                let parent = earlier.iter().rev().find(|parent| parent.txid == txid);
                let plain = Output { value: Amount::ZERO, script: &PLAIN_SCRIPT };
                let output = parent.and_then(|parent| parent.outputs.get(vout).copied());
                Coin::new(output.unwrap_or(plain), Origin::default())
            };
            let coin =
                |input: &Input<'_>| self.coins.at(input.outpoint).or_else(|| Some(unknown(input)));
            let work = match spent_coins(&tx, coin).map(|coins| Work::of(&tx, &coins)) {
                Ok(work) if work.is_within_limits() => work.total(),
                _ => screening(bytes.len(), MAX_SPENT_LEN),
            };
            earlier.push(tx);
            work
        })
    }
}

/// The most work that a record takes: it is read, and its signature checked, twice.
pub(crate) fn agent_record_work(record: &[u8]) -> Duration {
    match Agents::runs_scripts(record) {
        true => MAX_WORK,
        false => Duration::from_nanos(200_000 + 100 * record.len() as u64),
    }
}

/// The coins of `tx`, as long as they are not too long to be worth reading.
pub(super) fn spent_coins(
    tx: &Tx<'_>,
    coin: impl Fn(&Input<'_>) -> Option<Coin>,
) -> Result<Vec<Coin>, Reason> {
    let mut spent_len = 0;
    let read = |input| {
        let coin = coin(input).ok_or(Reason::MissingOrSpent)?;
        spent_len += coin.script.len();
        (spent_len <= MAX_SPENT_LEN).then_some(coin).ok_or(Reason::TooLarge)
    };
    tx.inputs.iter().map(read).collect()
}
