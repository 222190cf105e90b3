//! Which certificates a node takes, and when one costs it its tail.

use std::sync::Arc;

use coopmint_finality::message::{Signable, Vote};
use coopmint_finality::{Decisions, Lineage, Provenance, Refusal};
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Epoch, LogIndex, Member, ReceiptError, Roster, Trust};

use crate::{CHAIN, decision, keys};

fn roster(len: u8) -> Roster {
    let member = |number| Member { key: keys(number).public, stake: 100 };
    (0..len).map(member).collect::<Vec<_>>().try_into().unwrap()
}

/// `decision` with the precommits of the first so many keys.
fn signed(decision: Decision, voters: u8) -> Arc<Certificate> {
    let precommit = |seat: u8| {
        let (number, value, voter) = (decision.number, Some(decision.id()), keys(seat).public);
        (seat.into(), Vote { precommit: true, number, round: 0, value, voter }.sign(&keys(seat)).0)
    };
    Arc::new(Certificate { votes: (0..voters).map(precommit).collect(), decision, round: 0 })
}

/// A decision of the second roster.
fn later(number: u64, size: u64) -> Decision {
    Decision { roster: 1, ..decision(number, size) }
}

fn take(decisions: &Decisions, it: Arc<Certificate>) -> Result<Option<Decisions>, Refusal> {
    decisions.with(&it, Provenance::Hearsay, |_| true)
}

/// A sole founder has made way for four in decision 5, at 50 entries.
fn after_a_change() -> Decisions {
    let lineage = Lineage { trust: Trust::backbone(CHAIN, roster(1)), changes: Vec::new() };
    let founding = Decisions::new(lineage.into(), [None, None], LogIndex(0));
    let change = Decision { next_roster: Some(roster(4)), ..decision(5, 50) };
    take(&founding, signed(change, 1)).unwrap().unwrap()
}

#[test]
fn a_decision_needs_over_two_thirds_of_the_roster_in_office() {
    let decisions = after_a_change();
    let refusal = take(&decisions, signed(later(6, 60), 2));
    assert!(matches!(refusal, Err(Refusal::Unsound(ReceiptError::NotFinal))));
    let next = take(&decisions, signed(later(6, 60), 3)).unwrap().unwrap();
    assert_eq!((next.number(), next.size(), next.floor), (6, LogIndex(60), LogIndex(60)));
}

#[test]
fn a_roster_that_has_ended_can_neither_decide_nor_halt() {
    let decisions = take(&after_a_change(), signed(later(6, 60), 3)).unwrap().unwrap();
    let coup = Decision { next_roster: Some(roster(1)), ..decision(5, 50) };
    let forgeries = [4, 5, 6, 7, 1_000_000_000].map(|number| decision(number, 70));
    for forged in forgeries.into_iter().chain([coup]) {
        assert!(matches!(take(&decisions, signed(forged.clone(), 1)), Ok(None)), "{forged:?}");
    }
}

#[test]
fn a_wallet_believes_a_roster_only_up_to_its_last_decision() {
    let trust = after_a_change().lineage.trust.clone();
    assert_eq!(trust.check_certificate(&signed(decision(4, 40), 1)), Ok(()));
    let term = Term { epoch: Epoch(1), ..decision(4, 40).term };
    for past in [decision(6, 50), decision(4, 51), Decision { term, ..decision(4, 40) }] {
        assert_eq!(trust.check_certificate(&signed(past, 1)), Err(ReceiptError::OutOfOffice(0)));
    }
    let early = trust.check_certificate(&signed(later(5, 50), 4));
    assert_eq!(early, Err(ReceiptError::OutOfOffice(1)));
}

#[test]
fn only_a_second_true_certificate_is_a_schism() {
    let decisions = take(&after_a_change(), signed(later(6, 60), 3)).unwrap().unwrap();
    assert!(matches!(take(&decisions, signed(later(6, 60), 4)), Ok(None)));
    assert!(matches!(take(&decisions, signed(later(6, 61), 2)), Err(Refusal::Unsound(_))));
    assert!(matches!(take(&decisions, signed(later(6, 61), 3)), Err(Refusal::Schism(_))));
}

#[test]
fn only_a_certificate_takes_a_tail_away() {
    let (level, tail) = (after_a_change(), (LogIndex(70), Epoch(0)));
    assert_eq!((level.yields_from(), level.stray_from(tail, |_| true)), (None, None));

    let elsewhere = level.with(&signed(later(6, 60), 3), Provenance::Hearsay, |_| false);
    let (elsewhere, floor) = (elsewhere.unwrap().unwrap(), Some(LogIndex(50)));
    assert_eq!((elsewhere.number(), elsewhere.size()), (6, LogIndex(50)), "it is not applied");
    assert_eq!((elsewhere.yields_from(), elsewhere.stray_from(tail, |_| false)), (floor, floor));

    let term = Term { epoch: Epoch(1), opened_by: 6, ..later(6, 60).term };
    let ended = take(&level, signed(Decision { term, ..later(6, 60) }, 3)).unwrap().unwrap();
    assert_eq!(ended.stray_from(tail, |_| true), Some(LogIndex(60)));
}

#[test]
fn a_newcomer_is_sent_the_roster_changes_a_few_at_a_time() {
    let lineage = Lineage { trust: Trust::backbone(CHAIN, roster(1)), changes: Vec::new() };
    let mut newcomer = Decisions::new(lineage.into(), [None, None], LogIndex(0));
    let change = |decisions: Decisions, number: u32| {
        let change =
            Decision { next_roster: Some(roster(1)), ..decision(u64::from(number) + 1, 9) };
        take(&decisions, signed(Decision { roster: number, ..change }, 1)).unwrap().unwrap()
    };
    let old = (0..40).fold(newcomer.clone(), change);
    for known in [16, 32, 40] {
        let news = old.news_for(newcomer.lineage.changes.len() as u32, newcomer.number());
        assert!(news.len() <= Decisions::MAX_NEWS);
        for certificate in news {
            newcomer = take(&newcomer, certificate.into()).ok().flatten().unwrap_or(newcomer);
        }
        assert_eq!(newcomer.lineage.changes.len(), known);
    }
}
