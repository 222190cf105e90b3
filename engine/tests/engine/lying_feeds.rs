//! A backbone's follower under feeds that lie. None spoils its data, stops it, or frames a mint.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use coopmint_engine::{Evidence, FollowError, Follower, Seeding, SnapshotDigest};
use coopmint_log::{Reader, body_hash, leaf_hash};
use coopmint_protocol::wire::put_blob;
use coopmint_protocol::{Checkpoint, Entry, Epoch, Hash, Level, LogIndex, Receipt, ReceiptRun};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::story::{LIAR, NEWCOMER, Story, catch_up, checkpoint_item, feed};

/// Decision 2 has 2 entries, and decision 3 has 20.
fn one_term() -> Story {
    let mut story = Story::new(0);
    for count in [1, 18] {
        story.write(count);
        story.decide();
    }
    story
}

/// A node that has applied decision 2 and heard of decision 3.
fn behind(story: &Story) -> Follower {
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 2), story.certificate(2), story.certificate(3)]).unwrap();
    node
}

#[track_caller]
fn assert_bad_feed(outcome: Result<(), FollowError>) {
    assert!(matches!(outcome, Err(FollowError::BadFeed(_))), "{outcome:?}");
}

fn tails(story: &Story) -> Vec<Reader> {
    let folders = fs::read_dir(story.options("node").data_dir.join("set-aside"));
    folders.into_iter().flatten().map(|it| Reader::open(&it.unwrap().path()).unwrap()).collect()
}

#[test]
fn a_proof_between_two_checkpoints_leaves_the_floor_at_one() {
    let story = one_term();
    let mut node = behind(&story);
    let groups = [story.group(2, 4), story.group(4, 10)].concat();
    feed(&mut node, &[story.certificate(3), groups, story.prefix(5, 20)]).unwrap();
    let floor = node.ledger().floor();
    assert_bad_feed(feed(&mut node, &[story.junk(floor.0)]));
    story.assert_recovers((node, "node"), &story.honest_peer(5));
    assert_eq!(floor, LogIndex(4));
}

#[test]
fn a_stored_floor_between_two_checkpoints_is_lowered_to_one() {
    let story = one_term();
    let mut node = behind(&story);
    feed(&mut node, &[story.group(2, 4), story.group(4, 10)]).unwrap();
    node.close().unwrap();
    let mut body = [1000u64, 5].map(u64::to_le_bytes).concat();
    [2, 1].into_iter().for_each(|at| put_blob(&mut body, &story.certificates[at].encode()));
    let mut slot = [&[1][..], blake3::hash(&body).as_bytes()].concat();
    put_blob(&mut slot, &body);
    fs::write(story.options("node").data_dir.join("finality/latest-0"), slot).unwrap();
    assert_eq!(story.node("node").ledger().floor(), LogIndex(4));
}

#[test]
fn no_signature_takes_an_entry_from_a_node_that_is_behind() {
    let mut story = Story::new(LIAR);
    story.write(1);
    story.decide();
    let fork = story.fork(8);
    story.write(18);
    story.decide();
    let mut node = behind(&story);
    feed(&mut node, &[story.group(2, 10)]).unwrap();
    let before = node.ledger().marks();
    let lie = fork.group(2, 10);
    for items in [
        vec![story.junk(2)],
        vec![lie.clone()],
        vec![story.certificate(3), lie, story.prefix(10, 20)],
    ] {
        assert!(feed(&mut node, &items).is_err());
        assert_eq!((node.ledger().marks(), tails(&story).len()), (before, 0));
    }
}

#[test]
fn entries_that_go_against_the_newest_decision_are_never_stored() {
    let mut story = Story::new(0);
    story.write(1);
    story.decide();
    let lost = story.fork(30);
    story.move_mint(1);
    story.write(10);
    let newest = story.decide();
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 2), story.certificate(2), story.certificate(newest)]).unwrap();
    for end in [story.size(), lost.size()] {
        assert_bad_feed(feed(&mut node, &[lost.group(2, end)]));
    }
    assert_eq!((node.ledger().marks().held, tails(&story).len()), (LogIndex(2), 0));
}

/// The liar's history, which is final up to 1,000 and again at 1,100, and its fork from 1,000 on.
fn equivocation() -> (Story, Story) {
    let mut story = Story::new(LIAR);
    story.write(999);
    story.decide();
    let fork = story.fork(50);
    story.write(100);
    story.decide();
    (story, fork)
}

