//! The original signature messages, each of which is the whole transaction over again.
//!
//! Inputs that come in order share the hashing of all that is before them. And P2PKH inputs' messages
//! are equally long, so those of neighbours end in the same blocks, and are finished together.

use bitcoin::VarInt;
use bitcoin::consensus::{Encodable, serialize};
use sha2::{Digest, Sha256};

use super::sha256::{self, BLOCK_LEN, LANES, Midstate, Schedule};
use super::tx::{OutPointBytes, Tx};
use crate::coins::Coin;

const INPUT_LEN: usize = 41;
const P2PKH_LEN: usize = 25;
/// With fewer messages, or a shorter end, one at a time is as fast.
const LEAST_SHARERS: usize = 6;
const LEAST_SHARED_LEN: usize = 4 * BLOCK_LEN;

/// What one transaction's messages of one hash type share.
pub(super) struct Legacy {
    /// The message with every script empty.
    blank: Vec<u8>,
    first_script_at: usize,
    /// The hash of so much of that.
    start: (usize, Midstate),
    /// The last blocks of every P2PKH input's message, from this place in `blank` on.
    end: (usize, Vec<Schedule>),
    /// Inputs whose messages are hashed already.
    ready: Vec<(usize, Midstate)>,
}

impl Legacy {
    /// `hash_type` is one that covers every input and output.
    pub(super) fn new(tx: &Tx<'_>, hash_type: u32) -> Legacy {
        let mut blank = Vec::with_capacity(tx.stripped_len);
        blank.extend(tx.version.to_le_bytes());
        blank.extend(serialize(&VarInt::from(tx.inputs.len())));
        let first_script_at = blank.len() + size_of::<OutPointBytes>();
        for input in &tx.inputs {
            blank.extend(input.outpoint.iter().chain(&[0]).chain(input.sequence));
        }
        blank.extend(serialize(&VarInt::from(tx.outputs.len())));
        blank.extend(tx.output_bytes);
        blank.extend([tx.lock_time, hash_type].into_iter().flat_map(u32::to_le_bytes));
        let (start, end) = ((0, sha256::START), (usize::MAX, Vec::new()));
        Legacy { blank, first_script_at, start, end, ready: Vec::new() }
    }

    /// The message of an input whose coin's script has no code separator.
    pub(super) fn message(&mut self, signer: usize, coins: &[Coin]) -> [u8; 32] {
        if !self.ready.iter().any(|ready| ready.0 == signer) {
            self.hash_from(signer, coins);
        }
        let (_, state) = self.ready.iter().find(|ready| ready.0 == signer).expect("it is hashed");
        Sha256::digest(state.map(u32::to_be_bytes).as_flattened()).into()
    }

    fn script_at(&self, signer: usize) -> usize {
        self.first_script_at + signer * INPUT_LEN
    }

    /// Hashes the message of `first`, and those of the next inputs if that is cheap.
    fn hash_from(&mut self, first: usize, coins: &[Coin]) {
        let shared = self.script_at(first) / BLOCK_LEN * BLOCK_LEN;
        if shared < self.start.0 {
            self.start = (0, sha256::START);
        }
        sha256::compress(&mut self.start.1, &self.blank[self.start.0..shared]);
        self.start.0 = shared;

        let is_p2pkh = |&signer: &usize| coins[signer].script.len() == P2PKH_LEN;
        let signers: Vec<_> = (first..coins.len()).take(LANES).filter(is_p2pkh).collect();
        // From this place in `blank` on, each of their messages is at the start of a block.
        let after = self.script_at(*signers.last().unwrap_or(&first)) + 1;
        let end_at = (after + P2PKH_LEN).next_multiple_of(BLOCK_LEN) - P2PKH_LEN;
        let is_worth_it = signers.len() >= LEAST_SHARERS
            && end_at + LEAST_SHARED_LEN <= self.blank.len()
            && sha256::has_lanes();
        if !(is_worth_it && is_p2pkh(&first)) {
            let (mut state, mut rest) = (self.start.1, self.part(first, coins, self.blank.len()));
            let len = shared + rest.len();
            sha256::pad(&mut rest, len);
            sha256::compress(&mut state, &rest);
            return self.ready = vec![(first, state)];
        }
        let mut states = [self.start.1; LANES];
        for (state, &signer) in states.iter_mut().zip(&signers) {
            sha256::compress(state, &self.part(signer, coins, end_at));
        }
        if end_at < self.end.0 {
            let mut end = self.blank[end_at..].to_vec();
            sha256::pad(&mut end, self.blank.len() + P2PKH_LEN);
            self.end = (end_at, end.as_chunks().0.iter().map(sha256::schedule).collect());
        }
        sha256::compress_each(&mut states, &self.end.1[(end_at - self.end.0) / BLOCK_LEN..]);
        self.ready = signers.into_iter().zip(states).collect();
    }

    /// The message of `signer`, from where `start` has got to, as far as `end` in `blank`.
    fn part(&self, signer: usize, coins: &[Coin], end: usize) -> Vec<u8> {
        let (at, script) = (self.script_at(signer), &coins[signer].script[..]);
        let mut part = Vec::with_capacity(end - self.start.0 + script.len() + 2 * BLOCK_LEN);
        part.extend(&self.blank[self.start.0..at]);
        VarInt::from(script.len()).consensus_encode(&mut part).expect("a vector takes all");
        part.extend(script);
        part.extend(&self.blank[at + 1..end]);
        part
    }
}
