//! Each method that reads, against `bitcoind`. Every field left out is listed in the docs.

use bitcoin::hex::FromHex;
use bitcoin::{Amount, ScriptBuf, Transaction, TxOut};
use coopmint_devnet::{Coin, Key, Kind, spend};
use serde_json::{Value, json};

use crate::site::{call, pay, pay_fee};
use crate::twins::Twins;

const UNKNOWN: &str = "1111111111111111111111111111111111111111111111111111111111111111";
const KEY_X: &str = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";

/// A script of each type that Core names, near misses of them, and every opcode.
fn scripts() -> Vec<ScriptBuf> {
    let (key, long, zeros) = (format!("2102{KEY_X}"), KEY_X.repeat(2), "00".repeat(32));
    let keyed = [
        format!("{key}ac"),
        format!("4104{long}ac"),
        format!("4106{long}ac"),
        format!("2105{KEY_X}ac"),
        format!("51{key}{key}52ae"),
        format!("51{key}4107{long}52ae"),
        format!("52{key}51ae"),
        format!("0111{}0111ae", key.repeat(17)),
        format!("5120{zeros}"),
        format!("6020{zeros}"),
    ];
    let plain = ["", "51024e73", "52020001", "0003000000", "6a", "6a04deadbeef50", "6a76", "6a4c"];
    let numbers =
        ["0180", "04ffffffff", "050000000080", "4c0105", "4d0000", "4e01000000ff", "5102aa"];
    let texts = keyed.iter().map(String::as_str).chain(plain).chain(numbers);
    let scripts = texts.map(|hex| Vec::from_hex(hex).unwrap()).chain([(0x4f..=0xff).collect()]);
    scripts.map(ScriptBuf::from_bytes).collect()
}

/// Seals a block that pays to and spends from every kind of key, and returns its transactions.
fn varied_block(twins: &Twins) -> (Value, Vec<Transaction>) {
    let (coins, keys) = (twins.site.coins(1), Kind::ALL.map(Key::random));
    let odd =
        scripts().into_iter().map(|script_pubkey| TxOut { value: Amount::ZERO, script_pubkey });
    let share = (coins[0].output.value - Amount::from_sat(10_000)) / keys.len() as u64;
    let funding = spend(&coins, keys.iter().map(|key| key.output(share)).chain(odd).collect());
    let mut all = keys.map(|key| pay(&Coin::find(&funding, &key).unwrap()).0).to_vec();
    all.insert(0, funding);
    all.iter().for_each(|transaction| twins.site.send(transaction));
    let hash = twins.site.seal(1);
    twins.site.seal(1);
    twins.level();
    (json!(hash), all)
}

#[test]
fn blocks() {
    let twins = Twins::new();
    let (varied, _) = varied_block(&twins);
    let large = json!(twins.site.seal_large());
    let tip = json!(twins.site.seal(1));
    twins.level();
    assert_eq!(twins.agree("getbestblockhash", json!([])), tip);
    let height = twins.agree("getblockcount", json!([])).as_i64().unwrap();
    for hash in [twins.agree("getblockhash", json!([0])), varied, large, tip.clone()] {
        for verbosity in [json!(null), json!(0), json!(1), json!(2), json!(3), json!(false)] {
            twins.agree("getblock", json!([hash, verbosity]));
        }
        assert_eq!(twins.agree("getblockheader", json!([hash]))["hash"], hash);
        twins.agree("getblockheader", json!({ "blockhash": hash, "verbose": false }));
    }
    twins.refuse("getblockhash", -8, &[json!([-1]), json!([height + 1])]);
    twins.refuse("getblockhash", -3, &[json!(["1"]), json!([null])]);
    twins.refuse("getblockhash", -1, &[json!([1.5]), json!([1u64 << 31])]);
    for method in ["getblock", "getblockheader"] {
        twins.refuse(method, -5, &[json!([UNKNOWN])]);
        twins.refuse(method, -8, &[json!(["abc"]), json!(["z".repeat(64)])]);
        twins.refuse(method, -3, &[json!([7]), json!([tip, "yes"])]);
    }
}

