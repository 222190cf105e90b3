//! Bitcoin's rules, as a sender meets them.

use bitcoin::{Sequence, Transaction, absolute};
use coopmint_protocol::{Event, Height, Reason};

use crate::cases::cases;
use crate::rig::{Site, verdict};
use crate::toy::{self, Coin};

fn locked(coin: Coin, lock_time: u32, sequence: Sequence) -> Transaction {
    let mut transaction = toy::pay(coin);
    transaction.lock_time = absolute::LockTime::from_consensus(lock_time);
    transaction.input[0].sequence = sequence;
    transaction
}

#[test]
fn each_case_gets_its_verdict_within_one_batch_and_replay_agrees() {
    let (site, coins) = Site::funded(1);
    let (mint, (funding, cases)) = (site.start(), cases(coins[0]));
    mint.accept(&funding);
    mint.seal();
    let batch: Vec<_> = cases.iter().map(|case| case.bytes.clone()).collect();
    let mut heaviest = 0;
    for (case, receipt) in cases.iter().zip(mint.submit_bytes(&batch)) {
        assert_eq!(verdict(&receipt).map(drop), case.verdict, "{}", case.name);
        if let Event::Accepted { weight, .. } = receipt.entry.event {
            heaviest = weight.max(heaviest);
        }
    }
    assert_eq!(heaviest, 400_000);
    let valid = cases.iter().filter(|case| case.verdict.is_ok()).count();
    assert_eq!(mint.read_block(&mint.seal()).txdata.len(), 1 + valid);
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn the_first_of_two_spends_wins_whatever_the_second_pays() {
    let (site, coins) = Site::funded(2);
    let mint = site.start();
    let generous = |coin| toy::pay_with_data(coin, &[0; 1000]);
    let (height, spent) = (mint.next_height(), Err(Reason::MissingOrSpent));
    assert_eq!(mint.verdicts(&[toy::pay(coins[0]), generous(coins[0])]), [Ok(height), spent]);
    assert_eq!(mint.judge(&generous(coins[0])), spent);
    assert_eq!(mint.judge(&toy::spend(&[coins[1], coins[0]], 1)), spent);
    assert_eq!(mint.judge(&toy::pay(coins[1])), Ok(height));
}

#[test]
fn a_rejected_transaction_spends_nothing_and_makes_nothing() {
    let (site, coins) = Site::funded(2);
    let mint = site.start();
    let mut unsigned = toy::pay(coins[0]);
    unsigned.input[0].witness.clear();
    let early = locked(coins[1], u32::MAX, Sequence::ZERO);
    for (parent, reason, coin) in
        [(unsigned, Reason::Script, coins[0]), (early, Reason::LockTime, coins[1])]
    {
        let child = toy::pay(toy::coins(&parent)[0]);
        let expected = [Err(reason), Err(Reason::MissingOrSpent), Ok(mint.next_height())];
        assert_eq!(mint.verdicts(&[parent, child, toy::spend(&[coin], 2)]), expected);
    }
}

#[test]
fn a_data_output_is_no_coin() {
    let (site, coins) = Site::funded(1);
    let mint = site.start();
    let parent = toy::pay_with_data(coins[0], b"note");
    let child = toy::spend(&toy::coins(&parent), 1);
    let before = mint.coin_count();
    assert_eq!(mint.verdicts(&[parent, child])[1], Err(Reason::MissingOrSpent));
    assert_eq!(mint.coin_count(), before);
}

#[test]
fn a_reward_can_be_spent_a_hundred_blocks_on() {
    let site = Site::new();
    let mint = site.start();
    let payment = toy::pay(mint.mine());
    while mint.next_height() <= Height(100) {
        assert_eq!(mint.judge(&payment), Err(Reason::Immature));
        mint.seal();
    }
    assert_eq!(mint.judge(&payment), Ok(Height(101)));
}

#[test]
fn a_lock_height_is_the_last_block_that_refuses() {
    let (site, coins) = Site::funded(1);
    let mint = site.start();
    let payment = locked(coins[0], mint.next_height().0, Sequence::ZERO);
    assert_eq!(mint.judge(&payment), Err(Reason::LockTime));
    mint.seal();
    assert_eq!(mint.judge(&payment), Ok(mint.next_height()));
}

#[test]
fn a_lock_time_goes_by_the_median_of_eleven_blocks_and_not_by_the_clock() {
    let (site, coins) = Site::funded(1);
    let mint = site.start();
    let median = mint.tip().header.time - 5 * 600;
    mint.step_clock(86_400);
    assert_eq!(mint.judge(&locked(coins[0], median, Sequence::ZERO)), Err(Reason::LockTime));
    assert_eq!(mint.judge(&locked(coins[0], median - 1, Sequence::ZERO)), Ok(mint.next_height()));
}

#[test]
fn a_relative_lock_counts_from_the_coins_block_even_before_that_is_sealed() {
    // Both come to two blocks of ten minutes.
    for wait in [Sequence::from_height(2), Sequence::from_512_second_intervals(2)] {
        let (site, coins) = Site::funded(1);
        let mint = site.start();
        let parent = toy::pay(coins[0]);
        let child = locked(toy::coins(&parent)[0], 0, wait);
        let made = mint.judge(&parent).unwrap();
        for _ in 0..2 {
            assert_eq!(mint.judge(&child), Err(Reason::SequenceLock));
            mint.seal();
        }
        assert_eq!(mint.judge(&child), Ok(made.plus(2)));
        assert_eq!(site.audit().unwrap().digest, mint.digest());
    }
}
