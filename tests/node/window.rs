//! What a relay lets onto its link, and so how long one sender's junk can delay another's payment.
//!
//! A delay is measured in the rejections that the mint logs meanwhile.

use std::io::Write;
use std::net::Ipv4Addr;
use std::thread;

use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::OP_CHECKMULTISIG;
use bitcoin::{ScriptBuf, Transaction, Txid, Witness};
use coopmint_devnet::NodeProcess;

use crate::budgets::neighbour;
use crate::files::wait_until;
use crate::home::Home;
use crate::toy::{self, Coin};
use crate::user::{User, verdict};
use crate::wire::{NEIGHBOUR, Wire, claim, hello, submit};

/// Twice what a link that has no credit may carry.
const FEW: u64 = 2 * (48 + 128);
/// A mint that logs a burst of [`BURST`] rejections, and then few enough to count.
const SLOW_MINT: &str = "--max-rejections 100 --max-block-weight 100000000";
const BURST: usize = 1256;

fn relay_of(home: &Home, mint: &NodeProcess) -> NodeProcess {
    let flags = format!("--upstream {} --max-block-weight 100000000", mint.listen());
    let relay = home.start_in("relay", &flags).unwrap();
    wait_until(|| relay.status::<u32>("height") == 101);
    relay
}

fn send(source: Ipv4Addr, node: &NodeProcess, frames: &[u8]) -> Wire {
    Wire::open_from(source, node.listen(), [&hello(), frames].concat())
}

fn frames(payments: impl Iterator<Item = Transaction>) -> Vec<u8> {
    payments.flat_map(|payment| submit(&payment)).collect()
}

/// Has [`NEIGHBOUR`] earn `count` entries at the relay.
fn earn(relay: &NodeProcess, coin: Coin, count: usize) {
    let mut wire = send(NEIGHBOUR, relay, &[]);
    let mut writer = wire.0.try_clone().unwrap();
    thread::spawn(move || writer.write_all(&frames(toy::chain(coin).take(count))));
    let receipts = wire.receive(count).receipts;
    assert_eq!(receipts.iter().filter(|it| verdict(it).is_ok()).count(), count);
}

/// Waits until the mint has logged `rejected` rejections, and then pays through the relay.
#[track_caller]
fn assert_little_is_ahead(mint: &NodeProcess, relay: &NodeProcess, rejected: usize, coin: Coin) {
    wait_until(|| mint.status::<usize>("rejected") >= rejected);
    let before: u64 = mint.status("rejected");
    relay.accept(&[toy::pay(coin)]);
    let ahead = mint.status::<u64>("rejected") - before;
    assert!(ahead < FEW, "{ahead} rejections went first");
}

#[test]
fn an_address_that_waits_for_its_own_budget_holds_no_slot() {
    let home = Home::new();
    let mint = home.start(SLOW_MINT);
    let coins = mint.fund(2);
    let relay = relay_of(&home, &mint);
    let old = toy::pay(coins[0]);
    relay.accept(std::slice::from_ref(&old));

    // A child that looks cheap beside its parent, and is charged an eighth of a second without.
    let costly_pair = |number| {
        let multisigs = |count| ScriptBuf::from(vec![OP_CHECKMULTISIG.to_u8(); count]);
        let mut parent = toy::pay(coins[1]);
        parent.input[0].previous_output.txid = Txid::from_byte_array([number; 32]);
        parent.output[0].script_pubkey = multisigs(40);
        let mut child = toy::pay(toy::coins(&parent)[0]);
        (child.input[0].script_sig, child.input[0].witness) = (multisigs(120), Witness::new());
        frames([parent, child].into_iter())
    };
    let mut wires: Vec<_> = (0..24 + 48).map(|_| send(NEIGHBOUR, &relay, &[])).collect();
    let (costly, waiting) = wires.split_at_mut(24);
    (1..).zip(&mut *costly).for_each(|(at, wire)| wire.0.write_all(&costly_pair(at)).unwrap());
    // The debt is charged before the answer leaves, which follows the welcome.
    let unread = |wire: &Wire| wire.0.peek(&mut [0; 1024]).unwrap();
    wait_until(|| costly.iter().filter(|wire| unread(wire) > unread(&waiting[0])).count() >= 12);
    waiting.iter_mut().for_each(|wire| wire.0.write_all(&claim(0)).unwrap());

    // A repeat can take only an open slot. The debt lasts far longer than these do.
    (0..20).for_each(|_| drop(relay.accept(std::slice::from_ref(&old))));
    assert!(mint.status::<u64>("rejected") <= 48, "the debt was waited out");
}

#[test]
fn sound_payments_that_lose_to_rivals_delay_others_little() {
    let home = Home::new();
    let mint = home.start(SLOW_MINT);
    let coins = mint.fund(42);
    let relay = relay_of(&home, &mint);
    earn(&relay, coins[0], 60);
    // The mint is now slow to answer the link, so the relay does not know of the rivals in time.
    let _junk = send(neighbour(1), &relay, &claim(0).repeat(2 * BURST));
    wait_until(|| mint.status::<usize>("rejected") >= BURST + 50);
    let rivals = coins[2..].iter().map(|&coin| toy::with_fee(toy::pay(coin), 1));
    let chains: Vec<_> = coins[2..].iter().map(|&it| frames(toy::chain(it).take(30))).collect();
    let before: usize = mint.status("rejected");
    let _rivals = send(NEIGHBOUR, &relay, &frames(rivals));
    wait_until(|| mint.status::<usize>("rejected") > before + 10);
    let _losers: Vec<_> = chains.iter().map(|it| send(neighbour(3), &relay, it)).collect();
    assert_little_is_ahead(&mint, &relay, before + 150, coins[1]);
}

#[test]
fn entries_earned_at_a_relay_are_no_pass_once_junk_has_spent_the_links() {
    let home = Home::new();
    let mint = home.start(SLOW_MINT);
    let coins = mint.fund(2);
    let relay = relay_of(&home, &mint);
    earn(&relay, coins[0], 1500);
    let spent = 1500 + BURST;
    send(neighbour(1), &relay, &claim(0).repeat(spent / 2)).receive(spent / 2);
    send(neighbour(2), &relay, &claim(0).repeat(spent / 3)).receive(spent / 3);
    let before: usize = mint.status("rejected");
    let _junk = send(NEIGHBOUR, &relay, &claim(0).repeat(1500));
    assert_little_is_ahead(&mint, &relay, before + 100, coins[1]);
}

#[test]
fn entries_earned_at_a_relay_are_no_pass_once_the_mint_has_restarted() {
    let home = Home::new();
    let mut mint = home.start(SLOW_MINT);
    let coins = mint.fund(3);
    let relay = relay_of(&home, &mint);
    earn(&relay, coins[0], 4000);
    mint.stop().unwrap();
    let mint = home.start(&format!("{SLOW_MINT} --listen {}", mint.listen()));
    relay.accept(&[toy::pay(coins[1])]);
    let _junk = send(NEIGHBOUR, &relay, &claim(0).repeat(4000));
    assert_little_is_ahead(&mint, &relay, 1000, coins[2]);
}