#[test]
fn transactions_and_their_outputs() {
    let twins = Twins::new();
    let (block, all) = varied_block(&twins);
    let txids = twins.agree("getblock", json!([block]))["tx"].take();
    for txid in txids.as_array().unwrap() {
        for verbosity in [json!(null), json!(true), json!(2)] {
            twins.agree("getrawtransaction", json!([txid, verbosity]));
            twins.agree("getrawtransaction", json!([txid, verbosity, block]));
        }
    }
    for n in 0..=all[0].output.len() {
        twins.agree("gettxout", json!([txids[1], n]));
    }
    assert_eq!(twins.agree("gettxout", json!([txids[0], 0]))["coinbase"], true);

    let genesis = twins.agree("getblock", json!([twins.agree("getblockhash", json!([0]))]));
    let absent = [
        json!([UNKNOWN]),
        json!([genesis["tx"][0]]),
        json!([txids[1], 1, UNKNOWN]),
        json!([txids[1], 1, genesis["hash"]]),
    ];
    twins.refuse("getrawtransaction", -5, &absent);
    twins.refuse("getrawtransaction", -8, &[json!(["00"]), json!([txids[1], 0, "00"])]);
    twins.refuse("getrawtransaction", -3, &[json!([txids[1], "1"]), json!([txids[1], 0, 1])]);
    twins.refuse("gettxout", -1, &[json!([txids[1], -1])]);
    twins.refuse("gettxout", -3, &[json!([txids[1], "0"]), json!([txids[1], 0, 1])]);
    twins.refuse("gettxout", -8, &[json!(["", 0])]);
}

#[test]
fn the_set_of_coins_leaves_out_what_is_unsealed() {
    let twins = Twins::new();
    let coin = twins.site.coins(1).remove(0);
    varied_block(&twins);
    twins.send(&pay(&coin).0);
    for params in [json!([]), json!(["muhash"]), json!({ "hash_type": "none" })] {
        assert!(twins.agree_but("gettxoutsetinfo", params, &["disk_size"])["txouts"].is_u64());
    }
    twins.refuse("gettxoutsetinfo", -8, &[json!(["md5"]), json!(["muhash", 1])]);
    twins.refuse("gettxoutsetinfo", -3, &[json!([1])]);
}

#[test]
fn proofs() {
    let twins = Twins::new();
    let mut coin = twins.site.coins(1).remove(0);
    // With the coinbase, these leave an odd node at two levels of the tree.
    for _ in 0..10 {
        let payment;
        (payment, coin) = pay(&coin);
        twins.site.send(&payment);
    }
    let block = twins.site.seal(1);
    twins.level();
    let txids = twins.agree("getblock", json!([block]))["tx"].take();
    for chosen in (1..1 << 11).step_by(31).chain((0..11).map(|at| 1 << at)) {
        let chosen: Vec<_> =
            (0..11).filter(|at| (chosen >> at) & 1 == 1).map(|at| &txids[at]).collect();
        let proof = twins.agree("gettxoutproof", json!([chosen]));
        assert_eq!(call(twins.core.http(), "verifytxoutproof", json!([proof])), json!(chosen));
    }
    let genesis = twins.agree("getblock", json!([twins.agree("getblockhash", json!([0]))]));
    assert!(twins.agree("gettxoutproof", json!([genesis["tx"], genesis["hash"]])).is_string());

    let (unsealed, _) = pay(&coin);
    twins.send(&unsealed);
    let absent = [
        json!([[UNKNOWN]]),
        json!([[unsealed.compute_txid()]]),
        json!([[txids[0], UNKNOWN]]),
        json!([[txids[1]], UNKNOWN]),
        json!([[txids[1]], genesis["hash"]]),
    ];
    twins.refuse("gettxoutproof", -5, &absent);
    twins.refuse(
        "gettxoutproof",
        -8,
        &[json!([[]]), json!([[txids[1], txids[1]]]), json!([["0"]])],
    );
    twins.refuse("gettxoutproof", -3, &[json!([txids[1]]), json!([[1]])]);
}

/// A diamond with a tail, and a bystander. Fee rates fall, so Core joins none into a chunk.
fn family(coins: &[Coin]) -> Vec<Transaction> {
    let keys = [Kind::P2wpkh, Kind::P2tr].map(Key::random);
    let half = (coins[0].output.value - Amount::from_sat(90_000)) / 2;
    let top = spend(&coins[..1], keys.map(|key| key.output(half)).to_vec());
    let (left, left_coin) = pay_fee(&Coin::find(&top, &keys[0]).unwrap(), 30_000);
    let (right, right_coin) = pay_fee(&Coin::find(&top, &keys[1]).unwrap(), 20_000);
    let joined = keys[0].output(half * 2 - Amount::from_sat(60_000));
    let bottom = spend(&[left_coin, right_coin], vec![joined]);
    let (tail, _) = pay_fee(&Coin::find(&bottom, &keys[0]).unwrap(), 500);
    vec![top, left, right, bottom, tail, pay(&coins[1]).0]
}

