//! Working out a dividend, to the satoshi, and building its transactions.
//!
//! Every division rounds down. What that leaves, and any share that nobody has earned, stays in
//! the treasury for the next dividend. Each transaction's last output carries the rest on.

use std::collections::BTreeMap;

use bitcoin::consensus::serialize;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute};
use coopmint_protocol::Height;

use crate::agents::state::Agents;
use crate::agents::state::reward::{Account, Instalment};
use crate::treasury::{treasury, treasury_witness_script};

/// With both, a transaction weighs about half of what one may.
const MAX_INPUTS: usize = 200;
const MAX_OUTPUTS: usize = 1000;
/// No input, output or transaction frame of a dividend has more virtual bytes.
const ITEM_VBYTES: u64 = 64;

pub(super) struct Payout {
    pub(super) instalments: Vec<Instalment>,
    pub(super) kept: (OutPoint, u64),
    pub(super) account: Account,
}

/// Who has a part in one share, each with the weight of that part.
type Claims = Vec<(ScriptBuf, u64)>;

impl Agents {
    /// The claims on the shares of nodes, stake, super peers and grants. Only a grant needs no audit.
    fn claims(&self) -> [Claims; 4] {
        let passed: BTreeMap<_, _> =
            self.staked().filter(|&(key, _)| self.has_passed(key)).collect();
        let nodes = passed.iter().filter(|(_, weight)| **weight >= self.rules.min_stake_sat);
        let offers =
            self.state.stakes.fixed.values().filter(|offer| passed.contains_key(&offer.node));
        let members = self.roster().keys().filter(|key| passed.contains_key(key));
        let grantees = self.state.votes.policy.grantees.iter();
        [
            nodes.map(|(key, _)| (key.script(), 1)).collect(),
            offers.map(|offer| (offer.owner.clone(), offer.sat)).collect(),
            members.map(|key| (key.script(), 1)).collect(),
            grantees.map(|(script, weight)| (script.clone(), u64::from(*weight))).collect(),
        ]
    }

    fn fee(&self, vbytes: u64) -> u64 {
        (vbytes * u64::from(self.chain.rules().min_fee_sat_per_kvb)).div_ceil(1000)
    }

    /// The dividend of the coinbases up to `height`. `None` if it would pay nothing.
    pub(super) fn payout(&self, height: Height) -> Option<Payout> {
        let reward = &self.state.reward;
        let coinbases = reward.coinbases.range(..=height).map(|(_, coin)| *coin);
        let coins: Vec<_> = reward.kept.into_iter().chain(coinbases).collect();
        let (claims, pot_sat) = (self.claims(), coins.iter().map(|coin| coin.1).sum::<u64>());
        let (inputs, outputs) = (coins.len(), claims.iter().map(Vec::len).sum::<usize>());
        let transactions = inputs.div_ceil(MAX_INPUTS) + outputs.div_ceil(MAX_OUTPUTS);
        let most_fees = self.fee(ITEM_VBYTES * (inputs + outputs + 3 * transactions) as u64)
            + transactions as u64;
        let divisible = pot_sat.checked_sub(most_fees)?;

        let (shares, mut amounts) = (self.state.votes.policy.shares, BTreeMap::new());
        let percents = [shares.nodes, shares.stake, shares.super_peers, shares.grants];
        let mut totals = [0; 4];
        for ((claims, percent), total) in claims.into_iter().zip(percents).zip(&mut totals) {
            let share = u128::from(divisible) * u128::from(percent) / 100;
            let whole: u128 = claims.iter().map(|claim| u128::from(claim.1)).sum();
            for (script, weight) in claims {
                let sat = (share * u128::from(weight)).checked_div(whole).unwrap_or(0) as u64;
                *amounts.entry(script).or_default() += sat;
                *total += sat;
            }
        }
        let paid = amounts.into_iter().filter(|&(_, sat)| sat > 0);
        let paid: Vec<_> = paid
            .map(|(script_pubkey, sat)| TxOut { value: Amount::from_sat(sat), script_pubkey })
            .collect();
        let (instalments, kept) = self.instalments(&coins, &paid).filter(|_| !paid.is_empty())?;
        let [nodes_sat, stake_sat, super_peers_sat, grants_sat] = totals;
        let account = Account {
            height,
            pot_sat,
            nodes_sat,
            stake_sat,
            super_peers_sat,
            grants_sat,
            fees_sat: pot_sat - totals.iter().sum::<u64>() - kept.1,
            kept_sat: kept.1,
            payees: paid.len(),
            txids: instalments.iter().map(|instalment| instalment.txid).collect(),
            ..Account::default()
        };
        Some(Payout { instalments, kept, account })
    }

    /// Gathers `coins`, and then pays `outputs`. Also returns the coin that is left.
    fn instalments(
        &self,
        coins: &[(OutPoint, u64)],
        outputs: &[TxOut],
    ) -> Option<(Vec<Instalment>, (OutPoint, u64))> {
        let witness = Witness::from_slice(&[treasury_witness_script()]);
        let (mut coins, mut outputs) = (coins.chunks(MAX_INPUTS), outputs.chunks(MAX_OUTPUTS));
        let (mut instalments, mut rest) = (Vec::new(), None);
        while coins.len() + outputs.len() > 0 {
            let spent: Vec<_> =
                rest.iter().chain(coins.next().unwrap_or_default()).copied().collect();
            let paid = if coins.len() == 0 { outputs.next().unwrap_or_default() } else { &[] };
            let input = |coin: &(OutPoint, u64)| TxIn {
                previous_output: coin.0,
                witness: witness.clone(),
                ..TxIn::default()
            };
            let mut transaction = Transaction {
                version: Version::TWO,
                lock_time: absolute::LockTime::ZERO,
                input: spent.iter().map(input).collect(),
                output: [paid, &[TxOut { value: Amount::ZERO, script_pubkey: treasury().into() }]]
                    .concat(),
            };
            let cost = paid.iter().map(|output| output.value.to_sat()).sum::<u64>()
                + self.fee(transaction.vsize() as u64);
            let left = spent.iter().map(|coin| coin.1).sum::<u64>().checked_sub(cost)?;
            transaction.output[paid.len()].value = Amount::from_sat(left);
            let txid = transaction.compute_txid();
            rest = Some((OutPoint::new(txid, paid.len() as u32), left));
            instalments.push(Instalment { txid, bytes: serialize(&transaction) });
        }
        Some((instalments, rest?))
    }
}