/// Has `node` take `tail`, and proves that lost with a group which it cannot take in its place.
fn set_aside(story: &Story, node: &mut Follower, tail: &[Vec<u8>]) {
    feed(node, tail).unwrap();
    let of_another_epoch =
        Checkpoint::sign(&story.keys[LIAR], story.chain.id(), Epoch(7), story.head(1100));
    let refused = checkpoint_item(of_another_epoch);
    let outcome = feed(node, &[story.certificate(3), story.entries(1000, 1100), refused]);
    assert_bad_feed(outcome);
    assert_eq!(node.ledger().marks().held, LogIndex(1000));
}

#[test]
fn one_tail_can_be_set_aside_twice_under_other_checkpoints() {
    let (story, fork) = equivocation();
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 1000), story.certificate(2)]).unwrap();
    set_aside(&story, &mut node, &[fork.group(1000, 1005), fork.group(1005, 1010)]);
    set_aside(&story, &mut node, &[fork.group(1000, 1010)]);
    assert_eq!(tails(&story).len(), 2);
}

#[test]
fn only_the_latest_tails_are_kept_and_each_holds_only_its_own_entries() {
    let (story, fork) = equivocation();
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 1000), story.certificate(2)]).unwrap();
    let renamed = story.options("node").data_dir.join("set-aside/for-the-auditor");
    fs::create_dir_all(&renamed).unwrap();
    (1001..=1020).for_each(|end| set_aside(&story, &mut node, &[fork.group(1000, end)]));
    fs::remove_dir(renamed).unwrap();

    let tails = tails(&story);
    assert_eq!(tails.len(), 16);
    assert!(tails.iter().all(|tail| tail.start() == LogIndex(1000)));
    assert!(tails.iter().any(|tail| tail.head_at(tail.size()).unwrap() == fork.head(1020)));
}

#[test]
fn a_node_on_a_lost_fork_catches_up_however_long_the_two_sides_are() {
    for (lost_len, final_len) in [(1, 1), (1, 200), (100, 200), (200, 3)] {
        let mut story = Story::new(0);
        story.write(29);
        let lost = story.fork(lost_len);
        story.move_mint(1);
        story.write(final_len);
        // The opening of the second term then decides nothing, and only a proof will do.
        story.seat(&[0, 1, 2, NEWCOMER]);
        story.write(1);
        story.decide();
        let (peer, mut node) = (story.honest_peer(7), story.node("node"));
        // It has no checkpoint where the two part, nor anywhere before.
        feed(&mut node, &[lost.group(0, lost.size())]).unwrap();
        let links = catch_up(&mut node, &peer, 300);
        assert!(links == 1 || lost_len > final_len, "{links} links for {lost_len} and {final_len}");
        story.assert_recovers((node, "node"), &peer);
    }
}

#[test]
fn a_checkpoint_that_is_not_the_mints_never_ends_a_ledger_that_is_cut() {
    let mut story = Story::new(0);
    story.write(9);
    let lost = story.fork(3);
    story.move_mint(1);
    story.write(9);
    let (change, last) = (story.seat(&[0, 1, 2, 3, NEWCOMER]), story.decide());
    let mut node = story.node("node");
    feed(&mut node, &[lost.group(0, 13)]).unwrap();
    let false_end = [story.entries(0, 10), checkpoint_item(story.checkpoint_by(LIAR, 10))].concat();
    let news = [change, last].map(|number| story.certificate(number)).concat();
    assert_bad_feed(feed(&mut node, &[news, false_end, story.group(10, 20)]));
    story.assert_recovers((node, "node"), &story.honest_peer(5));
}

/// Mint 0 writes 3 entries, the roster changes, and mint 1 writes 2.
fn two_rosters() -> Story {
    let mut story = Story::new(0);
    story.write(2);
    story.seat(&[0, 1, 2, 3, NEWCOMER]);
    story.move_mint(1);
    story.write(1);
    story.decide();
    story
}

#[test]
fn hiding_a_roster_change_convicts_nobody() {
    let story = two_rosters();
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 3)]).unwrap();
    assert_bad_feed(feed(&mut node, &[story.group(0, 5)]));
    story.assert_recovers((node, "node"), &story.honest_peer(2));
}

#[test]
fn a_key_that_makes_up_a_term_for_itself_leaves_no_evidence_to_store() {
    let mut story = Story::new(0);
    let mut fake = story.fork(1);
    fake.usurp(&[NEWCOMER]);
    fake.move_mint(NEWCOMER);
    story.decide();
    story.decide();
    let mut node = story.node("node");
    feed(&mut node, &[story.group(0, 1), story.certificate(3)]).unwrap();
    // The term's certificate is too old to be news.
    assert_bad_feed(feed(&mut node, &[fake.group(1, 2), fake.group(2, 3)]));
}