#[test]
fn the_mempool() {
    const OF_ENTRIES: [&str; 4] = ["time", "unbroadcast", "bip125-replaceable", "spentby"];
    let twins = Twins::new();
    let coins = twins.site.coins(2);
    twins.level();
    let all = family(&coins);
    all.iter().for_each(|transaction| twins.send(transaction));

    let txids: Vec<_> = all.iter().map(Transaction::compute_txid).collect();
    assert_eq!(twins.site.call("getrawmempool", json!([])), json!(txids));
    let [ours, cores] = twins.ask("getrawmempool", &json!([false, true]));
    assert_eq!(sorted(&ours["txids"]), sorted(&cores["txids"]));
    assert!(ours["mempool_sequence"].is_u64());
    twins.agree_but("getrawmempool", json!([true]), &OF_ENTRIES);
    for txid in &txids {
        twins.agree_but("getmempoolentry", json!([txid]), &OF_ENTRIES);
        let [ours, cores] = twins.ask("getmempoolentry", &json!([txid]));
        assert_eq!(sorted(&ours["spentby"]), sorted(&cores["spentby"]));
        twins.agree("getrawtransaction", json!([txid, 2]));
        twins.agree("gettxout", json!([txid, 0]));
        assert!(twins.agree("gettxout", json!([txid, 0, false])).is_null());
    }
    let spent = coins[0].outpoint;
    assert!(twins.agree("gettxout", json!([spent.txid, spent.vout])).is_null());
    assert!(twins.agree("gettxout", json!([spent.txid, spent.vout, false])).is_object());
    let ours_alone = ["usage", "maxmempool", "unbroadcastcount", "fullrbf"];
    let cores_alone = ["maxdatacarriersize", "limitclustercount", "limitclustersize", "optimal"];
    let info = twins.agree_but("getmempoolinfo", json!([]), &[ours_alone, cores_alone].concat());
    assert_eq!(info["size"], all.len());
    twins.refuse("getrawmempool", -8, &[json!([true, true])]);
    twins.refuse("getrawmempool", -3, &[json!([1])]);

    twins.site.seal(1);
    twins.level();
    assert_eq!(twins.agree("getrawmempool", json!([])), json!([]));
    assert_eq!(twins.agree("getrawmempool", json!([true])), json!({}));
    twins.refuse("getmempoolentry", -5, &[json!([txids[0]]), json!([UNKNOWN])]);
}

fn sorted(list: &Value) -> Vec<&str> {
    let mut items: Vec<_> = list.as_array().unwrap().iter().filter_map(Value::as_str).collect();
    items.sort_unstable();
    items
}

#[test]
fn the_node_itself() {
    let twins = Twins::new();
    twins.site.seal(3);
    twins.level();
    let differing = ["size_on_disk", "warnings"];
    assert_eq!(twins.agree_but("getblockchaininfo", json!([]), &differing)["blocks"], 3);

    let identity = ["version", "subversion", "protocolversion", "warnings"];
    let reach = ["localservices", "localservicesnames", "networks"];
    twins.agree_but("getnetworkinfo", json!([]), &[&identity[..], &reach].concat());
    let [ours, cores] = twins.ask("getnetworkinfo", &json!([]));
    assert!(ours.as_object().unwrap().keys().eq(cores.as_object().unwrap().keys()));

    let estimate = twins.site.call("estimatesmartfee", json!([6, "CONSERVATIVE"]));
    assert_eq!(estimate, json!({ "feerate": cores["relayfee"], "blocks": 1 }));
    twins.refuse("estimatesmartfee", -8, &[json!([0]), json!([1009]), json!([1, "quick"])]);
    twins.refuse("estimatesmartfee", -3, &[json!(["1"]), json!([1, 1])]);
}

#[test]
fn help_has_as_many_parameters_as_cores() {
    let twins = Twins::new();
    let names = |usage: &str| {
        let words = usage.lines().next().unwrap().split(|c: char| !c.is_alphanumeric() && c != '_');
        words.filter(|word| !word.is_empty()).count()
    };
    let list = twins.site.call("help", json!([]));
    let usages = list.as_str().unwrap().lines();
    let mut shared = 0;
    for usage in usages.filter(|&usage| usage != "stop ( wait )") {
        let method = usage.split(' ').next().unwrap();
        let [ours, cores] = twins.ask("help", &json!([method]));
        assert!(ours.as_str().unwrap().starts_with(usage));
        if cores == format!("help: unknown command: {method}") {
            continue;
        }
        shared += 1;
        assert_eq!(names(usage), names(cores.as_str().unwrap()), "{usage}");
        let too_many = twins.agree_but(method, json!([0, 0, 0, 0, 0]), &["message"]);
        assert_eq!(too_many["code"], -1);
    }
    assert!(shared >= 19, "Core knows only {shared} of the methods");
    assert_eq!(twins.agree("help", json!(["mine"])), "help: unknown command: mine");
    twins.refuse("help", -3, &[json!([1])]);
}
