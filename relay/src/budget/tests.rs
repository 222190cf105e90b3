//! The budgets on a clock that the test moves.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Resource::{Checks, Entries};
use super::*;

const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn budgets(rejections_per_second: u32, total_rejections_per_second: u32) -> Budgets {
    let limits = Limits {
        connections: 1,
        http_connections: 1,
        idle: SECOND,
        rejections_per_second,
        total_rejections_per_second,
        allow: Vec::new(),
        links: 1,
        allow_keys: Vec::new(),
        known_followers: Vec::new(),
    };
    Budgets::new(&limits, 2)
}

pub(crate) fn address(number: u32) -> IpAddr {
    IpAddr::V4(number.into())
}

#[tokio::test(start_paused = true)]
async fn another_address_of_the_same_host_has_no_fresh_budget() {
    for pair in [["2001:db8::1", "2001:db8::2:3"], ["192.0.2.1", "::ffff:192.0.2.1"]] {
        let budgets = budgets(100, 1000);
        let [first, second] = pair.map(|address| address.parse().unwrap());
        assert!(budgets.of(first).try_take(Entries, 1256.0).is_some());
        assert!(budgets.of(second).try_take(Entries, 1.0).is_none(), "{second}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_debt_outlasts_its_connections_and_a_sweep() {
    let budgets = budgets(100, 1000);
    budgets.of(address(0)).try_take(Entries, 1256.0).unwrap();
    (1..10_000).for_each(|number| drop(budgets.of(address(number))));
    assert!(budgets.accounts.lock().0.len() <= FIRST_SWEEP);
    let start = Instant::now();
    budgets.of(address(0)).take(Entries, 50.0).await;
    assert_eq!(start.elapsed().as_millis() / 10, 50);
}

#[tokio::test(start_paused = true)]
async fn all_addresses_together_stay_within_the_total_and_each_gets_its_turn() {
    let (budgets, mut senders) = (budgets(100, 100), JoinSet::new());
    for account in (0..20).map(|number| budgets.of(address(number))) {
        senders.spawn(async move {
            let mut taken = 0.0;
            let _ = timeout(100 * SECOND, async {
                loop {
                    taken += account.take(Entries, 2.0).await.amount();
                }
            })
            .await;
            taken
        });
    }
    sleep(50 * SECOND).await;
    timeout(SECOND, budgets.of(address(99)).take(Entries, 1.0)).await.unwrap();
    let taken = senders.join_all().await;
    assert!((10_000.0..=11_256.0).contains(&taken.iter().sum()), "{taken:?}");
    assert!(taken.iter().all(|&each| each > 400.0), "{taken:?}");
}

#[tokio::test(start_paused = true)]
async fn time_costs_more_until_all_addresses_together_are_within_their_rate() {
    let (budgets, mut senders, job) = (budgets(1, 1), JoinSet::new(), SECOND / 100);
    for account in (0..20).map(|number| budgets.of(address(number))) {
        senders.spawn(async move {
            let mut used = Duration::ZERO;
            let _ = timeout(1000 * SECOND, async {
                loop {
                    account.pace(Checks).await;
                    account.charge(Checks, job);
                    used += job;
                }
            })
            .await;
            used
        });
    }
    let used: Duration = senders.join_all().await.into_iter().sum();
    assert!((240..265).contains(&used.as_secs()), "{used:?}");
}

#[tokio::test(start_paused = true)]
async fn a_sender_who_pays_needs_nothing_of_the_common_budget() {
    let budgets = budgets(100, 100);
    let (hog, payer) = (budgets.of(address(1)), budgets.of(address(2)));
    hog.try_take(Entries, 1256.0).unwrap();
    assert!(payer.try_take(Entries, 10.0).is_none());
    payer.earn(10, Duration::ZERO);
    payer.try_take(Entries, 10.0).unwrap().refund();
    assert!(payer.try_take(Entries, 10.0).is_some() && payer.try_take(Entries, 1.0).is_none());
}

#[tokio::test(start_paused = true)]
async fn a_flood_from_many_addresses_is_soon_forgotten_and_never_costs_one_address_long() {
    let budgets = budgets(1, 1);
    (0..5000).for_each(|number| budgets.of(address(number)).charge(Checks, SECOND / 4));
    let (relay, start) = (budgets.of(address(9999)), Instant::now());
    relay.charge(Checks, SECOND / 4);
    relay.pace(Checks).await;
    assert!(start.elapsed() < 2 * SECOND);
    sleep(30 * SECOND).await;
    relay.charge(Checks, SECOND / 4);
    assert!(relay.try_take(Checks, 0.7).is_some());
}

#[tokio::test(start_paused = true)]
async fn a_stalled_connection_is_closed_only_when_others_need_its_room() {
    let budgets = budgets(1, 1);
    let [stuck, slow, next] = [0; 3].map(|_| Connection::new(budgets.of(address(1))));
    let _held = [&stuck, &slow].map(|connection| connection.hold(30 << 20));
    let mut stalling = std::pin::pin!(stuck.scope(std::future::pending::<()>()));
    assert!(timeout(60 * SECOND, &mut stalling).await.is_err());
    assert!(Connection::new(budgets.of(address(2))).has_room());

    let waiting_for_the_node = slow.scope(slow.excused(sleep(10 * SECOND)));
    let wanting = timeout(10 * SECOND, next.room());
    let (stalled, excused, _) = tokio::join!(stalling, waiting_for_the_node, wanting);
    assert_eq!((stalled, excused), (None, Some(())));
}

#[tokio::test(start_paused = true)]
async fn small_buffers_take_no_room_however_many_there_are() {
    let account = budgets(1, 1).of(address(1));
    let _held: Vec<_> =
        (0..10_000).map(|_| Connection::new(account.clone()).hold(SMALL_LEN)).collect();
    assert!(Connection::new(account).has_room());
}
