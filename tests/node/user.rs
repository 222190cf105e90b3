//! What tests do with a running node, as any of its users could.

use std::io::Read;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Block, Transaction};
use coopmint_devnet::NodeProcess;
use coopmint_protocol::{Event, Height, HttpError, Reason, Receipt, Trust};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::toy::{self, Coin};

/// The block that a transaction went into, or why it did not.
pub(crate) fn verdict(receipt: &Receipt) -> Result<Height, Reason> {
    match receipt.entry.event {
        Event::Accepted { height, .. } => Ok(height),
        Event::Rejected { reason, .. } => Err(reason),
        other => panic!("{other:?} answers no transaction"),
    }
}

pub(crate) trait User {
    fn node(&self) -> &NodeProcess;

    fn trust(&self) -> Trust {
        self.node().client().unwrap().trust().clone()
    }

    #[track_caller]
    fn get<T: DeserializeOwned>(&self, path: &str) -> T {
        serde_json::from_value(self.node().http().get(path).unwrap()).unwrap()
    }

    /// The HTTP status of a request that must fail.
    #[track_caller]
    fn get_error(&self, path: &str) -> u16 {
        match self.node().http().get(path) {
            Err(HttpError::Status { status, .. }) => status,
            other => panic!("{path}: {other:?}"),
        }
    }

    /// One field of `/api/status`.
    #[track_caller]
    fn status<T: DeserializeOwned>(&self, field: &str) -> T {
        serde_json::from_value(self.get::<serde_json::Value>("/api/status")[field].take()).unwrap()
    }

    fn block(&self, height: Height) -> Block {
        let mut bytes = Vec::new();
        let stream = self.node().http().stream(&format!("/api/block/{height}"));
        stream.unwrap().read_to_end(&mut bytes).unwrap();
        deserialize(&bytes).unwrap()
    }

    /// Seals `blocks` blocks that anyone can spend, and returns the first one's reward.
    fn seal(&self, blocks: u32) -> Coin {
        let call = |method, params| self.node().http().call(method, params).unwrap();
        let hashes = call("generatetoaddress", json!([blocks, toy::address()]));
        let hex = call("getblock", json!([hashes[0], 0]));
        let first: Block = deserialize(&const_hex::decode(hex.as_str().unwrap()).unwrap()).unwrap();
        toy::coins(&first.txdata[0])[0]
    }

    /// Makes `count` coins in a block that is sealed last.
    fn fund(&self, count: usize) -> Vec<Coin> {
        let funding = toy::spend(&[self.seal(100)], count);
        self.accept(std::slice::from_ref(&funding));
        self.seal(1);
        toy::coins(&funding)
    }

    /// Submits transactions on one new connection, and says what became of each.
    fn verdicts(&self, transactions: &[Transaction]) -> Vec<Result<Height, Reason>> {
        let batch: Vec<_> = transactions.iter().map(serialize).collect();
        self.node().client().unwrap().submit_all(&batch).unwrap().iter().map(verdict).collect()
    }

    /// Submits, on one new connection, transactions that must all be accepted.
    #[track_caller]
    fn accept(&self, transactions: &[Transaction]) -> Vec<Receipt> {
        let batch: Vec<_> = transactions.iter().map(serialize).collect();
        let receipts = self.node().client().unwrap().submit_all(&batch).unwrap();
        assert_eq!(receipts.iter().find_map(|receipt| verdict(receipt).err()), None);
        receipts
    }
}

impl User for NodeProcess {
    fn node(&self) -> &NodeProcess {
        self
    }
}
