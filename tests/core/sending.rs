//! `sendrawtransaction` and `testmempoolaccept`, against `bitcoind`.

use std::slice;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex as hex;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxOut};
use coopmint_devnet::{Coin, sign, spend};
use serde_json::{Value, json};

use crate::site::{answer, pay, pay_fee};
use crate::twins::Twins;

const SEND: &str = "sendrawtransaction";
const TEST: &str = "testmempoolaccept";

/// A payment from `coin` that is changed, then signed.
fn altered(coin: &Coin, change: impl FnOnce(&mut Transaction)) -> Transaction {
    let (mut payment, _) = pay(coin);
    change(&mut payment);
    sign(&mut payment, slice::from_ref(coin));
    payment
}

#[test]
fn invalid_payments_get_cores_codes_and_words() {
    let twins = Twins::new();
    let (coin, young) = (twins.site.coins(1).remove(0), twins.site.coinbase());
    twins.level();
    let mut forged = pay(&coin).0;
    forged.output[0].value -= Amount::ONE_SAT;
    let invalid = [
        forged,
        pay(&young).0,
        pay(&Coin { outpoint: OutPoint { vout: 9, ..coin.outpoint }, ..coin.clone() }).0,
        spend(&[coin.clone(), coin.clone()], vec![coin.output.clone()]),
        altered(&coin, |it| it.output.clear()),
        altered(&coin, |it| it.output[0].value = coin.output.value),
        altered(&coin, |it| it.output[0].value = Amount::MAX_MONEY + Amount::ONE_SAT),
        altered(&coin, |it| it.input[0].sequence = Sequence::from_height(500)),
        altered(&coin, |it| {
            it.lock_time = LockTime::from_height(500).unwrap();
            it.input[0].sequence = Sequence::ENABLE_LOCKTIME_NO_RBF;
        }),
    ];
    for transaction in invalid.iter().map(hex) {
        let tried =
            twins.agree_but(TEST, json!([[transaction]]), &["reject-reason", "reject-details"]);
        assert_eq!(tried[0]["allowed"], false);
        // Core adds particulars to some of its words.
        let begins = |[ours, cores]: [&Value; 2]| {
            assert!(cores.as_str().unwrap().starts_with(ours.as_str().unwrap()), "{ours}, {cores}");
        };
        begins(
            twins.ask(TEST, &json!([[transaction]])).each_ref().map(|it| &it[0]["reject-reason"]),
        );
        let [ours, cores] = twins.ask(SEND, &json!([transaction]));
        assert_eq!(ours["code"], cores["code"], "{ours}, {cores}");
        begins([&ours["message"], &cores["message"]]);
    }
    let trailing = format!("{}00", hex(&pay(&coin).0));
    let undecodable = ["", "0", "zz", "0x00", "0200", &trailing];
    twins.refuse(SEND, -22, &undecodable.map(|text| json!([text])));
    twins.refuse(TEST, -22, &undecodable.map(|text| json!([[text]])));
    twins.refuse(SEND, -3, &[json!([1])]);
    twins.refuse(TEST, -3, &[json!(["00"]), json!([[1]])]);
    twins.refuse(TEST, -8, &[json!([[]]), json!([vec!["00"; 26]])]);
}

#[test]
fn a_payment_sent_again_is_a_success_until_it_is_sealed() {
    let twins = Twins::new();
    let (payment, _) = pay(&twins.site.coins(1)[0]);
    twins.level();
    let tried = || twins.agree(TEST, json!([[hex(&payment)]]))[0].take();
    assert_eq!(tried()["allowed"], true);
    twins.send(&payment);
    twins.send(&payment);
    assert_eq!(tried()["reject-reason"], "txn-already-in-mempool");

    twins.site.seal(1);
    twins.level();
    twins.refuse(SEND, -27, &[json!([hex(&payment)])]);
    assert_eq!(tried()["reject-reason"], "txn-already-known");
}

