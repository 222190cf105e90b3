//! The audit agents: who has passed their polls, and who is banned.
//!
//! A poll is its auditor's word, so it decides only dividends, and either auditor's pass is
//! enough. A ban needs a *finding*: proof that every node can check, or super peers with over a
//! third of the stake who have each seen the fault themselves. Being slow or gone is neither.

use std::collections::BTreeSet;

use coopmint_protocol::{Epoch, Member, NodeKey, Timestamp, Trust};

use super::context::{RecordContext, period};
use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;
use super::state::audit::{Finding, Mark};
use crate::evidence::Evidence;

pub(crate) const MAX_CAUSE_LEN: usize = 80;

impl Agents {
    /// Whether `key` is banned.
    pub fn is_banned(&self, key: NodeKey) -> bool {
        self.state.audit.bans.contains_key(&key)
    }

    /// Whether it is banned, or about to be.
    pub fn is_condemned(&self, key: NodeKey) -> bool {
        self.is_banned(key) || self.state.audit.findings.contains_key(&key)
    }

    pub fn is_pardoned(&self, key: NodeKey, epoch: Epoch) -> bool {
        self.state.audit.pardons.get(&key).is_some_and(|&pardoned| epoch <= pardoned)
    }

    /// Whether `key` has passed the last audit, or one that is under way since.
    pub fn has_passed(&self, key: NodeKey) -> bool {
        let (audit, is_current) = (&self.state.audit, |mark: &Mark| {
            self.state.audit.done.values().all(|&done| mark.period >= done)
        });
        audit.marks.get(&key).is_some_and(|mark| mark.failure.is_none() && is_current(mark))
    }

    /// The period that `auditor` has yet to finish at `time`.
    pub fn audit_due(&self, auditor: Agent, time: Timestamp) -> Option<u32> {
        let now = period(time, self.rules.audit_seconds);
        self.state.audit.done.get(&auditor).is_none_or(|&done| done < now).then_some(now)
    }

    pub(super) fn take_audit(
        &mut self,
        host: NodeKey,
        (agent, claimed, last): (Agent, u32, bool),
        passed: Vec<NodeKey>,
        failed: Vec<(NodeKey, String)>,
        context: &RecordContext<'_>,
    ) -> Ruling {
        require(matches!(agent, Agent::Audit | Agent::SecondaryAudit), Refusal::NoAuditor)?;
        self.require_host(agent, host)?;
        let (now, done) =
            (period(context.time, self.rules.audit_seconds), self.state.audit.done.get(&agent));
        require(
            claimed <= now && claimed.saturating_add(1) >= now && done < Some(&claimed),
            Refusal::PeriodOver,
        )?;
        require(last || passed.len() + failed.len() > 0, Refusal::EmptyAudit)?;
        require(
            failed.iter().all(|(_, cause)| cause.len() <= MAX_CAUSE_LEN),
            Refusal::CauseTooLong,
        )?;
        let marks = passed
            .into_iter()
            .map(|key| (key, None))
            .chain(failed.into_iter().map(|(key, cause)| (key, Some(cause))));
        for (key, failure) in marks {
            let old = self.state.audit.marks.get(&key);
            let is_better = old.is_none_or(|old| {
                old.period < claimed || (old.period == claimed && failure.is_none())
            });
            if is_better && self.weight(key) > 0 {
                self.state.audit.marks.insert(key, Mark { period: claimed, failure });
            }
        }
        self.state.audit.done.extend(last.then_some((agent, claimed)));
        Ok(())
    }

    pub(super) fn forget_unstaked_audits(&mut self) {
        let marks = self.state.audit.marks.clone().into_iter();
        self.state.audit.marks = marks.filter(|&(key, _)| self.weight(key) > 0).collect();
    }

    /// Whether a charge against what `key` did in `epoch` would be news.
    pub fn can_charge(&self, key: NodeKey, epoch: Epoch) -> Ruling {
        require(self.state.configuration.ever_seated.contains(&key), Refusal::NeverSeated)?;
        require(!self.is_condemned(key) && !self.is_pardoned(key, epoch), Refusal::ChargeSettled)
    }

    pub fn has_witnessed(&self, witness: NodeKey, key: NodeKey) -> bool {
        self.state.audit.witnesses.get(&key).is_some_and(|all| all.contains_key(&witness))
    }

    /// Whether `evidence` proves its charge without a ledger.
    pub fn check_evidence(&self, evidence: &Evidence) -> Ruling {
        let accused = vec![Member { key: evidence.accused().signer, stake: 1 }];
        let trust =
            Trust::backbone(self.chain.id(), accused.try_into().expect("one member is a roster"));
        evidence
            .check_as_reported(&trust)
            .map(drop)
            .map_err(|cause| Refusal::Evidence(cause.to_string()))
    }

    pub(super) fn take_report(
        &mut self,
        evidence: &Evidence,
        context: &RecordContext<'_>,
    ) -> Ruling {
        let (key, epoch) = (evidence.accused().signer, evidence.accused().epoch);
        self.can_charge(key, epoch).and_then(|()| self.check_evidence(evidence))?;
        self.find(
            key,
            Finding { cause: evidence.to_string(), epoch: Some(epoch), time: context.time },
        );
        Ok(())
    }

    pub(super) fn take_witness(
        &mut self,
        witness: NodeKey,
        key: NodeKey,
        epoch: Epoch,
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_member(witness).and(self.can_charge(key, epoch))?;
        require(!self.has_witnessed(witness, key), Refusal::AlreadySaid)?;
        let all = self.state.audit.witnesses.entry(key).or_default();
        all.insert(witness, epoch);
        let agreed: BTreeSet<_> =
            all.iter().filter(|(_, seen)| **seen == epoch).map(|(&witness, _)| witness).collect();
        if self.roster().is_credible(|member| agreed.contains(&member)) {
            let cause =
                "super peers with over a third of the stake saw the mint sign an invalid entry"
                    .into();
            self.find(key, Finding { cause, epoch: Some(epoch), time: context.time });
        }
        Ok(())
    }

    fn find(&mut self, key: NodeKey, finding: Finding) {
        self.state.audit.witnesses.remove(&key);
        self.state.audit.findings.insert(key, finding);
    }

    pub(super) fn ban(&mut self, host: NodeKey, key: NodeKey) -> Ruling {
        self.require_host(Agent::Audit, host)?;
        let finding = self.state.audit.findings.remove(&key).ok_or(Refusal::NoFinding)?;
        self.state.audit.bans.insert(key, finding);
        Ok(())
    }
}
