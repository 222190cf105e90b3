//! Reading the headers of the chain that is forked.
//!
//! Those that are returned link from the network's genesis block to the block that was
//! asked for, and each meets its own target. How targets were adjusted is not checked:
//! the last hash fixes every header, and the user compares that with their own node's.

use std::io::{self, BufRead, Bytes};

use bitcoin::block::Header;
use bitcoin::consensus::deserialize;
use bitcoin::constants::ChainHash;
use bitcoin::{BlockHash, Network};
use coopmint_protocol::Fork;

use crate::store::sections::damaged;

/// Every genesis block has version 1, so this opens a raw file, and no text.
const RAW_START: u8 = 1;

/// Reads headers of `network`, raw or in hex, up to that of `last`. The rest is left unread.
pub(crate) fn read(
    source: impl BufRead,
    network: Network,
    last: BlockHash,
) -> io::Result<Vec<Header>> {
    let (mut file, mut headers, mut parent) = (HeaderFile::new(source)?, Vec::new(), None);
    while parent != Some(last) {
        let height = headers.len();
        let header = file.header()?.ok_or_else(|| {
            damaged(format!("it ends after {height} headers, without the snapshot's block {last}"))
        })?;
        let hash = header.block_hash();
        match parent {
            None => check_genesis(hash, network)?,
            Some(parent) => check_child(&header, hash, parent, network)
                .map_err(|fault| damaged(format!("the header at height {height} {fault}")))?,
        }
        if height > Fork::MAX_HEIGHT.0 as usize {
            return Err(damaged(format!("it has over {} headers", Fork::MAX_HEIGHT)));
        }
        headers.push(header);
        parent = Some(hash);
    }
    Ok(headers)
}

fn check_genesis(hash: BlockHash, network: Network) -> io::Result<()> {
    match Network::from_chain_hash(ChainHash::from_genesis_block_hash(hash)) {
        Some(found) if found == network => Ok(()),
        Some(other) => Err(damaged(format!(
            "these are headers of {other}, but the snapshot is of another network, {network}"
        ))),
        None => Err(damaged(format!("its first header is not the genesis block of {network}"))),
    }
}

#[derive(Debug, thiserror::Error)]
enum HeaderFault {
    #[error("does not link to the one before it")]
    Unlinked,
    #[error("has a target that is easier than its network allows")]
    EasyTarget,
    #[error("does not meet its target")]
    TargetMissed,
}

fn check_child(
    header: &Header,
    hash: BlockHash,
    parent: BlockHash,
    network: Network,
) -> Result<(), HeaderFault> {
    if header.prev_blockhash != parent {
        Err(HeaderFault::Unlinked)
    } else if header.target() > network.params().max_attainable_target {
        Err(HeaderFault::EasyTarget)
    } else if !header.target().is_met_by(hash) {
        Err(HeaderFault::TargetMissed)
    } else {
        Ok(())
    }
}

/// Headers end to end, as bytes or as hex digits with any white space between them.
struct HeaderFile<R> {
    bytes: Bytes<R>,
    is_raw: bool,
    line: u64,
}

impl<R: BufRead> HeaderFile<R> {
    fn new(mut source: R) -> io::Result<HeaderFile<R>> {
        let (is_raw, byte_order_mark) = match source.fill_buf()? {
            [RAW_START, ..] => (true, 0),
            [0xef, 0xbb, 0xbf, ..] => (false, 3),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => (false, 2),
            _ => (false, 0),
        };
        source.consume(byte_order_mark);
        Ok(HeaderFile { bytes: source.bytes(), is_raw, line: 1 })
    }

    fn header(&mut self) -> io::Result<Option<Header>> {
        let mut bytes = [0; Header::SIZE];
        for (place, byte) in bytes.iter_mut().enumerate() {
            match self.byte()? {
                Some(next) => *byte = next,
                None if place == 0 => return Ok(None),
                None => return Err(truncated()),
            }
        }
        Ok(Some(deserialize(&bytes).expect("any 80 bytes are a header")))
    }

    fn byte(&mut self) -> io::Result<Option<u8>> {
        if self.is_raw {
            return self.bytes.next().transpose();
        }
        let Some(high) = self.digit()? else { return Ok(None) };
        Ok(Some(high << 4 | self.digit()?.ok_or_else(truncated)?))
    }

    fn digit(&mut self) -> io::Result<Option<u8>> {
        for byte in &mut self.bytes {
            match byte? {
                b'\n' => self.line += 1,
                // UTF-16 has a zero byte beside each of these characters.
                0 | b'\t' | b'\r' | b' ' => {}
                other => {
                    let digit = char::from(other).to_digit(16).map(|digit| Some(digit as u8));
                    return digit.ok_or_else(|| not_hex(self.line));
                }
            }
        }
        Ok(None)
    }
}

fn truncated() -> io::Error {
    damaged("it is truncated within a header")
}

fn not_hex(line: u64) -> io::Error {
    damaged(format!("line {line} is not hex, and the file does not start with a raw genesis block"))
}
