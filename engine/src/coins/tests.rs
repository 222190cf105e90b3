//! The sharded coins and their captures, against a `HashMap`.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use bitcoin::Amount;
use coopmint_protocol::Height;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::rules::tests::seeded;

type Model = HashMap<OutPointBytes, Coin>;

const POOL_LEN: usize = 12;
/// The shards that the pool falls in.
const POOL_SHARDS: usize = 3;

/// A fixed salt, and a few outpoints that crowd its first shards, so that slots are reused.
static POOL: LazyLock<(Salt, Vec<OutPointBytes>)> = LazyLock::new(|| {
    let salt: Salt = serde_json::from_value(serde_json::json!(vec![7; 16])).unwrap();
    let crowds = |outpoint: &OutPointBytes| shard_of(salt.hash(outpoint), SHARDS) < POOL_SHARDS;
    (salt, (0..).map(outpoint).filter(crowds).take(POOL_LEN).collect())
});

fn outpoint(number: u32) -> OutPointBytes {
    [number.to_le_bytes(); 9].as_flattened().try_into().unwrap()
}

/// Coins of every form that a slot has, and of the scripts that nearly have one.
fn coin() -> impl Strategy<Value = Coin> {
    let prefix = select(vec![vec![], vec![0, 32], vec![0x51, 32], vec![0x52, 32], vec![0, 20]]);
    let len = select(vec![0, 1, 20, 30, 31, 32, 33, 10_000 - 2]);
    let most = Amount::MAX_MONEY.to_sat();
    let sats = prop_oneof![Just(0), Just(most), 0..most];
    (prefix, len, sats, 0..1u32 << 31, any::<(u8, bool)>()).prop_map(
        |(prefix, len, sats, height, (first, coinbase))| {
            let rest = (0..len).map(|at: usize| first.wrapping_add(at as u8));
            Coin {
                value: Amount::from_sat(sats),
                script: CoinScript::new(&prefix.into_iter().chain(rest).collect::<Vec<_>>()),
                origin: Origin { height: Height(height), coinbase },
            }
        },
    )
}

#[derive(Clone, Debug)]
enum Step {
    /// Spends the coin at this place in the pool, or makes it if there is none.
    Toggle(usize, Coin),
    /// Claims it, or releases it if it is claimed.
    Claim(usize),
    ReadShard,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        8 => (0..POOL_LEN, coin()).prop_map(|(at, coin)| Step::Toggle(at, coin)),
        3 => (0..POOL_LEN).prop_map(Step::Claim),
        1 => Just(Step::ReadShard),
    ];
    vec(step, 0..60)
}

#[derive(Default)]
struct Twin {
    coins: Model,
    claimed: HashSet<OutPointBytes>,
}

impl Twin {
    /// Takes `steps` on both, and compares them after each.
    fn follow(&mut self, coins: &Coins, steps: Vec<Step>, mut read_shard: impl FnMut()) {
        for step in steps {
            match step {
                Step::Toggle(at, coin) => self.toggle(coins, POOL.1[at], coin),
                Step::Claim(at) => self.claim(coins, POOL.1[at]),
                Step::ReadShard => read_shard(),
            }
            for outpoint in &POOL.1 {
                assert_eq!(coins.get(&coins.key(outpoint)).as_ref(), self.coins.get(outpoint));
            }
        }
        assert_eq!(coins.len(), self.coins.len() as u64);
    }

    fn toggle(&mut self, coins: &Coins, outpoint: OutPointBytes, coin: Coin) {
        self.claimed.remove(&outpoint);
        if self.coins.remove(&outpoint).is_some() {
            coins.remove(&coins.key(&outpoint));
        } else {
            coins.insert(&coins.key(&outpoint), &coin);
            self.coins.insert(outpoint, coin);
        }
    }

    fn claim(&mut self, coins: &Coins, outpoint: OutPointBytes) {
        let key = coins.key(&outpoint);
        let expected = match self.coins.get(&outpoint) {
            None => Err(Unavailable::Missing),
            Some(coin) if self.claimed.insert(outpoint) => Ok(coin.origin),
            Some(_) => Err(Unavailable::Contended),
        };
        assert_eq!(coins.claim(&key), expected);
        if expected == Err(Unavailable::Contended) {
            coins.release(&key);
            self.claimed.remove(&outpoint);
        }
    }
}

fn decode(shards: impl IntoIterator<Item = Vec<u8>>) -> Model {
    let mut model = Model::new();
    for shard in shards {
        let mut rest = &shard[..];
        while !rest.is_empty() {
            let (outpoint, coin) = Coin::decode(&mut rest).unwrap();
            assert!(model.insert(outpoint, coin).is_none(), "a coin is captured twice");
        }
    }
    model
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_capture_holds_the_coins_of_its_moment_while_spending_goes_on(rounds in vec(steps(), 3)) {
        let (coins, mut twin) = (Coins::new(POOL.0), Twin::default());
        for steps in rounds {
            let (at_the_cut, mut capture, mut read) = (twin.coins.clone(), coins.capture(), vec![]);
            twin.follow(&coins, steps, || read.extend(capture.next()));
            prop_assert_eq!(decode(read.into_iter().chain(capture)), at_the_cut);
        }
    }

    #[test]
    fn an_abandoned_capture_leaves_no_trace(before in steps(), during in steps()) {
        let (coins, mut twin) = (Coins::new(POOL.0), Twin::default());
        twin.follow(&coins, before, || ());
        let mut capture = coins.capture();
        twin.follow(&coins, during, || drop(capture.next()));
        drop(capture);
        prop_assert_eq!(decode(coins.capture()), twin.coins);
    }
}

#[test]
fn coins_survive_the_growth_of_tables_and_slabs() {
    const COUNT: u32 = 200 * SHARDS as u32;
    let coins = Coins::new(POOL.0);
    let key = |number| coins.key(&outpoint(number));
    let coin = |number: u32| Coin {
        value: Amount::from_sat(number.into()),
        script: CoinScript::new(&outpoint(number)[..number as usize % 37]),
        origin: Origin::unpack(number),
    };
    (0..COUNT).for_each(|number| coins.insert(&key(number), &coin(number)));
    (0..COUNT).step_by(3).for_each(|number| coins.remove(&key(number)));
    for number in 0..COUNT {
        assert_eq!(coins.get(&key(number)), (number % 3 != 0).then(|| coin(number)));
    }
}
