//! What can go wrong other than a bad transaction, which is a [`Reason`].

use std::io;
use std::path::{Path, PathBuf};

use coopmint_protocol::{Epoch, Height, LogIndex, Reason};

use crate::agents::{LoadError, Refusal};

/// A failure of storage, of start-up, or of a ledger that is being checked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The log failed or is damaged.
    #[error(transparent)]
    Log(#[from] coopmint_log::Error),
    /// A file other than the log failed.
    #[error("{}: {cause}", path.display())]
    Io {
        /// The file.
        path: PathBuf,
        /// The failure.
        cause: io::Error,
    },
    /// An entry breaks the rules.
    #[error("ledger entry {index} is invalid: {fault}")]
    Invalid {
        /// The entry.
        index: LogIndex,
        /// The rule.
        fault: Fault,
    },
    /// An entry's header is not one that this release knows.
    #[error("ledger entry {0} is of a kind or a format version that this program does not know")]
    Unreadable(LogIndex),
    /// A stored checkpoint does not vouch for the stored entries.
    #[error("the checkpoint at size {size} does not hold: {cause}")]
    Checkpoint {
        /// The size that it is stored at.
        size: LogIndex,
        /// What is wrong.
        cause: String,
    },
    /// The entry's body has been pruned.
    #[error("the body of ledger entry {0} is pruned")]
    Pruned(LogIndex),
    /// The chain is a fork, and the data folder lacks what it inherits, or has it damaged.
    #[error(
        "cannot use the fork's base in {}: {cause}. Import it with `coopmint init --join \
         CHAIN_FILE --fork-snapshot FILE --fork-headers FILE --data-dir DIR`",
        path.display()
    )]
    Base {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// The block is inherited from the chain that was forked.
    #[error("block {0} is from before the fork: only its header is kept")]
    BeforeFork(Height),
    /// The ledger's history is pruned, and no snapshot stands in for it.
    #[error("the ledger is pruned at entry {0} and no snapshot is usable: restore a backup")]
    Unrecoverable(LogIndex),
    /// The entry is not signed for yet.
    #[error("the ledger has no entry {0}")]
    NoEntry(LogIndex),
    /// The transaction index cannot answer until it has been rebuilt.
    #[error("the transaction index is being rebuilt: try again later")]
    Reindexing,
    /// This node's key may not write this ledger.
    #[error("this ledger's mint is {0}, which is not this node's key")]
    NotMint(String),
    /// The ledger is not that of the mint which was named.
    #[error("this ledger's mint is {0}, not the key that was given")]
    OtherMint(String),
    /// A new epoch must be later than the ledger's.
    #[error("the ledger is in epoch {0} already: a new epoch needs a higher number")]
    StaleEpoch(Epoch),
    /// The entries that were waited for have been set aside.
    #[error("the mint has changed, and entries that were not final are set aside: try again")]
    SetAside,
    /// The answer rests on entries that the backbone has not made final in good time.
    #[error("the backbone is making nothing final just now: try again later")]
    NotFinal,
    /// A certificate does not hold.
    #[error("a certificate does not hold: {0}")]
    Uncertified(String),
    /// Over a third of the voting stake is faulty.
    #[error("two different decisions are certified, both by {culprits}: see {}", path.display())]
    Schism {
        /// Those who voted for both.
        culprits: String,
        /// Where the certificates are kept.
        path: PathBuf,
    },
    /// The agents' state cannot be made or read.
    #[error("cannot set up the agents: {0}")]
    AgentState(LoadError),
    /// The node is stopping, or has failed.
    #[error("the node is stopping")]
    Stopped,
}

impl Error {
    /// For `map_err`: attaches `path` to an I/O error.
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Error {
        |cause| Error::Io { path: path.into(), cause }
    }
}

/// The rule that a ledger entry breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The mint accepted what it should have rejected.
    #[error("its transaction should have been rejected as {0}")]
    Transaction(Reason),
    /// The seal is not that of the block which the entries make.
    #[error("it does not seal the block {0} that the ledger's entries make")]
    Seal(Height),
    /// The agents' rules refuse the record.
    #[error("its record should have been refused: {0}")]
    AgentRecord(Refusal),
    /// Some other rule, named.
    #[error("{0}")]
    Entry(&'static str),
}

impl From<Reason> for Fault {
    fn from(reason: Reason) -> Fault {
        Fault::Transaction(reason)
    }
}
