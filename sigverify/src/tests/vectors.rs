//! The test vectors of BIP 340, read from the shared data beside the checkout.

use super::support::report;
use super::{Fate, assert_fates};
use crate::Check;

const PATH: &str = "../../shared/data/bip340/test-vectors.csv";

#[test]
fn bip_340() {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(PATH);
    if !path.exists() {
        return report("skipped: the BIP 340 vectors are not in ../shared/data");
    }
    let mut cases = Vec::new();
    for line in std::fs::read_to_string(path).unwrap().lines().skip(1) {
        let fields: Vec<_> = line.split(',').collect();
        let [_, _, key, _, message, signature, verdict, ..] = fields[..] else {
            panic!("too few fields: {line}");
        };
        // Bitcoin signs only 32-byte messages, and a `Check` can hold no other.
        if message.len() == 64 {
            let check = Check::Schnorr {
                key: const_hex::decode_to_array(key).unwrap(),
                message: const_hex::decode_to_array(message).unwrap(),
                signature: const_hex::decode_to_array(signature).unwrap(),
            };
            cases.push((check, if verdict == "TRUE" { Fate::Proved } else { Fate::Refused }));
        }
    }
    assert_eq!(cases.len(), 15);
    assert_fates(&cases);
}
