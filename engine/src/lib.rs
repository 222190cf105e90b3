//! Coopmint's engine: Bitcoin's rules, the coins, the sequencer and block assembly.
//!
//! A [`Mint`] judges transactions on the threads that call it and orders them.
//! Its [`Committer`] makes them durable and signs for them. A [`Follower`] checks
//! and copies another node's ledger. The [`Ledger`] is
//! what everyone else reads. There are no sockets here, no threads are started
//! but `rayon`'s and the index store's, and time is passed in.
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

pub mod agents;
mod blocks;
mod census;
mod coins;
mod error;
mod evidence;
mod feed;
mod follower;
mod fork;
mod governance;
mod hashing;
mod journal;
mod ledger;
mod mint;
mod options;
mod order;
mod policy;
mod progress;
mod replay;
mod rules;
mod schedule;
mod seed;
#[doc(hidden)]
pub mod stages;
mod state;
mod store;
mod treasury;

pub use coopmint_finality::{CLOCK_TOLERANCE, Lineage};

pub use agents::MAX_RECORD_LEN;
pub use blocks::{AuxBlocks, AuxChain, Block, Draft, MAX_AUX_CHAINS, Seal};
pub use census::{Census, SetHash};
pub use coins::{Coin, CoinScript, Origin};
pub use error::{Error, Fault};
pub use evidence::{Evidence, EvidenceFinder, Unproven};
pub use feed::Feed;
pub use follower::{FeedReader, FollowError, Follower, MAX_TAIL};
pub use fork::{ForkClaim, ForkFiles, has_base, import_fork};
pub use governance::offer_script;
pub use ledger::{
    AUX_SEARCH_DEPTH, AuxPow, Era, Fee, FinalBlocks, Forecast, Ledger, Marks, MerkleBranch,
    Preview, Quote, SealedCoins, Status, TooManyChains, UnsealedTotals, Upkeep, WorkEstimates,
};
pub use mint::{
    Committer, Counters, Mint, MintOptions, Outcome, Request, Retired, Shortfall, unpaid_entries,
};
pub use options::Options;
pub use order::BACKLOG_BLOCKS;
pub use policy::is_paid;
pub use progress::{Progress, Task};
pub use replay::audit::{Audit, audit};
pub use rules::work::{LIGHT_WORK, MAX_WORK};
pub use rules::{outputs, submission_id};
pub use schedule::Schedule;
pub use seed::{Seeding, SnapshotDigest, Snapshots};
pub use store::backup::back_up;
pub use store::certificates::read_lineage;
pub use store::snapshot::SnapshotInfo;
pub use store::{has_ledger, read_log, replace_file};
pub use treasury::{treasury, treasury_witness_script};
