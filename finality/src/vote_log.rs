//! The log of votes: all that has moved this node in the decision under way.
//!
//! It is synced before anything that this node signs leaves it, and a restart replays it. The
//! layout is that of Malachite's write-ahead log, with every number big-endian:
//!
//! ```text
//!  file     u32 version = 1 | u64 decision | entry...
//!  entry    u8 0 | u64 length | u32 CRC-32 | body
//!  body     u8 2 | u8 step | i64 round             a timeout
//!           u8 kind | u64 length | [1, JSON]       anything else
//! ```

use coopmint_protocol::wire::Fields;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::message::{Packet, Proposal, Signature, Vote};

const VERSION: u32 = 1;
const FORMAT: u8 = 1;
const SIGNED: u8 = 1;
const TIMEOUT: u8 = 2;
const VERDICT: u8 = 4;
const POLKA: u8 = 8;
const ENTRY_HEAD_LEN: usize = 13;
const TIMEOUT_LEN: u64 = 10;
const JSON_HEAD_LEN: u64 = 9;

/// The entries of one decision.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct VoteLog {
    /// The decision's number.
    pub number: u64,
    /// Oldest first.
    pub entries: Vec<Entry>,
}

/// One thing that has moved the agreement.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    /// Anybody's vote.
    Vote(Vote, Signature),
    /// Anybody's proposal.
    Proposal(Proposal, Signature),
    /// Whether this node may vote for a proposal.
    Verdict(Proposal, bool),
    /// A quorum's prevotes.
    Polka(Vec<(Vote, Signature)>),
    /// A step of this round has run out of time.
    Timeout(Step, u32),
}

/// The steps of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Step {
    Propose = 1,
    Prevote = 2,
    Precommit = 3,
}

/// More is wrong with a log than an unfinished write explains.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is damaged at byte {0}")]
pub struct Damage(pub usize);

impl VoteLog {
    /// The length of what comes before the entries.
    pub const HEADER_LEN: usize = 12;

    /// The whole file.
    pub fn encode(&self) -> Vec<u8> {
        let mut file = [&VERSION.to_be_bytes()[..], &self.number.to_be_bytes()].concat();
        for body in self.entries.iter().map(Entry::encode) {
            file.push(0);
            file.extend((body.len() as u64).to_be_bytes());
            file.extend(crc32fast::hash(&body).to_be_bytes());
            file.extend(body);
        }
        file
    }

    /// Reads a file. Also returns its length without an end that was never synced: one that is
    /// cut short, or has turned to zeros.
    pub fn decode(file: &[u8]) -> Result<(VoteLog, usize), Damage> {
        let written = file.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let mut rest = Fields(file);
        let header = (rest.array().map(u32::from_be_bytes), rest.array().map(u64::from_be_bytes));
        let (Ok(VERSION), Ok(number)) = header else { return Err(Damage(0)) };
        let mut log = VoteLog { number, entries: Vec::new() };
        loop {
            let start = file.len() - rest.0.len();
            match read_entry(&mut rest) {
                Some(entry) => log.entries.push(entry),
                None if is_unfinished(&file[start..written.max(start)]) => return Ok((log, start)),
                None => return Err(Damage(start)),
            }
        }
    }
}

fn read_entry(file: &mut Fields<'_>) -> Option<Entry> {
    let (0, len) = (file.u8().ok()?, u64::from_be_bytes(file.array().ok()?)) else { return None };
    let sum = u32::from_be_bytes(file.array().ok()?);
    let body = file.bytes(len.try_into().ok()?).ok()?;
    Entry::decode(body).filter(|_| crc32fast::hash(body) == sum)
}

/// Whether `bytes` are the start of an entry and no more. An entry gives its length twice, so a
/// damaged length does not pass for a write that was cut short.
fn is_unfinished(bytes: &[u8]) -> bool {
    let number = |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let body_len = match bytes.get(ENTRY_HEAD_LEN) {
        Some(&TIMEOUT) => Some(TIMEOUT_LEN),
        _ => number(ENTRY_HEAD_LEN + 1).map(|len| len.saturating_add(JSON_HEAD_LEN)),
    };
    let there = bytes.len().saturating_sub(ENTRY_HEAD_LEN) as u64;
    body_len.is_none_or(|len| number(1) == Some(len) && there < len)
}

impl Entry {
    fn encode(&self) -> Vec<u8> {
        fn json(kind: u8, value: impl Serialize) -> Vec<u8> {
            let text = serde_json::to_vec(&(FORMAT, value)).expect("it has only string keys");
            [&[kind][..], &(text.len() as u64).to_be_bytes(), &text].concat()
        }
        match self.clone() {
            Entry::Vote(vote, signature) => json(SIGNED, Packet::Vote(vote, signature)),
            Entry::Proposal(it, signature) => json(SIGNED, Packet::Proposal(it, signature)),
            Entry::Verdict(proposal, is_valid) => json(VERDICT, (proposal, is_valid)),
            Entry::Polka(votes) => json(POLKA, Packet::Polka(votes)),
            Entry::Timeout(step, round) => {
                [&[TIMEOUT, step as u8][..], &i64::from(round).to_be_bytes()].concat()
            }
        }
    }

    fn decode(body: &[u8]) -> Option<Entry> {
        fn json<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
            let text = body.get(JSON_HEAD_LEN as usize..)?;
            let (format, value): (u8, T) = serde_json::from_slice(text).ok()?;
            (format == FORMAT).then_some(value)
        }
        match *body {
            [TIMEOUT, step, ref round @ ..] => {
                let steps = [Step::Propose, Step::Prevote, Step::Precommit];
                let round = i64::from_be_bytes(round.try_into().ok()?).try_into().ok()?;
                Some(Entry::Timeout(steps.into_iter().find(|&it| it as u8 == step)?, round))
            }
            [VERDICT, ..] => json(body).map(|(it, is_valid)| Entry::Verdict(it, is_valid)),
            [SIGNED | POLKA, ..] => match json(body)? {
                Packet::Vote(vote, signature) => Some(Entry::Vote(vote, signature)),
                Packet::Proposal(it, signature) => Some(Entry::Proposal(it, signature)),
                Packet::Polka(votes) => Some(Entry::Polka(votes)),
                Packet::Round(..) => None,
            },
            _ => None,
        }
    }
}
