//! Why the agents' rules refuse a deed, or their state cannot be read.

use coopmint_protocol::DecodeError;

use super::role::Agent;
use super::signed::SignedError;

pub(crate) type Ruling = Result<(), Refusal>;

pub(crate) fn require(holds: bool, otherwise: Refusal) -> Ruling {
    holds.then_some(()).ok_or(otherwise)
}

/// Why the text of the agents' state cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Malformed(#[from] serde_json::Error),
    #[error(transparent)]
    Version(#[from] DecodeError),
}

/// The rule that a deed breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Signed(#[from] SignedError),
    #[error("its signer does not host the {0} agent")]
    NotHost(Agent),
    #[error("its evidence does not hold: {0}")]
    Evidence(String),
    #[error("its time is over ten minutes from the mint's")]
    WrongTime,
    #[error("its signer is banned")]
    Banned,
    #[error("its signer is no super peer")]
    NoSuperPeer,
    #[error("its signer has no stake in this cycle")]
    NoStake,
    #[error("its signer's card is the same, or too new")]
    CardUnchanged,
    #[error("its signer has said so already")]
    AlreadySaid,
    #[error("the calendar does not call for it")]
    HandoverNotDue,
    #[error("its state is not the one that follows from the ledger")]
    WrongState,
    #[error("that key is not attending")]
    NotAttending,
    #[error("its signer is not away")]
    NotAway,
    #[error("its cycle is over")]
    CycleOver,
    #[error("its period is over")]
    PeriodOver,
    #[error("it says nothing new")]
    NothingNew,
    #[error("it probes a node that its signer was not given")]
    NotGiven,
    #[error("it probes a node twice in one period")]
    ProbedTwice,
    #[error("its signer has pledged in this cycle")]
    AlreadyPledged,
    #[error("its secret is not the one pledged")]
    WrongSecret,
    #[error("the cycle is not due to close")]
    CloseNotDue,
    #[error("its roster is not the one that stakes and probes call for")]
    WrongRoster,
    #[error("its calendar is not the one that the seed draws")]
    WrongCalendar,
    #[error("the cycle has not been closed")]
    NotClosed,
    #[error("that agent is no auditor")]
    NoAuditor,
    #[error("it says nothing")]
    EmptyAudit,
    #[error("a cause is too long")]
    CauseTooLong,
    #[error("the accused has never been a super peer")]
    NeverSeated,
    #[error("that charge has been dealt with")]
    ChargeSettled,
    #[error("there is no finding against that key")]
    NoFinding,
    #[error("that key is not a banned super peer")]
    NotToReplace,
    #[error("its roster does not seat the best standby")]
    WrongStandby,
    #[error("its signer has voted since")]
    StaleVote,
    #[error("its signer has cast all its votes of this cycle")]
    NoVotesLeft,
    #[error("its signer has too many motions open")]
    TooManyMotions,
    #[error("the shares must add up to 100")]
    SharesTotal,
    #[error("the free quota must be from 0 to 100")]
    FreeQuotaRange,
    #[error("there are at most 32 officers")]
    TooManyOfficers,
    #[error("that key is banned already, or has no stake")]
    CannotBan,
    #[error("that key is not banned")]
    NotBanned,
    #[error("its signer is no officer")]
    NoOfficer,
    #[error("the grantees have been named since")]
    StaleGrants,
    #[error("there are at most 1000 grantees")]
    TooManyGrantees,
    #[error("a grantee is no address of this chain")]
    GranteeAddress,
    #[error("it spends a coinbase that has not matured")]
    Immature,
    #[error("there is nothing to pay")]
    NothingToPay,
    #[error("its transactions are not the ones that the ledger calls for")]
    WrongTransactions,
    #[error("no dividend is due in its period")]
    DividendNotDue,
    #[error("a release has from 1 to 32 files")]
    FileCount,
    #[error(
        "a version or file name is 1 to 100 letters, digits or ._+-~, and starts with a letter or digit"
    )]
    FileName,
    #[error("another release is being rolled out")]
    RolloutUnderWay,
    #[error("that release has been rolled out: approve it again under a new version")]
    AlreadyRolledOut,
    #[error("that release is not approved, or not being rolled out")]
    NoRollout,
    #[error("it is not that super peer's turn")]
    NotItsTurn,
    #[error("its signer has no order")]
    SignerHasNoOrder,
    #[error("its order was another")]
    OtherOrder,
    #[error("that super peer has no order")]
    PeerHasNoOrder,
    #[error("that super peer has not reported yet")]
    NotReported,
}
