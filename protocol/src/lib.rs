//! All that a wallet needs to submit a payment to Coopmint and to check the receipt.
//!
//! A [`Client`] sends transactions and gets one [`Receipt`] for each, accepted
//! or not. A receipt is checked offline against a [`Trust`]: the chain, and the
//! keys that may sign for it. `docs/protocol.md` gives every format.
//!
//! ```no_run
//! use coopmint_protocol::{Chain, Client, Event, Trust};
//!
//! # fn pay(transaction: &[u8], mint_address: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let trust = Trust::lone_mint(Chain::regtest().id(), mint_address.parse()?);
//! let mut client = Client::connect("127.0.0.1:18555", Some(trust))?;
//! match client.submit(transaction)?.entry.event {
//!     Event::Accepted { txid, height, .. } => println!("{txid} is in block {height}"),
//!     other => println!("not accepted: {other:?}"),
//! }
//! # Ok(())
//! # }
//! ```

#[doc(hidden)]
pub mod certificate;
mod chain;
mod checkpoint;
mod client;
mod entry;
pub mod frame;
mod http;
mod key;
mod level;
mod reason;
mod receipt;
mod receipt_error;
mod roster;
pub mod text;
mod trust;
mod units;
#[doc(hidden)]
pub mod wire;

pub use coopmint_log::{Hash, LogIndex};

pub use chain::{BackboneRules, Chain, ChainError, ChainId, Fork, Founder, Rules};
pub use checkpoint::Checkpoint;
pub use client::{Client, ClientError, Receiver, Sender};
pub use entry::{Entry, Event};
pub use http::{HttpClient, HttpError};
pub use key::{KeyError, NodeKey, SigningKey};
pub use level::Level;
pub use reason::Reason;
pub use receipt::{Receipt, ReceiptRun};
pub use receipt_error::ReceiptError;
pub use roster::{Member, Roster};
pub use trust::Trust;
pub use units::{Epoch, Height, Timestamp};
pub use wire::DecodeError;

/// The version that every entry, checkpoint, frame, receipt and chain file carries.
const FORMAT_VERSION: u8 = 1;
