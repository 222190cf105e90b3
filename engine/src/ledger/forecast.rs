//! What would become of transactions if they were submitted now.
//!
//! Nothing here changes the state or writes to the log. The rules are the mint's
//! own, so a forecast is wrong only if the ledger moves on, or if it is made away
//! from a mint that fills blocks to less than the chain allows.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bitcoin::opcodes::all::OP_NOP10;
use bitcoin::script::Instruction;
use bitcoin::{Amount, Script, Weight};
use coopmint_protocol::{Chain, LogIndex, Reason};
use coopmint_sigverify::Verifier;

use super::estimate::spent_coins;
use super::signed::Signed;
use crate::Error;
use crate::coins::{Coin, Origin};
use crate::order::{Limits, Order};
use crate::policy::{FeeClass, Policy, Price};
use crate::rules::work::{MAX_WORK, Work};
use crate::rules::{self, Input, Locks, OutPointBytes, Output, Spend, Tx};
use crate::state::State;
use crate::store::index::Index;

const MAX_PUSH_LEN: usize = 520;

/// The answer that a transaction would get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preview {
    /// It would be accepted, and pay this fee.
    Valid(Amount),
    /// It was accepted before, by this entry.
    Known(LogIndex),
    /// It would be rejected.
    Invalid(Reason),
}

/// What a transaction would cost its sender. It says nothing of validity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quote {
    /// What it leaves for the mint.
    pub fee: Fee,
    /// Its weight.
    pub weight: Weight,
    /// Its largest output that no one could ever spend.
    pub burn: Amount,
}

/// A transaction's fee, as far as this ledger can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fee {
    /// Inputs less outputs, or zero if it overspends.
    Due(Amount),
    /// It was accepted before, so sending it again costs nothing.
    Paid,
    /// This ledger lacks one of its coins.
    Unknown,
}

/// The part of a ledger that tries transactions out.
#[derive(Clone, Copy)]
pub struct Forecast<'a> {
    pub(super) chain: &'a Chain,
    pub(super) state: &'a State,
    pub(super) index: &'a Index,
    pub(super) signed: &'a Signed,
    pub(super) verifier: &'a Verifier,
    pub(super) is_backbone: bool,
}

impl Forecast<'_> {
    /// Judges `transactions` in order, each as if the valid ones before it had been accepted.
    ///
    /// Waits, if need be, until the entries that the answers rest on are final.
    pub fn preview(&self, transactions: &[&[u8]]) -> Result<Vec<Preview>, Error> {
        self.preview_under(None, transactions)
    }

    pub(crate) fn preview_under(
        &self,
        limits: Option<Limits>,
        transactions: &[&[u8]],
    ) -> Result<Vec<Preview>, Error> {
        let (era, mut trial) = (self.signed.marks().era, Trial::new(*self, limits));
        let previews = transactions.iter().map(|bytes| trial.judge(bytes)).collect();
        let ordered = self.state.order.lock().next;
        self.signed.confirm(ordered, era).and(previews)
    }

    /// Whether the mint should accept `transaction`, as the entries held so far stand.
    pub fn would_accept(&self, transaction: &[u8]) -> bool {
        matches!(Trial::new(*self, None).judge(transaction), Ok(Preview::Valid(_)))
    }

    /// Those of `transactions` that a mint owes a place, in this order, if it fills blocks to this
    /// weight: they are valid, and pay the price of the moment. Only the mint knows what is left
    /// for free ones.
    pub fn owed<T: AsRef<[u8]>>(
        self,
        transactions: impl Iterator<Item = T>,
        max_block_weight: Option<u64>,
    ) -> impl Iterator<Item = T> {
        let mut trial = Trial::new(self, Some(Limits::new(self.chain, max_block_weight)));
        transactions.filter(move |bytes| trial.is_paid(bytes.as_ref(), MAX_WORK))
    }

    /// What 1,000 virtual bytes of priced weight must pay just now, or a little more.
    pub fn least_fee_rate(&self) -> Amount {
        let limits = self.apparent_limits();
        let order = self.state.order.lock();
        Amount::from_sat(self.policy(&order, limits).terms(&order).least_fee_sat_per_kvb)
    }

    /// Only the mint knows how far it fills blocks, but it is no less far than the full ones.
    fn apparent_limits(&self) -> Limits {
        let order = self.state.order.lock();
        let full = order.drafts.iter().rev().skip(1).map(|draft| draft.weight).max();
        Limits::new(self.chain, None).filled_to(full.unwrap_or(u64::MAX))
    }

    fn policy(&self, order: &Order, limits: Limits) -> Policy {
        Policy { limits, open: order.tip.plus(1), is_backbone: self.is_backbone }
    }

    /// Checks payments in full, for as long as each pays its way and takes at most `max_work`.
    ///
    /// Returns the number of those. Only a rival can keep the mint from taking them.
    pub fn vet<'a>(
        self,
        payments: impl IntoIterator<Item = &'a [u8]>,
        max_work: Duration,
    ) -> usize {
        let mut trial = Trial::new(self, Some(self.apparent_limits()));
        payments.into_iter().take_while(|bytes| trial.is_paid(bytes, max_work)).count()
    }

    /// Prices `transactions`, which may spend earlier ones among them. Malformed ones have no price.
    ///
    /// It runs no script: each costs a parse, and a look-up per input.
    pub fn quote<'a>(
        &self,
        transactions: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<Option<Quote>> {
        let mut earlier = HashMap::new();
        let quote = |bytes| {
            let tx = rules::parse(bytes).ok()?;
            let made_earlier = |input: &Input<'_>| {
                let (txid, vout) = input.source();
                let outputs: &Vec<Output<'_>> = earlier.get(&txid)?;
                outputs.get(vout).map(|output| output.value)
            };
            let value = |input: &Input<'_>| {
                self.state
                    .coins
                    .at(input.outpoint)
                    .map(|coin| coin.value)
                    .or_else(|| made_earlier(input))
            };
            let (fee, weight) = (self.fee(&tx, value), Weight::from_wu_usize(tx.weight()));
            let burnt = tx.outputs.iter().filter(|output| is_burnt(output));
            let burn = burnt.map(|output| output.value).max().unwrap_or_default();
            earlier.insert(tx.txid, tx.outputs);
            Some(Quote { fee, weight, burn })
        };
        transactions.into_iter().map(quote).collect()
    }

    fn fee(&self, tx: &Tx<'_>, value: impl Fn(&Input<'_>) -> Option<Amount>) -> Fee {
        let add = |sum: u64, input| Some(sum.saturating_add(value(input)?.to_sat()));
        let paid = tx.outputs.iter().map(|output| output.value.to_sat()).sum();
        match tx.inputs.iter().try_fold(0, add) {
            Some(spent) => Fee::Due(Amount::from_sat(spent.saturating_sub(paid))),
            None if matches!(self.index.find(tx.txid), Ok(Some(_))) => Fee::Paid,
            None => Fee::Unknown,
        }
    }
}

