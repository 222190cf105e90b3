//! The slow, obvious tree: RFC 9162's recursive definitions over a slice of leaves. It shares no
//! code with the crate.

use std::ops::Range;

use coopmint_log::{Hash, LogIndex, TreeHead};

pub(crate) fn leaf(header: &[u8], body: &[u8]) -> Hash {
    let input = [header, blake3::hash(body).as_bytes()].concat();
    Hash(blake3::keyed_hash(b"coopmint log v1 merkle tree leaf", &input).into())
}

fn split(len: usize) -> usize {
    len.next_power_of_two() / 2
}

fn root(leaves: &[Hash]) -> Hash {
    match leaves {
        [] => Hash(blake3::hash(b"").into()),
        [leaf] => *leaf,
        _ => {
            let (left, right) = leaves.split_at(split(leaves.len()));
            let input = [root(left).0, root(right).0].concat();
            Hash(blake3::keyed_hash(b"coopmint log v1 merkle tree node", &input).into())
        }
    }
}

pub(crate) fn head(leaves: &[Hash]) -> TreeHead {
    TreeHead { size: LogIndex(leaves.len() as u64), root: root(leaves) }
}

pub(crate) fn inclusion(index: usize, leaves: &[Hash]) -> Vec<Hash> {
    if leaves.len() == 1 {
        return Vec::new();
    }
    let (left, right) = leaves.split_at(split(leaves.len()));
    if index < left.len() {
        [inclusion(index, left), vec![root(right)]].concat()
    } else {
        [inclusion(index - left.len(), right), vec![root(left)]].concat()
    }
}

pub(crate) fn consistency(old: usize, leaves: &[Hash]) -> Vec<Hash> {
    if old == 0 { Vec::new() } else { subproof(old, leaves, true) }
}

fn subproof(old: usize, leaves: &[Hash], root_is_known: bool) -> Vec<Hash> {
    if old == leaves.len() {
        return if root_is_known { Vec::new() } else { vec![root(leaves)] };
    }
    let (left, right) = leaves.split_at(split(leaves.len()));
    if old <= left.len() {
        [subproof(old, left, root_is_known), vec![root(right)]].concat()
    } else {
        [subproof(old - left.len(), right, false), vec![root(left)]].concat()
    }
}

pub(crate) fn range(run: Range<usize>, leaves: &[Hash]) -> Vec<Hash> {
    if run.is_empty() {
        return vec![root(leaves)];
    }
    if run.len() == leaves.len() {
        return Vec::new();
    }
    let at = split(leaves.len());
    let left = range(run.start.min(at)..run.end.min(at), &leaves[..at]);
    let right = range(run.start.max(at) - at..run.end.max(at) - at, &leaves[at..]);
    [left, right].concat()
}