#[test]
fn packages_are_tried_without_a_trace() {
    let twins = Twins::new();
    let coin = twins.site.coins(1).remove(0);
    twins.level();
    let size = twins.site.log_size();
    let (parent, next) = pay(&coin);
    let (dear, last) = pay_fee(&next, 5_000_000);
    let [parent, child, rival, dear, after] =
        [&parent, &pay(&next).0, &pay(&coin).0, &dear, &pay(&last).0].map(hex);

    assert_eq!(twins.agree(TEST, json!([[parent, child]]))[1]["allowed"], true);
    assert_eq!(twins.agree(TEST, json!([[child]]))[0]["reject-reason"], "missing-inputs");
    for flawed in [[&child, &parent], [&parent, &parent], [&parent, &rival]] {
        assert!(twins.agree(TEST, json!([flawed]))[0]["package-error"].is_string());
    }
    let overpaid = twins.agree(TEST, json!([[parent, dear, after]]));
    assert_eq!(overpaid[1]["reject-reason"], "max-fee-exceeded");
    assert_eq!(twins.agree(TEST, json!([[parent, dear, after], 0]))[2]["allowed"], true);
    assert_eq!(twins.site.log_size(), size);
}

#[test]
fn fees_and_burns_are_limited_to_the_satoshi() {
    let twins = Twins::new();
    let coins = twins.site.coins(2);
    twins.level();
    let size = twins.site.log_size();
    // At 10 sat/vB. Each signature's length may differ, so the fee is searched for.
    let with_excess = |excess: u64| {
        let mut tries = (0..).map(|n| 1080 + 10 * (n % 4) + excess).zip(0..).map(|(fee, time)| {
            let mut payment = pay_fee(&coins[0], fee).0;
            payment.lock_time = LockTime::from_consensus(time);
            sign(&mut payment, &coins[..1]);
            (fee, payment)
        });
        hex(&tries.find(|(fee, it)| *fee == 10 * it.vsize() as u64 + excess).unwrap().1)
    };
    let (exact, over, dear) =
        (with_excess(0), with_excess(1), hex(&pay_fee(&coins[0], 2_000_000).0));
    twins.refuse(SEND, -25, &[json!([over, 0.0001]), json!([over, "1e-4"]), json!([dear])]);
    twins.refuse(SEND, -8, &[json!([exact, 1])]);
    let bad_amounts = [json!(-1), json!("much"), json!(1e-9), json!(true), json!(21_000_001)];
    twins.refuse(SEND, -3, &bad_amounts.each_ref().map(|bad| json!([exact, bad])));
    twins.refuse(SEND, -3, &bad_amounts.each_ref().map(|bad| json!([exact, null, bad])));

    let burn = |script: &[u8]| {
        let burnt = TxOut {
            value: Amount::from_sat(1000),
            script_pubkey: ScriptBuf::from(script.to_vec()),
        };
        let change = coins[1].key.output(coins[1].output.value - Amount::from_sat(2000));
        hex(&spend(&coins[1..], vec![burnt, change]))
    };
    let (data, bad_opcode, cut_short) = (burn(&[0x6a, 1, 7]), burn(&[0xba]), burn(&[5, 1]));
    let burns =
        [json!([data]), json!([data, null, 0.00000999]), json!([bad_opcode]), json!([cut_short])];
    twins.refuse(SEND, -25, &burns);
    assert_eq!(twins.site.log_size(), size);

    assert!(twins.agree(SEND, json!({ "hexstring": exact, "maxfeerate": 0.0001 })).is_string());
    assert!(twins.agree(SEND, json!({ "hexstring": data, "maxburnamount": 0.00001 })).is_string());
}

#[test]
fn the_fee_limit_holds_for_a_child_in_its_parents_batch() {
    let twins = Twins::new();
    let (parent, coin) = pay(&twins.site.coins(1)[0]);
    twins.level();
    let (dear, next) = pay_fee(&coin, 5_000_000);
    let (after, _) = pay(&next);
    let calls = [json!([hex(&parent)]), json!([hex(&dear)]), json!([hex(&after)])];
    let calls = calls.into_iter().chain([json!([hex(&dear), 0]), json!([hex(&after)])]);
    let [ours, cores] = [twins.site.node.http(), twins.core.http()].map(|http| {
        let results = http.batch(calls.clone().map(|params| (SEND, params))).unwrap();
        results.into_iter().map(answer).collect::<Vec<_>>()
    });
    assert_eq!(ours, cores);
    assert!(ours.iter().map(|result| result.is_string()).eq([true, false, false, true, true]));
}

#[test]
fn generating_takes_cores_parameters() {
    let twins = Twins::new();
    let address = twins.site.coinbase().key.address();
    let bad = [json!([1, "nowhere"]), json!(["1", address]), json!([1, address, "1"])];
    for params in bad.into_iter().chain([json!([0, address])]) {
        let [ours, cores] = [twins.site.mint(), twins.core.http()]
            .map(|http| answer(http.call("generatetoaddress", params.clone())));
        assert_eq!(ours, cores);
    }
}