#[test]
fn a_ledger_that_lacks_the_past_of_a_term_does_not_find_its_start_invalid() {
    let story = two_rosters();
    let trust = story.honest_peer(2).ledger().trust().unwrap();
    let log = story.log.reader();
    let span = log.span(LogIndex(0)..LogIndex(5)).unwrap();
    let records: Vec<_> = span.iter().map(Result::unwrap).collect();
    for (first, has_change) in [(2, true), (3, false)] {
        let name = format!("node-{first}");
        let change = if has_change { story.certificate(2) } else { Vec::new() };
        feed(&mut story.node(&name), &[story.group(0, first as u64), change]).unwrap();
        let entries = records[first..].iter().map(|record| {
            let [header, body] = [record.header, record.body.unwrap()].map(const_hex::encode);
            json!({ "header": header, "body": body })
        });
        let last = &records[first - 1];
        let nodes = log.range_proof(last.index..last.index.next(), last.index.next()).unwrap();
        let charge = json!({
            "format": 1, "evidence": "invalid-entry", "index": 3, "first": first,
            "checkpoint": story.checkpoint(5), "entries": entries.collect::<Vec<_>>(),
            "before": { "nodes": nodes, "leaf": leaf_hash(last.header, &last.body_hash) },
        });
        let charge = Evidence::from_json(&charge.to_string()).unwrap().unwrap();
        let verdict =
            charge.check_against(&trust, (&story.options(&name), &story.chain), &|_, _, _| {});
        assert!(verdict.is_err(), "{verdict:?}");
    }
}

#[test]
fn a_roster_that_certifies_two_successors_is_reported_and_stops_nobody() {
    let mut story = one_term();
    let (mut rival, mut unsigned) = (story.fork(0), story.fork(0));
    unsigned.usurp(&[LIAR]);
    story.decide();
    let changes = [rival.seat(&[LIAR]), unsigned.seat(&[NEWCOMER]), story.seat(&[0, 1, 2])];
    let (mut node, report) =
        (story.node("node"), story.options("node").data_dir.join("rival-change-0.json"));
    feed(&mut node, &[rival.certificate(changes[0]), unsigned.certificate(changes[1])]).unwrap();
    assert!(!report.exists());
    feed(&mut node, &[story.certificate(changes[2])]).unwrap();
    let said: serde_json::Value = serde_json::from_slice(&fs::read(report).unwrap()).unwrap();
    assert_eq!(said["rival"], json!(story.certificates.last()));
}

/// The receipt of the last entry, under the last decision.
fn last_receipt(story: &Story) -> Receipt {
    let (log, certificate) = (story.log.reader(), story.certificates.last().unwrap());
    let range = LogIndex(story.size() - 1)..LogIndex(story.size());
    let span = log.span(range.clone()).unwrap();
    let entry = Entry::decode(span.iter().next().unwrap().unwrap().header).unwrap();
    let run = ReceiptRun {
        level: Level::Final,
        first: range.start,
        entries: vec![(entry, body_hash(&[]))],
        proof: log.range_proof(range.clone(), range.end).unwrap(),
        checkpoint: certificate.decision.checkpoint.unwrap(),
        certificate: certificate.encode(),
    };
    run.receipts().unwrap().remove(0)
}

#[test]
fn a_roster_that_has_ended_cannot_frame_a_mint_with_a_receipt_that_it_never_signed() {
    let mut story = Story::new(0);
    let mut fake = story.fork(1);
    story.write(1);
    story.seat(&[0, NEWCOMER]);
    fake.decide_unsigned();
    let charge = json!({
        "format": 1, "evidence": "broken-receipt",
        "promised": last_receipt(&fake), "ledger": last_receipt(&story),
    });
    let charge = Evidence::from_json(&charge.to_string()).unwrap().unwrap();
    assert!(charge.check(&story.honest_peer(1).ledger().trust().unwrap()).is_err());
}

#[test]
fn a_seed_stores_only_checkpoints_that_verify_and_each_once() {
    let story = two_rosters();
    let take = |items: &[Vec<u8>]| {
        let wanted = SnapshotDigest { size: LogIndex(5), digest: Hash::default(), max_len: 0 };
        let mut seeding = Seeding::begin(&story.options("node"), &story.chain, wanted).unwrap();
        seeding.take_log(&[story.certificate(2), story.certificate(4), items.concat()].concat())
    };
    take(&[story.group(0, 3), story.group(3, 5)]).unwrap();
    assert_bad_feed(take(&[story.group(0, 5)]));
    assert_bad_feed(take(&[story.group(0, 3), story.group(3, 3)]));
    assert_bad_feed(take(&[story.entries(0, 3), checkpoint_item(story.checkpoint_by(LIAR, 3))]));
}

