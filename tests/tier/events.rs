//! The push stream of acks and blocks.

use std::io::{BufRead, BufReader, Lines, Read};

use bitcoin::Amount;
use coopmint_devnet::{Key, Kind, NodeProcess, Wallet};
use coopmint_protocol::Receipt;
use serde_json::{Value, json};

use crate::network::*;

struct Stream(Lines<BufReader<Box<dyn Read + Send>>>);

impl Stream {
    fn open(node: &NodeProcess, query: &str, last_id: Option<u64>) -> Stream {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let mut request = agent.get(format!("http://{}/api/events?{query}", node.rpc_listen()));
        if let Some(id) = last_id {
            request = request.header("Last-Event-ID", id);
        }
        let response = request.call().unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let body: Box<dyn Read + Send> = Box::new(response.into_body().into_reader());
        Stream(BufReader::new(body).lines())
    }

    /// The next event's name, id and data.
    fn next(&mut self) -> (String, u64, Value) {
        let mut field =
            |name| self.0.find_map(|line| line.unwrap().strip_prefix(name).map(String::from));
        let (name, id, data) =
            (field("event: ").unwrap(), field("id: ").unwrap(), field("data: ").unwrap());
        (name, id.parse().unwrap(), serde_json::from_str(&data).unwrap())
    }
}

#[test]
fn a_payee_is_told_of_its_own_payments_and_of_blocks_and_can_resume() {
    let network = Network::new();
    let mint = network.mint();
    let (coins, bob) = (coins(&mint, 3), Key::random(Kind::P2wpkh));
    let mut relay = network.relay("relay", &[&mint]);
    let filter = format!("address={}", bob.address());
    let (mut bobs, mut everyones) =
        (Stream::open(&relay, &filter, None), Stream::open(&relay, "", None));

    let to_bob = |coin: usize| coins[coin].pay(&bob, Amount::from_sat(5000));
    let receipts = [payment(&coins[0]), to_bob(1), to_bob(2)].map(|payment| pay(&mint, &payment));
    let block = Wallet::new(mint.http()).generate(1).unwrap()[0];

    let (name, id, ack) = bobs.next();
    assert_eq!((name.as_str(), id), ("ack", receipts[1].index.0));
    assert_eq!(ack["outputs"], json!([{ "vout": 0, "address": bob.address(), "value_sat": 5000 }]));
    assert_eq!(serde_json::from_value::<Receipt>(ack["receipt"].clone()).unwrap(), receipts[1]);
    assert_eq!(everyones.next().1, receipts[0].index.0);

    let from = format!("{filter}&from={}", id + 1);
    for mut resumed in [Stream::open(&relay, &filter, Some(id)), Stream::open(&relay, &from, None)]
    {
        assert_eq!(resumed.next().1, receipts[2].index.0);
        let (name, _, sealed) = resumed.next();
        assert_eq!(
            (name.as_str(), &sealed["hash"], &sealed["transactions"]),
            ("block", &json!(block), &json!(4))
        );
    }
    relay.stop().unwrap();
}

#[test]
fn a_bad_filter_is_refused_with_the_cause() {
    let network = Network::new();
    let mint = network.mint();
    let mainnet =
        coopmint_protocol::SigningKey::generate().public().address(bitcoin::Network::Bitcoin);
    for (query, cause) in [
        ("address=bob".to_owned(), "a Bitcoin address"),
        (format!("address={mainnet}"), "another network"),
        ("from=-1".to_owned(), "index"),
        ("adress=x".to_owned(), "the parameters are"),
    ] {
        let error = mint.http().get(&format!("/api/events?{query}")).unwrap_err().to_string();
        assert!(error.contains("400") && error.contains(cause), "{error}");
    }
}
