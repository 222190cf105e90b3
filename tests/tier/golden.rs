//! Activity logs and evidence of format version 1 stay readable.

use std::path::{Path, PathBuf};

use coopmint_log::Reader;
use coopmint_protocol::{Chain, Checkpoint, LogIndex, NodeKey};
use coopmint_relay::{Action, Record};

use crate::network::*;

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1-relay").join(name)
}

/// The key that signed an activity log, and what it says.
fn activity(name: &str) -> (NodeKey, Vec<Action>) {
    let log = Reader::open(&golden(name)).unwrap();
    let checkpoint = Checkpoint::decode(&log.last_note().unwrap().unwrap().bytes).unwrap();
    assert!(checkpoint.is_signed());
    assert_eq!(checkpoint.head(), log.head_at(log.size()).unwrap());
    let span = log.span(LogIndex(0)..log.size()).unwrap();
    let records = span.iter().map(Result::unwrap);
    let actions =
        records.map(|each| Record::decode(each.header, each.body.unwrap()).unwrap().action);
    (checkpoint.signer, actions.collect())
}

#[test]
fn golden_activity_logs_still_prove_their_hop() {
    let ((relay, sent), (mint, taken)) = (activity("relay-activity"), activity("mint-activity"));
    let received = taken.iter().find(|action| matches!(action, Action::Received { .. }));
    let Some(Action::Received { peer, txids, stamp }) = received else { panic!("{taken:?}") };
    assert_eq!((*peer, txids.len()), (relay, 2));
    assert!(stamp.forwards(txids, [relay, mint], Chain::regtest().id()));

    let forwarded = stamp.index.0 as usize;
    assert_eq!(sent[0], Action::Started);
    assert_eq!(sent[forwarded - 1], Action::Issued { txids: txids.clone() });
    assert_eq!(sent[forwarded], Action::Forwarded { peer: mint, txids: txids.clone() });
    assert!(matches!(sent[forwarded + 1], Action::Heard { peer, .. } if peer == mint));
}

#[test]
fn golden_evidence_still_holds_and_a_newer_format_is_refused() {
    let path = golden("evidence.json");
    assert!(coopmint(&["verify", text(&path)]).unwrap().contains("signed two histories"));

    let newer = tempfile::NamedTempFile::new().unwrap();
    let original = std::fs::read_to_string(path).unwrap();
    std::fs::write(&newer, original.replacen("\"format\": 1", "\"format\": 2", 1)).unwrap();
    assert!(coopmint(&["verify", text(newer.path())]).unwrap_err().contains("version 2"));
}
