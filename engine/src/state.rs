//! All that follows from the ledger's entries: the coins, the blocks and the sequencer's state.

use std::sync::Arc;

use coopmint_log::Hash;
use coopmint_protocol::{Chain, Height};
use parking_lot::{Mutex, RwLock};

use crate::Error;
use crate::agents::Agents;
use crate::blocks::{Block, Blocks, Draft, Seal};
use crate::coins::{Capture, Coin, Coins};
use crate::fork::Base;
use crate::governance::Governance;
use crate::hashing::Salt;
use crate::journal::Journal;
use crate::order::Order;
use crate::progress::Progress;

/// Locks are taken in the order of the fields.
pub(crate) struct State {
    /// Shared by those who are changing the state. Whoever holds it alone sees
    /// the state of a whole number of entries, and no claims on coins.
    pub(crate) gate: RwLock<()>,
    pub(crate) order: Mutex<Order>,
    pub(crate) blocks: RwLock<Blocks>,
    pub(crate) coins: Coins,
    pub(crate) journal: Mutex<Journal>,
}

/// The state as it was after some entry.
pub(crate) struct Cut<'a> {
    pub(crate) order: Order,
    /// From the block that the ledger starts from, which is the genesis block or a fork's.
    pub(crate) blocks: Vec<Block>,
    pub(crate) coins: Capture<'a>,
}

impl State {
    pub(crate) fn new(order: Order, blocks: Vec<Block>, coins: Coins) -> State {
        let blocks = RwLock::new(Blocks::new(blocks));
        let (gate, journal) = (RwLock::new(()), Mutex::default());
        State { gate, order: Mutex::new(order), blocks, coins, journal }
    }

    /// Gives a backbone's state its agents: those in `text`, or else the first.
    pub(crate) fn governed(mut self, chain: &Chain, text: Option<&str>) -> Result<State, Error> {
        let agents = Agents::load(chain, text).map_err(Error::AgentState)?.map(Arc::new);
        self.order.get_mut().governance = Governance { agents, amended: false };
        Ok(self)
    }

    /// The state of an empty ledger. `base` is that of `chain`, if it is a fork.
    pub(crate) fn initial(
        chain: &Chain,
        base: Option<&Base>,
        progress: Progress<'_>,
    ) -> Result<State, Error> {
        let Some(base) = base else { return Ok(State::genesis(chain)) };
        let blocks = base.blocks()?;
        let order = Order::new(blocks.last().expect("there is always the genesis block"));
        Ok(State::new(order, blocks, base.coins(progress)?))
    }

    /// Gives a state from a snapshot the blocks below its fork, if it has one.
    pub(crate) fn inherit(mut self, base: Option<&Base>) -> Result<State, Error> {
        if let Some(base) = base {
            let (mut all, own) = (base.blocks()?, self.blocks.get_mut());
            all.extend_from_slice(&own.all()[1..]);
            *own = Blocks::new(all);
        }
        Ok(self)
    }

    /// How a chain that is no fork starts. As in Bitcoin, the genesis coinbase makes no coin.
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
        let sealed = blocks.own().iter().take_while(|block| block.height <= order.tip);
        Cut { blocks: sealed.cloned().collect(), order, coins }
    }

    /// A hash of everything here, whatever order the coins were added in.
    pub(crate) fn digest(&self) -> Hash {
        let Cut { mut order, blocks, coins } = self.cut();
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
        let agents = order.governance.agents.as_ref().map(|agents| agents.encode());
        // A snapshot of an earlier release does not say where its epoch began.
        order.epoch_len = 0;
        let whole =
            serde_json::to_vec(&(order, blocks, sum, agents)).expect("the state has no maps");
        Hash(blake3::hash(&whole).into())
    }
}
