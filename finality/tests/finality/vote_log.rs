//! The log of votes: its format, and what is made of each way in which a disk can spoil it.

use coopmint_finality::message::{Proposal, Signable, Vote};
use coopmint_finality::vote_log::{Entry, Step, VoteLog};

use crate::{decision, keys};

const RELEASED: &[u8] = include_bytes!("../../../tests/golden/v1-backbone/coopmint-data/votes/log");

/// One entry of each kind.
fn sample() -> VoteLog {
    let (signer, value) = (keys(0), decision(2, 5));
    let voter = signer.public;
    let vote = Vote { precommit: false, number: 2, round: 0, value: Some(value.id()), voter };
    let proposal = Proposal { round: 0, valid_round: None, value: value.into(), proposer: voter };
    let entries = vec![
        Entry::Proposal(proposal.clone(), proposal.sign(&signer)),
        Entry::Verdict(proposal, true),
        Entry::Timeout(Step::Prevote, 1),
        Entry::Polka(vec![(vote, vote.sign(&signer))]),
        Entry::Vote(vote, vote.sign(&signer)),
    ];
    VoteLog { number: 2, entries }
}

/// The log with each number of its entries, and its length in bytes.
fn prefixes(log: &VoteLog) -> Vec<(VoteLog, usize)> {
    let first = |count| VoteLog { entries: log.entries[..count].to_vec(), ..*log };
    (0..=log.entries.len()).map(|count| (first(count), first(count).encode().len())).collect()
}

#[test]
fn a_log_of_format_1_is_read_whole_and_written_the_same() {
    let (log, len) = VoteLog::decode(RELEASED).unwrap();
    assert_eq!((log.number, len), (34, RELEASED.len()));
    assert_eq!(log.encode(), RELEASED);
}

#[test]
fn an_end_that_was_never_synced_is_dropped() {
    let (file, prefixes) = (sample().encode(), prefixes(&sample()));
    for written in VoteLog::HEADER_LEN..=file.len() {
        let whole = prefixes.iter().rfind(|prefix| prefix.1 <= written).unwrap();
        for zeros in [0, 1, 30, 4096] {
            let torn = [&file[..written], &vec![0; zeros]].concat();
            assert_eq!(VoteLog::decode(&torn).as_ref(), Ok(whole), "{written} and {zeros} zeros");
        }
    }
}

#[test]
fn any_other_change_to_an_entry_is_damage() {
    let file = sample().encode();
    for (at, bit) in (VoteLog::HEADER_LEN..file.len()).flat_map(|at| [(at, 1), (at, 128)]) {
        let mut spoiled = file.clone();
        spoiled[at] ^= bit;
        assert!(VoteLog::decode(&spoiled).is_err(), "bit {bit} of byte {at}");
    }
    let mut holed = file.clone();
    holed[100..700].fill(0);
    assert!(VoteLog::decode(&holed).is_err(), "zeros before entries that were synced");
    assert!(VoteLog::decode(&file[..VoteLog::HEADER_LEN - 1]).is_err());
}
