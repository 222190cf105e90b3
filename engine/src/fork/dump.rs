//! Reading the snapshot that Bitcoin Core's `dumptxoutset` writes.
//!
//! After a short preamble come the coins, grouped by transaction. They are yielded
//! in the order that Core hashes them in, and no outpoint is yielded twice.

use std::io::{self, BufRead};

use bitcoin::hashes::Hash;
use bitcoin::p2p::Magic;
use bitcoin::{BlockHash, Network};
use coopmint_protocol::Height;

use super::compression::{self, array, compact_size};
use crate::census::{Unspent, rank};
use crate::store::sections::damaged;

const MAGIC: [u8; 5] = *b"utxo\xff";
const VERSION: u16 = 2;
/// A transaction's outputs fit in a block, which bounds the coins that are held at once.
const MAX_OUTPUTS_LEN: usize = 1_000_000;
/// An output's amount, and one byte for its script's length.
const MIN_OUTPUT_LEN: usize = 9;

/// A snapshot whose preamble has been read.
pub(crate) struct Dump<R> {
    source: R,
    pub(crate) network: Network,
    /// The block that the coins are as of.
    pub(crate) block: BlockHash,
    /// How many coins it claims to hold.
    pub(crate) coins: u64,
}

impl<R: BufRead> Dump<R> {
    pub(crate) fn open(source: R) -> io::Result<Dump<R>> {
        Dump::preamble(source).map_err(|error| locate(error, "its preamble"))
    }

    fn preamble(mut source: R) -> io::Result<Dump<R>> {
        if array(&mut source)? != MAGIC {
            return Err(damaged(
                "it is not a dumptxoutset snapshot, or is in the old format of Core 27 and earlier",
            ));
        }
        let version = u16::from_le_bytes(array(&mut source)?);
        if version != VERSION {
            return Err(damaged(format!(
                "snapshot version {version} is not supported: this program reads version {VERSION}"
            )));
        }
        let magic = Magic::from_bytes(array(&mut source)?);
        let network = Network::from_magic(magic)
            .ok_or_else(|| damaged(format!("it is of an unknown network, with magic {magic}")))?;
        let block = BlockHash::from_byte_array(array(&mut source)?);
        let coins = u64::from_le_bytes(array(&mut source)?);
        Ok(Dump { source, network, block, coins })
    }

    /// The coins, a transaction's at a time. `height` is that of the snapshot's block.
    pub(crate) fn transactions(self, height: Height) -> Transactions<R> {
        Transactions { dump: self, height, read: 0, last_txid: None, ended: false }
    }
}

/// Yields each transaction's coins, and nothing after an error.
pub(crate) struct Transactions<R> {
    dump: Dump<R>,
    height: Height,
    /// The number of coins so far.
    read: u64,
    last_txid: Option<[u8; 32]>,
    ended: bool,
}

impl<R: BufRead> Transactions<R> {
    fn advance(&mut self) -> io::Result<Option<Vec<Unspent>>> {
        let total = self.dump.coins;
        if self.read < total {
            let coins = self.transaction().map(Some);
            coins.map_err(|error| locate(error, &format!("coin {} of {total}", self.read + 1)))
        } else if self.dump.source.fill_buf()?.is_empty() {
            Ok(None)
        } else {
            Err(damaged(format!("it goes on after the {total} coins that it claims")))
        }
    }

    fn transaction(&mut self) -> io::Result<Vec<Unspent>> {
        let txid = array(&mut self.dump.source)?;
        if self.last_txid.replace(txid) >= Some(txid) {
            return Err(damaged("a transaction is repeated or out of order"));
        }
        let count = compact_size(&mut self.dump.source)?;
        if !(1..=self.dump.coins - self.read).contains(&count.into()) {
            return Err(damaged(format!("a transaction cannot have {count} coins here")));
        }
        let (mut coins, mut len) = (Vec::new(), 0);
        for _ in 0..count {
            let unspent = self.coin(txid)?;
            len += MIN_OUTPUT_LEN + unspent.1.script.len();
            if len > MAX_OUTPUTS_LEN {
                return Err(damaged("a transaction has more outputs than fit in a block"));
            }
            coins.push(unspent);
            self.read += 1;
        }
        // Core writes them in the order of its database's keys, which differs past output 16,511.
        coins.sort_unstable_by_key(|(outpoint, _)| rank(outpoint));
        if coins.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(damaged("an outpoint is repeated"));
        }
        Ok(coins)
    }

    fn coin(&mut self, txid: [u8; 32]) -> io::Result<Unspent> {
        let mut outpoint = [0; 36];
        outpoint[..32].copy_from_slice(&txid);
        outpoint[32..].copy_from_slice(&compact_size(&mut self.dump.source)?.to_le_bytes());
        let coin = compression::coin(&mut self.dump.source)?;
        let (made, tip) = (coin.origin.height, self.height);
        if made > tip {
            return Err(damaged(format!("its height of {made} is above the snapshot's of {tip}")));
        }
        Ok((outpoint, coin))
    }
}

impl<R: BufRead> Iterator for Transactions<R> {
    type Item = io::Result<Vec<Unspent>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let coins = self.advance().transpose();
        self.ended = !matches!(coins, Some(Ok(_)));
        coins
    }
}

/// Says where in the file `error` was met.
fn locate(error: io::Error, place: &str) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged(format!("it is truncated at {place}")),
        kind => io::Error::new(kind, format!("{error} (at {place})")),
    }
}
