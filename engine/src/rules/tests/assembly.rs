//! The notation in which Bitcoin Core's vectors write scripts.

use bitcoin::Opcode;
use bitcoin::script::{Builder, PushBytes};

/// Numbers and `'text'` are pushed, `0x..` is inserted as it is, and any other word is an opcode.
pub(super) fn assemble(text: &str) -> Vec<u8> {
    text.split_whitespace().flat_map(word).collect()
}

fn word(word: &str) -> Vec<u8> {
    if let Ok(number) = word.parse() {
        Builder::new().push_int(number).into_bytes()
    } else if let Some(digits) = word.strip_prefix("0x") {
        const_hex::decode(digits).unwrap()
    } else if word.starts_with('\'') {
        let text: &PushBytes = word.trim_matches('\'').as_bytes().try_into().unwrap();
        Builder::new().push_slice(text).into_bytes()
    } else {
        vec![opcode(word.trim_start_matches("OP_"))]
    }
}

fn opcode(name: &str) -> u8 {
    let name = match name {
        "CHECKLOCKTIMEVERIFY" => "OP_CLTV".into(),
        "CHECKSEQUENCEVERIFY" => "OP_CSV".into(),
        name => format!("OP_{name}"),
    };
    let code = (0..=u8::MAX).find(|&code| Opcode::from(code).to_string() == name);
    code.unwrap_or_else(|| panic!("there is no {name}"))
}
