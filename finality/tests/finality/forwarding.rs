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
    assert_eq!(queue.confirm(now, |&index| index < 5), [('a', 3)], "c waits behind b");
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
    queue.confirm(now, |_| true);
    assert!(queue.waiting_since().unwrap() < start + SECOND / 100);
    queue.answer(1);
    queue.confirm(now, |_| true);
    assert_eq!(queue.waiting_since(), None);
}

#[test]
fn a_relay_leaves_an_upstream_that_is_behind_a_backup_or_gives_no_answer() {
    let start = Instant::now();
    let level = Progress { size: 5, backup_size: Some(5), waiting_since: None, is_busy: false };
    let leaves_after = |progress| {
        let mut failover = Failover::new(start, 2 * SECOND);
        (0..10).find(|&seconds| failover.is_due(start + seconds * SECOND, progress))
    };
    let unanswered = Progress { waiting_since: Some(start), ..level };
    assert_eq!(leaves_after(level), None);
    assert_eq!(leaves_after(Progress { backup_size: Some(6), ..level }), Some(3));
    assert_eq!(leaves_after(unanswered), Some(3));
    assert_eq!(leaves_after(Progress { is_busy: true, ..unanswered }), None);
    assert_eq!(leaves_after(Progress { backup_size: None, ..unanswered }), None);
}