/// Whether an output is no coin at all, or has a script that is not even well formed.
fn is_burnt(output: &Output<'_>) -> bool {
    let is_sound = |instruction| match instruction {
        Ok(Instruction::PushBytes(data)) => data.len() <= MAX_PUSH_LEN,
        Ok(Instruction::Op(opcode)) => opcode.to_u8() <= OP_NOP10.to_u8(),
        Err(_) => false,
    };
    !output.is_spendable() || !Script::from_bytes(output.script).instructions().all(is_sound)
}

/// The ledger, with changes that are thrown away afterwards.
struct Trial<'a> {
    forecast: Forecast<'a>,
    order: Order,
    policy: Policy,
    made: HashMap<OutPointBytes, Coin>,
    spent: HashSet<OutPointBytes>,
}

impl Trial<'_> {
    fn new(forecast: Forecast<'_>, limits: Option<Limits>) -> Trial<'_> {
        let order = forecast.state.order.lock().clone();
        let policy = forecast.policy(&order, limits.unwrap_or(Limits::new(forecast.chain, None)));
        Trial { forecast, order, policy, made: HashMap::new(), spent: HashSet::new() }
    }

    fn judge(&mut self, bytes: &[u8]) -> Result<Preview, Error> {
        let tx = match rules::parse(bytes) {
            Ok(tx) => tx,
            Err(reason) => return Ok(Preview::Invalid(reason)),
        };
        let coins = spent_coins(&tx, |input| self.coin(input.outpoint));
        if coins == Err(Reason::MissingOrSpent)
            && let Some(known) = self.forecast.index.find(tx.txid)?
        {
            return Ok(Preview::Known(known));
        }
        let accepted = coins.and_then(|coins| self.accept(tx, coins, MAX_WORK));
        Ok(accepted.map_or_else(Preview::Invalid, |(fee, _)| Preview::Valid(fee)))
    }

    fn is_paid(&mut self, bytes: &[u8], max_work: Duration) -> bool {
        let Ok(tx) = rules::parse(bytes) else { return false };
        let coins = spent_coins(&tx, |input| self.coin(input.outpoint));
        matches!(coins.and_then(|coins| self.accept(tx, coins, max_work)), Ok((_, FeeClass::Paid)))
    }

    fn coin(&self, outpoint: &OutPointBytes) -> Option<Coin> {
        let coin =
            self.made.get(outpoint).cloned().or_else(|| self.forecast.state.coins.at(outpoint));
        coin.filter(|_| !self.spent.contains(outpoint))
    }

    /// Applies the rules in the order that the mint does, and returns the fee.
    fn accept(
        &mut self,
        tx: Tx<'_>,
        coins: Vec<Coin>,
        max_work: Duration,
    ) -> Result<(Amount, FeeClass), Reason> {
        let (Forecast { verifier, state, .. }, spend) = (self.forecast, Spend::new(tx, coins)?);
        let price = Price::of(&spend, Work::of(spend.tx(), spend.coins()))?;
        self.policy.classify(self.policy.terms(&self.order), &price)?;
        if price.work > max_work {
            return Err(Reason::Busy);
        }
        let mut verdicts = rules::verify(vec![spend], verifier);
        let spend = verdicts.next().flatten().ok_or(Reason::Script)?;
        let tx = spend.tx();
        let mut locks = Locks::absolute(tx);
        for (input, coin) in tx.inputs.iter().zip(spend.coins()) {
            locks.add(tx, input, coin.origin, |height| state.median_time(height));
        }
        let place @ (height, class) = self.policy.place(&self.order, &price, &locks)?;
        self.policy.accept(&mut self.order, place, (&spend, &price, &locks))?;

        let origin = Origin { height, coinbase: false };
        self.spent.extend(tx.inputs.iter().map(|input| *input.outpoint));
        self.made.extend(tx.spendable().map(|(at, output)| (at, Coin::new(output, origin))));
        Ok((spend.cost().fee, class))
    }
}
