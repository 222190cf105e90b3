//! Records: their envelope, and what any series of deeds does to the agents.
//!
//! The input is acts in JSON, one to a line. Each is signed by the first of four founders whose
//! deed it can be, so the fuzzer plays all of them at once.

#![no_main]

use std::sync::LazyLock;

use coopmint_engine::agents::{Act, Agents, RecordContext, Signed};
use coopmint_protocol::{Chain, Height, LogIndex, SigningKey};

const GOLDEN: &str = include_str!("../../tests/golden/v1-backbone/coopmint-data/chain.toml");

static KEYS: LazyLock<[SigningKey; 4]> =
    LazyLock::new(|| [1, 2, 3, 4].map(|number| format!("{number:064x}").parse().unwrap()));

/// `text`, with keys whose secrets are known in place of the golden chain's founders.
fn with_our_keys(text: &str) -> String {
    static FOUNDERS: LazyLock<Vec<String>> = LazyLock::new(|| {
        let roster = Chain::from_toml(GOLDEN).unwrap().founding_roster().unwrap();
        roster.keys().map(|key| key.to_string()).collect()
    });
    let pairs = FOUNDERS.iter().zip(&*KEYS);
    pairs.fold(text.into(), |text, (old, new)| text.replace(old, &new.public().to_string()))
}

static CHAIN: LazyLock<Chain> = LazyLock::new(|| Chain::from_toml(&with_our_keys(GOLDEN)).unwrap());

fn take(agents: Agents, (index, line): (u64, &str)) -> Agents {
    if let Ok(signed) = Signed::decode(line.as_bytes()) {
        assert_eq!(signed.encode(), line.as_bytes(), "it has one encoding");
        assert!(signed.open::<Act>(CHAIN.id()).is_err(), "nothing is signed for this chain");
    }
    let Ok(act) = serde_json::from_str::<Act>(line) else { return agents };
    let (index, time, tip) = (LogIndex(index), act.time, Height(200));
    let context = RecordContext { index, time, tip, is_unspent: &|_| true };
    let by = |key| agents.after(&Signed::new(key, CHAIN.id(), &act).encode(), &context).ok();
    KEYS.iter().find_map(by).unwrap_or(agents)
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let first = Agents::load(&CHAIN, None).unwrap().unwrap();
    let state = (0..).zip(with_our_keys(text).lines()).fold(first, take).encode();
    assert_eq!(Agents::load(&CHAIN, Some(&state)).unwrap().unwrap().encode(), state);
});