/// Four terms and two rosters. Each term has a fork: the liar's own, or an honest mint's lost tail.
fn four_terms() -> (Story, Vec<Story>) {
    let (mut story, mut forks) = (Story::new(0), Vec::new());
    for (mint, next) in [(0, LIAR), (LIAR, 1), (1, 2)] {
        story.write(3);
        match mint {
            1 => story.seat(&[0, 1, 2, 3, NEWCOMER]),
            _ => story.decide(),
        };
        story.write(2);
        forks.extend((mint == LIAR).then(|| story.fork(6)));
        story.write(2);
        forks.push(story.fork(if mint == 0 { 30 } else { 5 }));
        story.move_mint(next);
    }
    story.write(6);
    story.decide();
    (story, forks)
}

/// A few items that go on from `cursor`, of the truth or of `side`.
fn piece(story: &Story, side: &Story, cursor: &mut u64, rng: &mut StdRng) -> Vec<u8> {
    let mut piece = Vec::new();
    for _ in 0..rng.gen_range(1..6) {
        let (from, number) = (*cursor, rng.gen_range(1..=story.certificates.len()));
        let goal = story.certificates[number - 1].decision.size().0;
        let source = if rng.gen_bool(0.9) { side } else { story };
        let to = source.size().min(from + rng.gen_range(1..7));
        let (item, end) = match rng.gen_range(0..16) {
            0 => (story.certificate(number), from),
            1..=3 if goal > 1 => {
                let size = if rng.r#gen() { from.clamp(1, goal) } else { rng.gen_range(1..goal) };
                ([story.certificate(number), story.prefix(size, goal)].concat(), from)
            }
            4 => (story.junk(from), from + 1),
            5 if from < to => (source.entries(from, to), to),
            6 if from < to => {
                let signed = checkpoint_item(source.checkpoint_by(LIAR, to));
                ([source.entries(from, to), signed].concat(), to)
            }
            _ if from < to => {
                // Most groups end with their term, as they must to be taken.
                let ends = story.certificates.iter().map(|it| it.decision.size().0);
                let end = ends.filter(|&end| from < end && end < to).min();
                let to = end.filter(|_| rng.gen_bool(0.8)).unwrap_or(to);
                (source.group(from, to), to)
            }
            _ => continue,
        };
        piece.extend(item);
        *cursor = end;
    }
    if rng.gen_bool(0.05) {
        piece.truncate(rng.gen_range(0..=piece.len()));
    }
    piece
}

#[test]
fn after_any_lying_feeds_a_node_reopens_catches_up_and_verifies() {
    let (story, forks) = four_terms();
    let peer = story.honest_peer(3);
    let is_true = |node: &Follower, size: LogIndex| {
        size.0 <= story.size() && node.ledger().log().head_at(size).unwrap() == story.head(size.0)
    };
    let play = |seed: u64| {
        let (rng, name) = (&mut StdRng::seed_from_u64(seed), format!("node-{seed}"));
        let mut node = story.node(&name);
        for _ in 0..rng.gen_range(2..10) {
            // Two links at a time, as a super peer has.
            let mut links = [(); 2].map(|()| {
                let (reader, side) = (node.new_feed(), forks.get(rng.gen_range(0..=forks.len())));
                Some((reader.cursor().0, reader, side))
            });
            for _ in 0..10 {
                let link = &mut links[usize::from(rng.gen_bool(0.3))];
                let Some((cursor, reader, side)) = link else { continue };
                let piece = piece(&story, side.unwrap_or(&story), cursor, rng);
                let before = node.ledger().marks();
                let has_nothing_to_lose = side.is_none() && is_true(&node, before.held);
                match node.follow(reader, &[piece]) {
                    Ok(()) => {}
                    Err(FollowError::BadFeed(_)) => *link = None,
                    Err(FollowError::Misconduct(evidence)) => {
                        assert_eq!(
                            evidence.accused().signer,
                            story.keys[LIAR].public(),
                            "{evidence}"
                        );
                        *link = None;
                    }
                    Err(FollowError::Local(error)) => panic!("the node stops: {error}"),
                }
                assert!(is_true(&node, node.ledger().floor()));
                assert!(!has_nothing_to_lose || node.ledger().marks().era == before.era);
            }
        }
        story.assert_recovers((node, &name), &peer);
        let was_cut = story.options(&name).data_dir.join("set-aside").exists();
        for name in [format!("after-{name}"), name] {
            fs::remove_dir_all(story.options(&name).data_dir).unwrap();
        }
        was_cut
    };
    let seeds = std::env::var("COOPMINT_SCHEDULES").map_or(32, |count| count.parse().unwrap());
    let was_cut = |&seed: &u64| {
        catch_unwind(AssertUnwindSafe(|| play(seed))).unwrap_or_else(|_| panic!("seed {seed}"))
    };
    let cut = (0..seeds).filter(was_cut).count() as u64;
    assert!(cut >= seeds / 4, "only {cut} of {seeds} nodes had a tail to set aside");
}
