//! Links between nodes are authenticated by node key, and bounded.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use coopmint_protocol::SigningKey;

use crate::network::*;

#[test]
fn an_upstream_must_prove_the_key_that_the_operator_names() {
    let network = Network::new();
    let mint = network.mint();
    let (key, stranger) = (status(&mint)["key"].take(), SigningKey::generate().public());
    let [wrong, right] = [stranger.to_string(), key.as_str().unwrap().into()]
        .map(|key| format!("--upstream={key}@{}", mint.listen()));
    let relay = network.node("relay", &[&wrong, &right]);
    assert!(upstream_is(&relay, 0, "down").contains("not the one given"));
    upstream_is(&relay, 1, "primary");
}

#[test]
fn only_allowed_keys_may_follow_and_only_so_many() {
    let network = Network::new();
    let key = |name| coopmint(&["key", "--data-dir", text(&network.dir(name))]).unwrap();
    let [first, second] =
        ["first", "second"].map(|name| format!("--allow-key={}", key(name).trim()));
    let mint = network.node("mint", &[&first, &second, "--max-followers", "1"]);
    let upstream = format!("--upstream={}", mint.listen());

    let mut stranger = network.node("stranger", &[&upstream]);
    wait_for("the refusal", || {
        upstream_is(&stranger, 0, "down").contains("allow-list").then_some(())
    });
    assert_eq!(status(&stranger)["log_size"], 0);
    stranger.stop().unwrap();
    let _first = network.relay("first", &[&mint]);
    let second = network.node("second", &[&upstream]);
    wait_for("the refusal", || upstream_is(&second, 0, "down").contains("as many").then_some(()));
}

#[test]
fn a_relay_takes_nothing_from_another_chain_or_another_mint() {
    let network = Network::new();
    let mint = network.mint();
    let upstream = format!("--upstream={}", mint.listen());
    let other_chain = network.node("a", &[&upstream, "--max-block-weight", "8000000"]);
    assert!(upstream_is(&other_chain, 0, "down").contains("wrong chain"));

    let expected = SigningKey::generate().public().to_string();
    let other_mint = network.node("b", &[&upstream, "--mint-key", &expected]);
    assert!(upstream_is(&other_mint, 0, "down").contains("not a mint of this chain"));
    assert_eq!(status(&other_mint)["log_size"], 0);
}

#[test]
fn a_bit_changed_on_the_wire_ends_the_link_and_blames_no_mint() {
    /// Past the handshake, and inside the feed of a hundred blocks.
    const OFFSET: u64 = 5000;
    let network = Network::new();
    let mint = network.mint();
    coins(&mint, 1);
    let wire = TcpListener::bind("127.0.0.1:0").unwrap();
    let (upstream, listen) = (format!("--upstream={}", wire.local_addr().unwrap()), mint.listen());
    thread::spawn(move || {
        let (near, far) = (wire.accept()?.0, TcpStream::connect(listen)?);
        let (mut up_from, mut up_to) = (near.try_clone()?, far.try_clone()?);
        thread::spawn(move || std::io::copy(&mut up_from, &mut up_to));
        std::io::copy(&mut (&far).take(OFFSET), &mut &near)?;
        let mut byte = [0];
        (&far).read_exact(&mut byte).and((&near).write_all(&[byte[0] ^ 1]))?;
        std::io::copy(&mut &far, &mut &near)
    });
    let relay = network.node("relay", &[&upstream]);
    wait_for("the link to end", || {
        relay.stderr().contains("failed to prove its key").then_some(())
    });
    assert_eq!(status(&relay)["log_size"], 0);
    assert!(!network.dir("relay").join("evidence").exists());
}
