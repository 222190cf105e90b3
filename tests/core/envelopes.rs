//! Requests as odd as real clients send them, with the statuses and bodies that `bitcoind` gives.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::site::PATIENCE;
use crate::twins::Twins;

/// The status and the body of the answer.
fn post(address: SocketAddr, credentials: &[u8], headers: &str, body: &str) -> (u16, String) {
    let (mut socket, len) = (TcpStream::connect(address).unwrap(), body.len());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = format!(
        "POST / HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n{headers}\
         Authorization: Basic {}\r\nContent-Length: {len}\r\n\r\n{body}",
        BASE64_STANDARD.encode(credentials)
    );
    socket.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}

/// Our answer and Core's.
fn post_to_both(twins: &Twins, headers: &str, body: &str) -> [(u16, String); 2] {
    let to = |address, cookie: &Path| post(address, &fs::read(cookie).unwrap(), headers, body);
    let Twins { site, core } = twins;
    [to(site.node.rpc_listen(), &site.cookie()), to(core.rpc_listen(), &site.bitcoind_cookie())]
}

#[track_caller]
fn agree(twins: &Twins, headers: &str, body: &str) -> u16 {
    let parse = |(status, text): (u16, String)| (status, serde_json::from_str::<Value>(&text).ok());
    let [ours, cores] = post_to_both(twins, headers, body).map(parse);
    assert_eq!(ours, cores, "{headers}{body}");
    ours.0
}

#[test]
fn any_content_type_or_none_will_do() {
    let twins = Twins::new();
    let types = ["text/plain;", "application/x-www-form-urlencoded", "application/json-rpc", "?"];
    let headers = types.map(|name| format!("Content-Type: {name}\r\n"));
    for header in headers.iter().map(String::as_str).chain([""]) {
        assert_eq!(agree(&twins, header, r#"{"method":"getblockcount","id":1}"#), 200);
    }
}

#[test]
fn each_envelope_gets_cores_status_and_body() {
    let twins = Twins::new();
    let cases = [
        (200, r#"{"method":"getblockcount"}"#),
        (200, r#"{"method":"getblockcount","params":{},"id":"a string"}"#),
        (200, r#"{"method":"getblockcount","params":null,"id":null,"jsonrpc":"1.0"}"#),
        (200, r#"{"method":"getblockcount","params":[],"id":{"a":[1.5]},"jsonrpc":"2.0"}"#),
        (200, r#"{"method":"getblockcount","id":null,"jsonrpc":"2.0"}"#),
        (204, r#"{"method":"getblockcount","jsonrpc":"2.0"}"#),
        (204, r#"{"method":"nothing","jsonrpc":"2.0"}"#),
        (200, r#"{"method":"getblockhash","params":{"height":0},"id":1}"#),
        (200, r#"{"method":"getblockhash","params":{"args":[0]},"id":1}"#),
        (500, r#"{"method":"getblockhash","params":{"args":[0],"height":0},"id":1}"#),
        (500, r#"{"method":"getblockhash","params":{"hight":0},"id":1}"#),
        (500, r#"{"method":"getblockhash","params":[9],"id":1}"#),
        (200, r#"{"method":"getblockhash","params":[9],"id":1,"jsonrpc":"2.0"}"#),
        (404, r#"{"method":"nothing","id":1}"#),
        (200, r#"{"method":"nothing","id":1,"jsonrpc":"2.0"}"#),
        (400, r#"{"id":1}"#),
        (400, r#"{"method":7,"id":1}"#),
        (400, r#"{"method":"getblockcount","params":7,"id":1}"#),
        (400, r#"{"method":"getblockcount","id":1,"jsonrpc":"3.0"}"#),
        (400, r#"{"method":"getblockcount","id":1,"jsonrpc":2}"#),
        (500, r#"{"method":"#),
        (500, "7"),
        (500, ""),
        (200, "[]"),
        (200, r#"[7,{"method":"getblockcount","id":"a"},{"method":"nothing","id":2}]"#),
        (200, r#"[{"method":"help","jsonrpc":"2.0"},{"method":"x","id":2,"jsonrpc":"2.0"}]"#),
        (204, r#"[{"method":"getblockcount","jsonrpc":"2.0"}]"#),
    ];
    for (status, body) in cases {
        assert_eq!(agree(&twins, "", body), status, "{body}");
    }
    for address in [twins.site.node.rpc_listen(), twins.core.rpc_listen()] {
        assert_eq!(post(address, b"__cookie__:stale", "", "").0, 401);
    }
}

#[test]
fn an_amount_is_written_as_core_writes_it() {
    let twins = Twins::new();
    let coin = twins.site.coinbase().outpoint;
    twins.level();
    let request = json!({ "method": "gettxout", "params": [coin.txid, coin.vout], "id": 1 });
    let [ours, cores] = post_to_both(&twins, "", &request.to_string());
    assert!(ours.1.contains(r#""value":50.00000000,"#), "{ours:?}");
    assert_eq!(ours, cores);
}
