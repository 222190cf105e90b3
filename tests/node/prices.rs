//! What a payment must pay, and what is refused at any price.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_NOP};
use bitcoin::{Amount, OutPoint, Sequence, Transaction, TxOut, absolute};
use coopmint_bench::{Shape, Specimen};
use coopmint_devnet::NodeProcess;
use coopmint_protocol::{Height, Reason};
use serde_json::{Value, json};

use crate::home::Home;
use crate::toy::{self, Coin};
use crate::user::User;

/// A tenth of a block of 400,000 weight units, and what that must pay at the minimum rate.
const BULK_LEN: usize = 9800;
const BULK_FEE: u64 = 1000;

/// `transaction`, which spends `coin` alone, with exactly this fee.
fn paying(sat: u64, coin: Coin, mut transaction: Transaction) -> Transaction {
    let others: Amount = transaction.output[1..].iter().map(|output| output.value).sum();
    transaction.output[0].value = coin.value - others;
    toy::with_fee(transaction, sat)
}

fn bulk(sat: u64, coin: Coin) -> Transaction {
    paying(sat, coin, toy::pay_with_data(coin, &[0; BULK_LEN]))
}

fn with_outputs(sat: u64, coin: Coin, count: usize, script: &[u8]) -> Transaction {
    let mut transaction = toy::pay(coin);
    let output = TxOut { value: Amount::ZERO, script_pubkey: script.to_vec().into() };
    transaction.output.extend(vec![output; count]);
    paying(sat, coin, transaction)
}

/// The least fee rate in satoshis, on which every place that shows it must agree.
fn least_fee_rate(node: &NodeProcess) -> u64 {
    let call = |method, params| node.http().call(method, params).unwrap();
    let sat = |coins: &Value| (coins.as_f64().unwrap() * 1e8).round() as u64;
    let estimate = sat(&call("estimatesmartfee", json!([1]))["feerate"]);
    assert_eq!(estimate, sat(&call("getmempoolinfo", json!([]))["mempoolminfee"]));
    assert_eq!(estimate, node.status::<u64>("least_fee_sat_per_kvb"));
    estimate
}

/// Makes the coins of `specimen` from `coin`, and returns where they are.
fn fund(node: &NodeProcess, mut coin: Coin, specimen: &Specimen) -> Vec<OutPoint> {
    let (mut made, outputs) = (Vec::new(), specimen.coins());
    for some in outputs.chunks(90_000 / outputs[0].size()) {
        let mut funding = toy::pay(coin);
        funding.output.extend_from_slice(some);
        let funding = paying(100_000, coin, funding);
        node.accept(std::slice::from_ref(&funding));
        let coins = toy::coins(&funding);
        made.extend(coins[1..].iter().map(|coin| coin.outpoint));
        coin = coins[0];
    }
    made
}

#[test]
fn signature_operations_are_priced_as_weight_so_free_ones_stop_nobody() {
    let home = Home::new();
    let node = home.start("");
    let coins = node.fund(27);
    let costly =
        |sat, coin| paying(sat, coin, toy::pay_with_data(coin, &[OP_CHECKMULTISIG.to_u8(); 200]));
    let free: Vec<_> = coins[2..].iter().map(|&coin| costly(0, coin)).collect();
    assert_eq!(node.verdicts(&free), [Err(Reason::FreeQuota); 25]);
    let rest = [
        costly(19_999, coins[0]),
        costly(20_000, coins[0]),
        paying(10, coins[1], toy::pay(coins[1])),
    ];
    assert_eq!(node.verdicts(&rest), [Err(Reason::FreeQuota), Ok(Height(102)), Ok(Height(102))]);
}

#[test]
fn a_free_payment_opens_no_later_block_and_enters_none() {
    let home = Home::new();
    let node = home.start("--max-block-weight 400000");
    let coins = node.fund(13);
    node.accept(&coins[..10].iter().map(|&coin| bulk(BULK_FEE, coin)).collect::<Vec<_>>());
    let free = |coin, len| paying(0, coin, toy::pay_with_data(coin, &vec![0; len]));
    let batch = [free(coins[10], 4000), bulk(BULK_FEE, coins[11]), free(coins[12], 0)];
    assert_eq!(node.verdicts(&batch), [Err(Reason::Busy), Ok(Height(103)), Err(Reason::Busy)]);
}

#[test]
fn the_least_fee_rises_with_the_backlog_and_whoever_pays_it_gets_in() {
    let home = Home::new();
    let node = home.start("--max-block-weight 400000");
    let mut coins = node.fund(100);
    let cheap: Vec<_> = coins.drain(40..).map(|coin| bulk(BULK_FEE, coin)).collect();
    let verdicts = node.verdicts(&cheap);
    assert_eq!(verdicts[11..13], [Ok(Height(103)), Err(Reason::Busy)]);

    let mut rates = Vec::new();
    for &coin in &coins[..25] {
        let (rate, vsize) = (least_fee_rate(&node), bulk(0, coin).vsize() as u64);
        let [under, enough] = [1, 0].map(|less| bulk((rate * vsize).div_ceil(1000) - less, coin));
        let tried = node.http().call("testmempoolaccept", json!([[serialize_hex(&under)], 0]));
        assert!(tried.unwrap()[0]["reject-reason"].as_str().unwrap().starts_with("busy"));
        // A child is told to come again too, though its parent came in another batch.
        let child = toy::pay(toy::coins(&under)[0]);
        assert_eq!([under, child].map(|it| node.verdicts(&[it])[0]), [Err(Reason::Busy); 2]);
        node.accept(&[enough]);
        rates.push(rate);
    }
    assert!(rates.is_sorted() && rates[0] > 100 && rates[24] > 100 * rates[0], "{rates:?}");
    node.seal(3);
    assert_eq!(least_fee_rate(&node), 100);
    node.accept(&cheap[12..13]);
}

