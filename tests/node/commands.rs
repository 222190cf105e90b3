//! `send`, `verify`, `log`, `status`, `init` and `key`.

use bitcoin::consensus::encode::serialize_hex;
use coopmint_protocol::{Chain, NodeKey, Receipt, SigningKey};
use serde_json::{Value, json};

use crate::files::wait_until;
use crate::home::{DATA, Home, assert_says};
use crate::toy;
use crate::user::User;

#[test]
fn send_takes_arguments_files_and_standard_input_in_order() {
    let home = Home::new();
    let node = home.start("");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(4).collect();
    let hex: Vec<_> = chain.iter().map(serialize_hex).collect();
    home.write("two.hex", format!("# rent\n\"{}\"\n0X{}", hex[1], hex[2].to_uppercase()));
    let sent = home.run(&format!("send --json --receipts kept {} two.hex -", hex[0]), &hex[3]);
    assert!(sent.status.success(), "{sent:?}");

    let printed = String::from_utf8(sent.stdout).unwrap();
    let printed: Vec<_> = printed.lines().map(|line| Receipt::from_json(line).unwrap()).collect();
    assert_eq!(printed, node.accept(&chain));
    let kept = home.read(&format!("kept/{}.json", chain[3].compute_txid()));
    assert_eq!(Receipt::from_json(&kept).unwrap(), printed[3]);
    let again = home.ok(&format!("send --data-dir nowhere --node {} {}", node.listen(), hex[0]));
    assert_says(&again, &format!("accepted {} into block 102", chain[0].compute_txid()));
}

#[test]
fn send_fails_on_a_rejection_and_sends_nothing_from_bad_input_or_to_the_wrong_node() {
    let home = Home::new();
    let node = home.start("");
    let coin = node.fund(1)[0];
    let [first, second] = [1, 2].map(|outputs| serialize_hex(&toy::spend(&[coin], outputs)));
    home.write("bad.hex", format!("{first}\n{first}z\n"));
    home.write("empty.hex", "\n");
    home.ok("init --data-dir other");
    for (arguments, words) in [
        ("bad.hex".into(), "line 2 of bad.hex is not hex"),
        (format!("{first} empty.hex"), "empty.hex holds no transaction"),
        (format!("{first} absent.hex"), "neither hex nor a file"),
        (format!("{first} --chain chain.toml"), "wrong chain"),
        (format!("{first} --mint-key {}", SigningKey::generate().public()), "signed by"),
    ] {
        assert_says(&home.fails(&format!("send {arguments}")), words);
        assert_eq!(node.status::<u64>("unsealed"), 0, "{arguments}");
    }
    let sent = home.run(&format!("send {first} {second}"), "");
    assert_eq!(sent.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&sent.stdout), "as missing-or-spent");
    assert_says(&String::from_utf8_lossy(&sent.stderr), "1 of 2 transactions were rejected");
}

#[test]
fn verify_checks_a_receipt_offline_and_names_what_was_altered() {
    let home = Home::new();
    let mut node = home.start("");
    let receipt = node.accept(&[toy::pay(node.fund(1)[0])]).remove(0);
    node.stop().unwrap();
    home.write("receipt.json", receipt.to_json());
    assert_says(&home.ok("verify receipt.json"), "Anyone can sign");
    let trusted =
        home.ok(&format!("verify receipt.json --chain regtest --mint-key {}", home.ok("key")));
    assert!(trusted.contains("valid and final") && !trusted.contains("Anyone"), "{trusted}");

    let stranger = SigningKey::generate().public();
    assert_says(&home.fails(&format!("verify receipt.json --mint-key {stranger}")), "signed by");
    assert_says(&home.fails(&format!("verify {DATA} --mint-key {stranger}")), "signed by");
    home.ok("init");
    assert_says(&home.fails("verify receipt.json --chain chain.toml"), "it is for chain");
    for (field, value, words) in [
        ("/entry/fee_sat", json!(1), "the proof does not lead"),
        ("/entry/height", json!(101), "the proof does not lead"),
        ("/index", json!(0), "the proof does not lead"),
        ("/checkpoint/epoch", json!(1), "signature is invalid"),
        ("/checkpoint/signer", json!(stranger), "signature is invalid"),
        ("/proof", json!(null), "not a receipt"),
        ("/format", json!(2), "format version 2 is not supported"),
    ] {
        let mut altered = json!(receipt);
        *altered.pointer_mut(field).unwrap() = value;
        home.write("altered.json", altered.to_string());
        assert_says(&home.fails("verify altered.json"), words);
    }
    assert_says(&home.fails("verify ."), "not a data folder");
}

#[test]
fn log_prints_the_same_entries_from_a_folder_and_from_a_node() {
    let home = Home::new();
    let node = home.start("--segment-size 64KiB");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(1100).collect();
    let last = node.accept(&chain).remove(1099);
    for (flags, lines) in [("", 1203), ("--json --from 100 --limit 1001", 1001), ("--from 9999", 0)]
    {
        let printed = home.ok(&format!("log {flags}"));
        assert_eq!(printed.lines().count(), lines);
        assert!(printed == home.ok(&format!("log {flags} --rpc {}", node.rpc_listen())));
    }
    let line = home.ok(&format!("log --from {}", last.index));
    assert_says(&line, &format!("accepted {}", chain[1099].compute_txid()));
    assert_says(&home.fails("log --data-dir nowhere"), "not a data folder");
}

#[test]
fn status_asks_the_node_of_a_folder_or_of_an_address() {
    let home = Home::new();
    let node = home.start("");
    node.seal(3);
    assert!(home.ok("status").lines().any(|line| line.split_whitespace().eq(["height", "3"])));
    let json = home.ok(&format!("status --json --data-dir nowhere --rpc {}", node.rpc_listen()));
    assert_eq!(json.parse::<Value>().unwrap()["tip"], node.status::<Value>("tip"));
}

#[test]
fn init_writes_a_chain_that_only_its_founder_can_mint() {
    let home = Home::new();
    let key = home.ok("key");
    assert_eq!(home.ok("key"), key);
    home.ok("init --name village --max-block-weight 34000000000");
    let chain = Chain::from_toml(&home.read("chain.toml")).unwrap();
    assert_eq!(chain.rules().founders[0].key, key.parse::<NodeKey>().unwrap());
    assert_says(&home.fails("init"), "exists already");
    assert_says(&home.fails("init --out other.toml --free-percent 101"), "free_percent");

    let flags = "--chain chain.toml --block-interval 1s";
    assert_says(&home.start_in("stranger", flags).unwrap_err(), "the mint of village is");
    assert_says(&home.refuses_to_start("--chain chain.toml"), "manual needs regtest");
    let node = home.start(flags);
    wait_until(|| node.status::<u32>("height") > 0);
    assert_eq!(node.status::<Value>("chain_id"), json!(chain.id()));
    assert_says(&home.ok(&format!("verify {DATA} --chain chain.toml")), "on chain village");
}
