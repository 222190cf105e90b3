//! A durable, tamper-evident, append-only log.

mod tree;

pub use tree::{
    ConsistencyProof, Frontier, HEADER_LEN, Hash, Header, InclusionProof, LogIndex, ParseHashError,
    ProofError, RangeProof, TreeHead, body_hash, leaf_hash,
};
