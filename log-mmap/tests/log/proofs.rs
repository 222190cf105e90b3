//! Proofs equal the twin's, and nothing else verifies.

use coopmint_log::{
    ConsistencyProof, Error, Frontier, Hash, InclusionProof, LogIndex, ProofError, RangeProof,
    Reader, TreeHead,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::support::{Rig, at};
use crate::twin;

/// Checks all three proofs about `first..end` in the tree of `leaves`.
fn check_proofs(reader: &Reader, leaves: &[Hash], first: usize, end: usize) {
    let (head, run) = (twin::head(leaves), &leaves[first..end]);
    assert_eq!(reader.head_at(head.size).unwrap(), head);

    let inclusion = reader.inclusion(at(first), head.size).unwrap();
    assert_eq!(inclusion.0, twin::inclusion(first, leaves));
    inclusion.verify(at(first), &leaves[first], &head).unwrap();

    for old in [first, end] {
        let consistency = reader.consistency(at(old), head.size).unwrap();
        assert_eq!(consistency.0, twin::consistency(old, leaves));
        consistency.verify(&twin::head(&leaves[..old]), &head).unwrap();
    }

    let range = reader.range_proof(at(first)..at(end), head.size).unwrap();
    assert_eq!(range.0, twin::range(first..end, leaves));
    range.verify(at(first), run, &head).unwrap();
    let each: Vec<_> =
        (first..end).map(|index| reader.inclusion(at(index), head.size).unwrap()).collect();
    assert_eq!(range.split(at(first), run, head.size).unwrap(), each);
}

#[test]
fn every_proof_in_small_trees_equals_the_twins() {
    let rig = Rig::filled(1, 1024, 5);
    let (reader, leaves) = (rig.view(), rig.history.leaves());
    for size in 1..=leaves.len() {
        for end in 1..=size {
            (0..end).for_each(|first| check_proofs(&reader, &leaves[..size], first, end));
        }
    }
}

#[test]
fn proofs_across_many_segments_equal_the_twins() {
    let mut rig = Rig::new(2, 8192);
    let mut writer = rig.open();
    for count in [1, 300, 2, 1, 64, 700, 33] {
        rig.commit(&mut writer, count);
    }
    let leaves = rig.history.leaves();
    for reader in [writer.reader(), rig.view()] {
        for _ in 0..60 {
            let size = rig.rng.gen_range(1..=leaves.len());
            let first = rig.rng.gen_range(0..size);
            let end = rig.rng.gen_range(first + 1..=size.min(first + 50));
            check_proofs(&reader, &leaves[..size], first, end);
        }
    }
}

fn random_leaves(rng: &mut StdRng, count: usize) -> Vec<Hash> {
    (0..count).map(|_| Hash(rng.r#gen())).collect()
}

#[test]
fn a_frontier_has_the_twins_head_at_every_size() {
    let leaves = random_leaves(&mut StdRng::seed_from_u64(3), 130);
    let mut frontier = Frontier::default();
    for size in 0..leaves.len() {
        assert_eq!(frontier.head(), twin::head(&leaves[..size]));
        frontier.push(leaves[size]);
    }
}

fn flipped(mut hash: Hash) -> Hash {
    hash.0[17] ^= 4;
    hash
}

/// Each way to change, drop, add or swap one hash.
fn mutations(hashes: &[Hash]) -> Vec<Vec<Hash>> {
    let mut all = vec![[hashes, &[Hash::default()]].concat()];
    for place in 0..hashes.len() {
        let (before, hash, after) = (&hashes[..place], hashes[place], &hashes[place + 1..]);
        all.push([before, &[flipped(hash)], after].concat());
        all.push([before, after].concat());
        all.push([before, &[hash, hash], after].concat());
        if let Some((next, rest)) = after.split_first() {
            all.push([before, &[*next, hash], rest].concat());
        }
    }
    all
}

#[test]
fn a_mutated_proof_or_claim_is_refused() {
    let rng = &mut StdRng::seed_from_u64(4);
    for size in 1..40 {
        let leaves = random_leaves(rng, size);
        let head = twin::head(&leaves);
        let wrong_head = TreeHead { root: flipped(head.root), ..head };
        for first in 0..size {
            let (index, leaf) = (at(first), &leaves[first]);
            let proof = InclusionProof(twin::inclusion(first, &leaves));
            for hashes in mutations(&proof.0) {
                assert!(InclusionProof(hashes).verify(index, leaf, &head).is_err());
            }
            for other in (0..=size).filter(|&other| other != first) {
                assert!(proof.verify(at(other), leaf, &head).is_err());
            }
            assert_eq!(proof.verify(index, &flipped(*leaf), &head), Err(ProofError::WrongRoot));
            assert_eq!(proof.verify(index, leaf, &wrong_head), Err(ProofError::WrongRoot));

            let end = rng.gen_range(first + 1..=size);
            let (run, proof) = (&leaves[first..end], RangeProof(twin::range(first..end, &leaves)));
            for hashes in mutations(&proof.0) {
                assert!(RangeProof(hashes).verify(index, run, &head).is_err());
            }
            for run in mutations(run) {
                assert!(proof.verify(index, &run, &head).is_err());
            }
            assert!(proof.verify(index.next(), run, &head).is_err());
            assert_eq!(proof.verify(index, run, &wrong_head), Err(ProofError::WrongRoot));

            let old = twin::head(&leaves[..=first]);
            let proof = ConsistencyProof(twin::consistency(first + 1, &leaves));
            for hashes in mutations(&proof.0) {
                assert!(ConsistencyProof(hashes).verify(&old, &head).is_err());
            }
            assert!(proof.verify(&TreeHead { root: flipped(old.root), ..old }, &head).is_err());
            assert!(proof.verify(&TreeHead { size: old.size.next(), ..old }, &head).is_err());
            assert_eq!(proof.verify(&old, &wrong_head), Err(ProofError::WrongRoot));
        }
    }
}

#[test]
fn the_empty_tree_has_one_root_and_precedes_every_tree() {
    let (empty, proof) = (twin::head(&[]), ConsistencyProof(Vec::new()));
    let (impostor, later) =
        (TreeHead { root: Hash::default(), ..empty }, twin::head(&[Hash([1; 32])]));
    assert_eq!(proof.verify(&empty, &empty), Ok(()));
    assert_eq!(proof.verify(&empty, &later), Ok(()));
    assert_eq!(proof.verify(&impostor, &later), Err(ProofError::WrongRoot));
    assert_eq!(proof.verify(&empty, &impostor), Err(ProofError::WrongRoot));
    assert_eq!(proof.verify(&later, &empty), Err(ProofError::OutOfRange { size: empty.size }));
}

#[test]
fn extreme_claims_are_refused_without_a_panic() {
    let rng = &mut StdRng::seed_from_u64(5);
    let edges =
        [0, 1, 2, 3, (1 << 63) - 1, 1 << 63, (1 << 63) + 1, u64::MAX - 1, u64::MAX].map(LogIndex);
    let hashes = random_leaves(rng, 130);
    for _ in 0..20_000 {
        let [old, new] = [(); 2]
            .map(|()| TreeHead { size: *edges.choose(rng).unwrap(), root: Hash(rng.r#gen()) });
        let len = *[0, 1, 2, 62, 63, 64, 65, 66, 125, 126, 127].choose(rng).unwrap();
        let (proof, run) = (hashes[..len].to_vec(), &hashes[..rng.gen_range(0..4)]);
        assert!(InclusionProof(proof.clone()).verify(old.size, &hashes[0], &new).is_err());
        assert!(ConsistencyProof(proof.clone()).verify(&old, &new).is_err());
        let proof = RangeProof(proof);
        let refusal = proof.verify(old.size, run, &new).unwrap_err();
        assert_eq!(proof.split(old.size, run, new.size).is_ok(), refusal == ProofError::WrongRoot);
    }
}

#[test]
fn a_reader_proves_nothing_outside_the_log() {
    let reader = Rig::filled(6, 1 << 20, 1).view();
    let (size, beyond, huge) = (at(7), at(8), LogIndex(u64::MAX));
    let refusals = [
        reader.head_at(beyond).err(),
        reader.inclusion(size, size).err(),
        reader.inclusion(at(0), beyond).err(),
        reader.inclusion(huge, huge).err(),
        reader.range_proof(at(3)..at(3), size).err(),
        reader.range_proof(at(3)..beyond, size).err(),
        reader.consistency(at(5), at(4)).err(),
        reader.consistency(at(0), huge).err(),
        reader.span(size..beyond).err(),
        reader.span(at(2)..at(2)).err(),
    ];
    for refusal in refusals {
        assert!(matches!(refusal, Some(Error::OutOfRange { .. })), "{refusal:?}");
    }
}
