//! All that follows from the ledger's entries: the coins, the blocks and the sequencer's state.

use coopmint_log::Hash;
use coopmint_protocol::{Chain, Height};
use parking_lot::{Mutex, RwLock};

use crate::blocks::{Block, Blocks, Seal};
use crate::coins::{Capture, Coin, Coins};
use crate::hashing::Salt;
use crate::order::{Draft, Order};

/// Locks are taken in the order of the fields.
pub(crate) struct State {
    /// Shared by those who are changing the state. Whoever holds it alone sees
    /// the state of a whole number of entries, and no claims on coins.
    pub(crate) gate: RwLock<()>,
    pub(crate) order: Mutex<Order>,
    pub(crate) blocks: RwLock<Blocks>,
    pub(crate) coins: Coins,
}

/// The state as it was after some entry.
pub(crate) struct Cut<'a> {
    pub(crate) order: Order,
    pub(crate) blocks: Vec<Block>,
    pub(crate) coins: Capture<'a>,
}

impl State {
    pub(crate) fn new(order: Order, blocks: Vec<Block>, coins: Coins) -> State {
        let blocks = RwLock::new(Blocks::new(blocks));
        State { gate: RwLock::new(()), order: Mutex::new(order), blocks, coins }
    }

    /// The state of an empty ledger. As in Bitcoin, the genesis coinbase makes no coin.
    pub(crate) fn genesis(chain: &Chain) -> State {
        let block = Block::new(&Seal::genesis(chain), None, &Draft::default(), [].iter());
        State::new(Order::new(&block), vec![block], Coins::new(Salt::random()))
    }

    pub(crate) fn median_time(&self, height: Height) -> Option<u32> {
        self.blocks.read().at(height).map(|block| block.median_time)
    }

    /// Takes a cut, pausing writers only to mark the shards. One cut at a time.
    pub(crate) fn cut(&self) -> Cut<'_> {
        let (order, coins) = {
            let _alone = self.gate.write();
            (self.order.lock().clone(), self.coins.capture())
        };
        let blocks = self.blocks.read();
        let sealed = blocks.all().iter().take_while(|block| block.height <= order.tip);
        Cut { blocks: sealed.cloned().collect(), order, coins }
    }

    /// A hash of everything here, whatever order the coins were added in.
    pub(crate) fn digest(&self) -> Hash {
        let Cut { order, blocks, coins } = self.cut();
        let mut sum = [0; 32];
        for shard in coins {
            let mut rest = &shard[..];
            while !rest.is_empty() {
                let start = rest;
                Coin::decode(&mut rest).expect("a capture holds whole coins");
                let hash = blake3::hash(&start[..start.len() - rest.len()]);
                sum.iter_mut().zip(hash.as_bytes()).for_each(|(sum, byte)| *sum ^= byte);
            }
        }
        let whole = serde_json::to_vec(&(order, blocks, sum)).expect("the state has no maps");
        Hash(blake3::hash(&whole).into())
    }
}
