//! The dashboard in headless Chromium. The script judges the page, and says when to load and kill.

use std::io::{BufRead, BufReader, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use bitcoin::Transaction;
use bitcoin::consensus::deserialize;
use coopmint_devnet::{Layout, NodeProcess};
use coopmint_protocol::Level;
use serde_json::json;

use crate::rig::{BINARY, assert_accepted, chain};
use crate::tools::{self, ODD_NAME, url};

const RELAY: usize = 4;
/// The load is a batch this often.
const PACE: Duration = Duration::from_millis(100);
const BATCH: usize = 10;
const MAX_BATCHES: usize = 400;

#[test]
fn a_browser_sees_the_load_a_payment_a_killed_mint_and_a_name_as_text() {
    let mut layout = Layout::new(4, 1);
    layout.flags = vec!["--block-interval".into(), "5s".into()];
    let mut network = tools::network(&layout, RELAY);
    let lone = NodeProcess::spawn(BINARY, network.dir.path().join("lone"), &[]).unwrap();
    let sent = chain(network.coins(1).remove(0), BATCH * MAX_BATCHES);
    let (mut sender, mut receiver) = network.client(RELAY, Level::Accepted).split();

    let mut browser = tools::command("node", &["tests/ops/browser/dashboard.js"]).spawn().unwrap();
    let mut tell = browser.stdin.take().unwrap();
    let mut asked = BufReader::new(browser.stdout.take().unwrap()).lines().map(Result::unwrap);
    let scene = json!({
        "relay": url(&network.hosts()[RELAY]),
        "lone": format!("http://{}/", lone.rpc_listen()),
        "name": ODD_NAME,
        "txid": deserialize::<Transaction>(&sent[0]).unwrap().compute_txid(),
    });
    writeln!(tell, "{scene}").unwrap();

    assert_eq!(asked.next().as_deref(), Some("load"));
    thread::scope(|scope| {
        let (stop, stopped) = mpsc::channel::<()>();
        scope.spawn(move || {
            for batch in sent.chunks(BATCH) {
                batch.iter().for_each(|payment| sender.submit(payment).unwrap());
                sender.flush().unwrap();
                let mut finals = 0;
                while finals < batch.len() {
                    let run = receiver.receive_any().unwrap();
                    assert_accepted(&run.receipts().unwrap());
                    finals += if run.level == Level::Final { run.entries.len() } else { 0 };
                }
                if stopped.recv_timeout(PACE) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
        });
        assert_eq!(asked.next().as_deref(), Some("kill the mint"));
        let mint = network.mint();
        network.hosts_mut()[mint].kill();
        writeln!(tell, "{}", json!(network.hosts()[mint].name)).unwrap();
        assert!(browser.wait().unwrap().success());
        drop(stop);
    });
}
