//! The stock `bitcoin-cli`.

use std::process::Command;

use bitcoin::consensus::encode::serialize_hex;
use serde_json::Value;

use crate::core_programs::core_program;
use crate::site::{Site, pay};

/// What it printed, and on failure its exit code too.
fn cli(site: &Site, arguments: &[&str]) -> Result<String, (i32, String)> {
    let output = Command::new(core_program("bitcoin-cli"))
        .args(["-regtest", "-rpcconnect=127.0.0.1"])
        .arg(format!("-rpcport={}", site.node.rpc_listen().port()))
        .arg(format!("-datadir={}", site.node.data_dir().display()))
        .arg(format!("-rpccookiefile={}", site.cookie().display()))
        .args(arguments)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    match output.status.code().unwrap() {
        0 => Ok(text(output.stdout)),
        code => Err((code, text(output.stderr))),
    }
}

#[test]
fn bitcoin_cli_reads_pays_and_stops_the_node() {
    let mut site = Site::new();
    let (payment, _) = pay(&site.coins(1)[0]);
    let (hex, txid) = (serialize_hex(&payment), payment.compute_txid().to_string());
    assert_eq!(cli(&site, &["getblockcount"]).unwrap(), "101");
    let summary = cli(&site, &["-getinfo", "-color=never"]).unwrap();
    assert!(summary.contains("Chain: regtest") && summary.contains("Blocks: 101"), "{summary}");
    assert!(cli(&site, &["help"]).unwrap().contains("getblock blockhash ( verbosity )"));

    let named = ["-named", "sendrawtransaction", &hex, "maxfeerate=0.01"];
    assert_eq!(cli(&site, &named).unwrap(), txid);
    let entry = cli(&site, &["getmempoolentry", &txid]).unwrap();
    assert!(entry.contains(r#""base": 0.00000300"#), "{entry}");
    let block = cli(&site, &["getblock", &site.seal(1).to_string(), "2"]).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&block).unwrap()["tx"][1]["hex"], hex);

    let (code, words) = cli(&site, &["sendrawtransaction", &hex]).unwrap_err();
    assert!(code == 27 && words.contains("already in utxo set"), "{code}: {words}");

    assert_eq!(cli(&site, &["stop"]).unwrap(), "Coopmint stopping");
    assert!(site.node.wait().unwrap().success());
}
