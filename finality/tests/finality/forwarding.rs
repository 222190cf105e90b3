//! Sending payments again, and leaving an upstream.

use std::time::{Duration, Instant};

use coopmint_finality::forwarding::{Failover, Progress, Queue};

const SECOND: Duration = Duration::from_secs(1);

/// Batches of one payment each, whose answers are indexes in the ledger.
fn queue(now: Instant, batches: &str) -> Queue<char, u64> {
    let mut queue = Queue::default();
    batches.chars().for_each(|batch| queue.push(now, batch, 1));
    queue
}

#[test]
fn all_that_is_not_final_is_sent_again_in_order_behind_what_was_set_aside() {
    let now = Instant::now();
    let mut queue = queue(now, "abcde");
    for index in [3, 9, 4] {
        queue.answer(index);
    }
    assert_eq!(queue.confirm(|&index| index < 5), [('a', 3)], "c waits behind b");
    queue.restart(now, [('s', 1)], |&mut batch| usize::from(!"sd".contains(batch)));
    assert_eq!(queue.unanswered().collect::<String>(), "sbce", "the oldest is never pruned");
}

#[test]
fn neither_an_answer_nor_a_new_upstream_nor_a_trickle_ends_a_wait() {
    let start = Instant::now();
    let (mut queue, now) = (queue(start, "ab"), start + 3 * SECOND);
    queue.answer(0);
    queue.restart(now, [], |_| 1);
    assert_eq!(queue.waiting_since(), Some(start));
    queue.answer(0);
    queue.confirm(|_| true);
    assert_eq!((queue.waiting_since(), queue.unanswered_since()), (Some(start), Some(start)));
    queue.answer(1);
    queue.confirm(|_| true);
    assert_eq!(queue.waiting_since(), None);
}

#[test]
fn a_batch_that_the_ledger_has_answered_keeps_its_place_until_the_next_upstream() {
    let start = Instant::now();
    let (mut queue, now) = (queue(start, "ab"), start + SECOND);
    queue.push(now, 'c', 1);
    queue.serve(|&mut batch| usize::from(batch == 'c'));
    assert_eq!((queue.waiting_since(), queue.unanswered_since()), (Some(now), Some(start)));
    assert_eq!(queue.answer(0), Some(&mut 'a'));
    queue.restart(now, [], |_| 1);
    assert_eq!(queue.unanswered().collect::<String>(), "c");
}

#[test]
fn a_relay_leaves_an_upstream_that_keeps_it_waiting_however_busy_it_keeps_it() {
    let start = Instant::now();
    let (waiting_since, unanswered_since, is_busy) = (None, None, false);
    let level =
        Progress { size: 5, held: 5, shown_size: 5, waiting_since, unanswered_since, is_busy };
    let leaves_after = |took_over, progress| {
        let mut failover = Failover::new(took_over, 2 * SECOND);
        (0..100).find(|&seconds| failover.is_due(took_over + seconds * SECOND, progress))
    };
    let behind = Progress { shown_size: 6, ..level };
    let answered = Progress { waiting_since: Some(start), ..level };
    let unanswered = Progress { unanswered_since: Some(start), ..answered };
    let waits = [level, behind, unanswered, answered];
    assert_eq!(waits.map(|it| leaves_after(start, it)), [None, Some(3), Some(3), Some(5)]);
    let busy = waits.map(|it| leaves_after(start, Progress { is_busy: true, ..it }));
    assert_eq!(busy, [None, Some(25), Some(5), Some(5)]);
    let mut failover = Failover::new(start, 2 * SECOND);
    let is_due = |&held: &u32| {
        failover.is_due(start + held * SECOND, Progress { held: held.into(), ..behind })
    };
    assert_eq!((0..100).find(is_due), Some(25), "a slow link is given long");
    let after_others = [10, 90].map(|seconds| leaves_after(start + seconds * SECOND, unanswered));
    assert_eq!(after_others, [Some(11), Some(25)]);
}
