//! A durable, tamper-evident, append-only log.
//!
//! An entry is a fixed-size [`Header`] and a body, both opaque. Entries are the leaves of a Merkle
//! tree, so a [`TreeHead`] commits to all of them, and short proofs tie entries and earlier heads
//! to it. Notes, such as signed heads, are stored between entries and are not in the tree.
//!
//! A [`Batch`] is encoded and hashed on any thread, the one [`Writer`] stores it, and any number of
//! [`Reader`]s follow. What [`Writer::sync`] has covered survives a power loss, and damage to it is
//! reported, never cut off. `docs/log.md` describes the format and recovery.
//!
//! ```
//! use coopmint_log::{Batch, HEADER_LEN, LogIndex, Options, Writer, body_hash, leaf_hash};
//!
//! # let dir = tempfile::tempdir()?;
//! let mut writer = Writer::open(dir.path(), Options::default())?;
//! let header = [7; HEADER_LEN];
//! let entries = [(header, &b"first"[..]), (header, &b"second"[..])];
//! writer.append(&[Batch::new(writer.head().size, entries)])?;
//! let head = writer.sync()?;
//! writer.annotate(b"a signature over the head")?;
//!
//! let proof = writer.reader().inclusion(LogIndex(1), head.size)?;
//! proof.verify(LogIndex(1), &leaf_hash(&header, &body_hash(b"second")), &head)?;
//! writer.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod error;
mod format;
mod limits;
mod maintenance;
mod read;
#[doc(hidden)]
pub mod sim;
mod store;
mod tree;
mod write;

pub use batch::Batch;
pub use error::{Error, Flaw};
pub use limits::{MAX_BODY_LEN, MAX_NOTE_LEN};
pub use maintenance::{set_aside, set_aside_with};
pub use read::{Note, Reader, Record, Span};
pub use store::storage::{Storage, StorageFile};
pub use tree::{
    ConsistencyProof, Frontier, HEADER_LEN, Hash, Header, InclusionProof, LogIndex, ParseHashError,
    ProofError, RangeProof, TreeHead, body_hash, leaf_hash,
};
pub use write::{Options, Writer};
