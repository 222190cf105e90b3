//! What a replay is given.

use coopmint_log::{Header, Reader};
use coopmint_protocol::{Chain, LogIndex};
use coopmint_sigverify::Verifier;
use parking_lot::Mutex;

use crate::blocks::Assembler;
use crate::state::State;
use crate::{Fault, Lineage};

/// How much of an entry is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CheckLevel {
    /// Every rule.
    Full,
    /// All but scripts and blocks' Merkle roots: for entries that this node has checked before.
    Vouched,
}

/// An entry that is yet to be checked.
#[derive(Clone, Copy)]
pub(crate) struct RawEntry<'a> {
    pub(crate) index: LogIndex,
    pub(crate) header: &'a Header,
    /// `None` once pruned.
    pub(crate) body: Option<&'a [u8]>,
}

/// What replay works on.
#[derive(Clone, Copy)]
pub(crate) struct Replay<'a> {
    pub(crate) chain: &'a Chain,
    pub(crate) log: &'a Reader,
    pub(crate) state: &'a State,
    pub(crate) assembler: &'a Mutex<Assembler>,
    pub(crate) verifier: &'a Verifier,
    /// `None` under a lone mint.
    pub(crate) lineage: Option<&'a Lineage>,
}

pub(super) fn require(holds: bool, otherwise: &'static str) -> Result<(), Fault> {
    holds.then_some(()).ok_or(Fault::Entry(otherwise))
}
