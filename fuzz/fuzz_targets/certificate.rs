//! Certificates: their bytes, and what a node and a wallet make of any series of them.
//!
//! The input is a list of roster changes in JSON, or certificates in hex, one to a line. Every
//! signature counts as true, so that the fuzzer plays a roster that will sign anything.

#![no_main]

use std::sync::{Arc, LazyLock};

use bitcoin::hex::FromHex;
use coopmint_finality::{Decisions, Lineage, Provenance};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, LogIndex, Receipt, Trust};

static FOUNDERS: LazyLock<Trust> = LazyLock::new(|| {
    let file = include_str!("../../tests/golden/v1-backbone/coopmint-data/chain.toml");
    Trust::founders(&Chain::from_toml(file).unwrap()).unwrap().verifying_by(|_, _, _, _| true)
});
static RECEIPT: LazyLock<Receipt> = LazyLock::new(|| {
    Receipt::from_json(include_str!("../../tests/golden/v1-backbone/receipt.json")).unwrap()
});

fn take(before: Decisions, bytes: &[u8]) -> Decisions {
    let Ok(certificate) = Certificate::decode(bytes).map(Arc::new) else { return before };
    assert_eq!(certificate.encode(), bytes, "it has one encoding");
    let is_held = certificate.round % 2 == 0;
    let Ok(Some(after)) = before.with(&certificate, Provenance::Hearsay, |_| is_held) else {
        return before;
    };
    let (in_office, decision) = (before.lineage.changes.len(), &certificate.decision);
    let ending = before.lineage.changes.get(decision.roster as usize);
    assert!(decision.roster as usize == in_office || ending.unwrap().decision == *decision);
    assert!(after.floor >= before.floor);
    assert_eq!(after.lineage.trust.rosters().len(), after.lineage.changes.len() + 1);
    assert!(after.news_for(0, 0).len() <= Decisions::MAX_NEWS);
    after
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut trust = FOUNDERS.clone();
    if trust.follow_rosters(text).is_ok() {
        let _ = RECEIPT.check(&trust);
    }
    let lineage = Lineage { trust: FOUNDERS.clone(), changes: Vec::new() };
    let founding = Decisions::new(lineage.into(), [None, None], LogIndex(0));
    let lines = text.lines().filter_map(|line| Vec::from_hex(line).ok());
    lines.fold(founding, |decisions, bytes| take(decisions, &bytes));
});