#[test]
fn a_backlog_makes_no_lock_pass_early() {
    let home = Home::new();
    let node = home.start("--max-block-weight 400000");
    // The reward matures, and both locks pass, in the block after the next.
    let (coins, reward) = (node.fund(17), node.seal(99));
    let [mut absolute, mut relative, immature] =
        [coins[0], coins[1], reward].map(|coin| paying(10_000, coin, toy::pay(coin)));
    (absolute.lock_time, absolute.input[0].sequence) =
        (absolute::LockTime::from_consensus(201), Sequence::ZERO);
    relative.input[0].sequence = Sequence::from_height(101);
    let backlog: Vec<_> = coins[2..].iter().map(|&coin| bulk(100_000, coin)).collect();
    assert_eq!(node.verdicts(&backlog).pop(), Some(Ok(Height(202))));
    let locked = [absolute, relative, immature];
    let reasons = [Reason::LockTime, Reason::SequenceLock, Reason::Immature];
    assert_eq!(node.verdicts(&locked), reasons.map(Err));
    node.seal(1);
    node.accept(&locked);
}

#[test]
fn no_script_runs_on_a_coin_whose_parent_has_not_passed() {
    let home = Home::new();
    let node = home.start("");
    let coins = node.fund(2);
    let [mut unsigned, mut early] = [0, 1].map(|at| toy::pay(coins[at]));
    unsigned.input[0].witness.clear();
    (early.lock_time, early.input[0].sequence) =
        (absolute::LockTime::from_consensus(999), Sequence::ZERO);
    for (parent, reason) in [(unsigned, Reason::Script), (early, Reason::LockTime)] {
        // Had its script run, that would be the reason.
        let mut child = toy::pay(toy::coins(&parent)[0]);
        child.input[0].witness.clear();
        assert_eq!(node.verdicts(&[parent, child]), [Err(reason), Err(Reason::MissingOrSpent)]);
    }
}

#[test]
fn coins_with_long_scripts_are_spent_only_a_few_at_a_time() {
    let home = Home::new();
    let node = home.start("--max-block-weight 100000000");
    let all = Shape::LONG_COINS.with(1200);
    let coins = fund(&node, node.fund(1)[0], &all);
    assert_eq!(node.verdicts(&[all.spend(&coins)]), [Err(Reason::TooLarge)]);
    node.accept(&[Shape::LONG_COINS.with(50).spend(&coins[..50])]);
}

#[test]
fn work_that_grows_with_the_square_of_the_size_is_refused() {
    let home = Home::new();
    let node = home.start("");
    let shape = Shape::ALL.into_iter().find(|shape| shape.name.contains("40 times")).unwrap();
    let coins = fund(&node, node.fund(1)[0], &shape.with(100));
    let [many, few] = [100, 10].map(|count| shape.with(count).spend(&coins[..count]));
    assert_eq!(node.verdicts(&[many, few]), [Err(Reason::TooLarge), Ok(Height(102))]);
}

#[test]
fn a_witness_of_too_many_items_is_refused() {
    let home = Home::new();
    let node = home.start("");
    let shape = Shape::ALL.into_iter().find(|shape| shape.name.contains("witness items")).unwrap();
    let coins = fund(&node, node.fund(1)[0], &shape.with(1));
    // The script and its control block are two more.
    let [many, most] = [19_999, 19_998].map(|count| shape.with(count).spend(&coins));
    assert_eq!(node.verdicts(&[many]), [Err(Reason::TooLarge)]);
    node.accept(&[most]);
}

#[test]
fn script_work_that_no_sigop_counts_is_priced_too() {
    let home = Home::new();
    // The free quota is 2,000 weight units, and the payment is lighter, but its work is not.
    let node = home.start("--max-block-weight 40000");
    let (coin, script) = (node.fund(1)[0], [vec![0x51], [0x76, 0xa6, 0x75].repeat(66)].concat());
    let funding = with_outputs(1000, coin, 8, &script);
    node.accept(std::slice::from_ref(&funding));
    let spend = |sat| {
        let mut spend = toy::spend(&toy::coins(&funding), 1);
        spend.input[1..].iter_mut().for_each(|input| input.witness.clear());
        paying(sat, toy::coins(&funding)[0], spend)
    };
    assert!(spend(0).weight().to_wu() < 2000);
    let by_weight = (spend(0).vsize() as u64).div_ceil(10);
    assert_eq!(
        node.verdicts(&[spend(by_weight), spend(100)]),
        [Err(Reason::FreeQuota), Ok(Height(102))]
    );
}

#[test]
fn a_free_payment_adds_at_most_two_coins_and_further_ones_are_priced() {
    let home = Home::new();
    let node = home.start("");
    let coins = node.fund(3);
    let before: u64 = node.status("coins");
    let by_weight = (with_outputs(0, coins[0], 5000, &[]).vsize() as u64).div_ceil(10);
    let unpaid = [
        with_outputs(0, coins[0], 5000, &[]),
        with_outputs(by_weight, coins[0], 5000, &[]),
        with_outputs(0, coins[0], 3, &[]),
        with_outputs(0, coins[0], 1, &[OP_NOP.to_u8(); 9000]),
    ];
    assert_eq!(node.verdicts(&unpaid), [Err(Reason::FreeQuota); 4]);
    node.accept(&[
        with_outputs(0, coins[1], 2, &[]),
        with_outputs(by_weight + 5 * 4998, coins[2], 5000, &[]),
    ]);
    assert_eq!(node.status::<u64>("coins"), before + 2 + 5000);
}
