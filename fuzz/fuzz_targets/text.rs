//! All that is text: its decoding, receipts, evidence, chain files and keys.

#![no_main]

use coopmint_engine::Evidence;
use coopmint_protocol::{Chain, Height, NodeKey, Receipt, SigningKey, Trust, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = text::read(bytes, bytes.len()) else { return };
    assert!(!text.contains(['\r', '\0']));
    if let Ok(receipt) = Receipt::from_json(&text) {
        assert_eq!(Receipt::from_json(&receipt.to_json()).as_ref(), Ok(&receipt));
        let _ = receipt
            .check(&Trust::lone_mint(receipt.checkpoint.chain_id, receipt.checkpoint.signer));
    }
    if let Ok(Some(evidence)) = Evidence::from_json(&text) {
        let accused = evidence.accused();
        let _ = evidence.check(&Trust::lone_mint(accused.chain_id, accused.signer));
    }
    if let Ok(chain) = Chain::from_toml(&text) {
        assert_eq!(Chain::from_toml(&chain.to_toml()).unwrap(), chain);
        assert!(chain.subsidy(Height(u32::MAX)) <= chain.subsidy(Height(0)));
    }
    if let Ok(key) = text.parse::<NodeKey>() {
        assert_eq!(key.to_string().parse(), Ok(key));
    }
    if let Ok(key) = text.parse::<SigningKey>() {
        assert_eq!(key.reveal().parse::<SigningKey>().unwrap().public(), key.public());
    }
});
