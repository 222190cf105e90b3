//! Files as people really save them give the same result, or a message that names the cause.

use bitcoin::consensus::encode::serialize_hex;

use crate::home::{Home, assert_says};
use crate::toy;
use crate::user::User;

fn savings(text: &str) -> [(&'static str, Vec<u8>); 10] {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let upper_hex = |word: &str| {
        let is_hex = word.len() > 8
            && word.trim_end_matches(['"', '\n']).bytes().all(|c| c.is_ascii_hexdigit());
        if is_hex { word.to_uppercase() } else { word.into() }
    };
    [
        ("BOM", marked.clone().into()),
        ("CRLF", crlf.clone().into()),
        ("CR", text.replace('\n', "\r").into()),
        ("UTF-16 from Windows", utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes)),
        ("UTF-16, big end first", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 without a mark", utf16(text, u16::to_le_bytes)),
        ("upper case", text.split_inclusive(['"', '\n']).map(upper_hex).collect::<String>().into()),
        ("blank lines", format!("\n \n{}\n\n", text.replace('\n', "\n\n")).into()),
        ("stray spaces", text.replace('\n', " \t\n  ").into()),
        ("no last newline", text.trim_end().into()),
    ]
}

/// `command` must print the same however the file `name` is saved.
fn assert_read_alike(home: &Home, name: &str, command: &str) {
    let (text, expected) = (home.read(name), home.ok(command));
    for (way, bytes) in savings(&text) {
        println!("{name}: {way}");
        home.write(name, bytes);
        assert_eq!(home.ok(command), expected);
    }
    home.write(name, [b"\n# caf\xe9\n", text.as_bytes()].concat());
    assert_says(&home.fails(command), &format!("{name}: line 2 is not UTF-8"));
    home.write(name, text);
}

#[test]
fn a_configuration_file() {
    let home = Home::new();
    home.write("node.toml", "# where it lives\n[key]\ndata-dir = \"elsewhere\"\n");
    assert_read_alike(&home, "node.toml", "key --config node.toml");
    assert_eq!(home.ok("key --config node.toml"), home.ok("key --data-dir elsewhere"));
}

#[test]
fn a_key_file_of_ours_or_of_bare_digits() {
    let home = Home::new();
    home.ok("key");
    assert_read_alike(&home, "coopmint-data/node.key", "key");
    home.write("coopmint-data/node.key", format!("{}\n", "ab".repeat(32)));
    assert_read_alike(&home, "coopmint-data/node.key", "key");
}

#[test]
fn a_bad_key_file_is_named_and_never_quoted() {
    let home = Home::new();
    home.ok("key");
    let secret = "ab".repeat(32);
    for text in [
        format!("{secret}a"),
        format!("secret = {secret}"),
        format!("format = 2\nsecret = '{secret}'"),
    ] {
        home.write("coopmint-data/node.key", text);
        let complaint = home.fails("key");
        assert!(complaint.contains("node.key") && !complaint.contains("abab"), "{complaint}");
    }
}

#[test]
fn a_chain_file() {
    let home = Home::new();
    home.ok("init");
    home.start("--chain chain.toml --block-interval 10m").stop().unwrap();
    let command = "verify coopmint-data --chain chain.toml";
    assert_read_alike(&home, "chain.toml", command);
    home.write("chain.toml", home.read("chain.toml").replace("free_percent", "free_per_cent"));
    assert_says(&home.fails(command), "free_per_cent");
}

#[test]
fn a_file_of_transactions_and_a_receipt() {
    let home = Home::new();
    let node = home.start("");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(2).collect();
    home.write("pay.hex", chain.iter().map(|tx| serialize_hex(tx) + "\n").collect::<String>());
    assert_read_alike(&home, "pay.hex", "send pay.hex");
    home.write("receipt.json", node.accept(&chain)[1].to_json());
    assert_read_alike(&home, "receipt.json", "verify receipt.json");
}
