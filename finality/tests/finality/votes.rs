//! What a signature on a vote or a proposal stands for.

use coopmint_finality::message::{Proposal, Signable, Vote};
use coopmint_protocol::Hash;

use crate::{decision, keys};

#[test]
fn a_vote_for_nothing_cannot_be_passed_off_as_one_for_the_zero_hash() {
    let voter = keys(0);
    let nil = Vote { precommit: true, number: 2, round: 0, value: None, voter: voter.public };
    let zero = Vote { value: Some(Hash::default()), ..nil };
    assert_eq!(nil.message(voter.chain), zero.message(voter.chain), "the two sign the same bytes");
    assert!(nil.is_signed(&keys(1), &nil.sign(&voter)));
    assert!(!zero.is_signed(&keys(1), &nil.sign(&voter)));
}

#[test]
fn a_signature_covers_every_field() {
    let (signer, other) = (keys(0), keys(1));
    let (value, voter) = (Some(Hash([1; 32])), signer.public);
    let vote = Vote { precommit: true, number: 2, round: 0, value, voter };
    let signature = vote.sign(&signer);
    assert!(vote.is_signed(&other, &signature));
    for changed in [
        Vote { precommit: false, ..vote },
        Vote { number: 3, ..vote },
        Vote { round: 1, ..vote },
        Vote { value: None, ..vote },
        Vote { voter: other.public, ..vote },
    ] {
        assert!(!changed.is_signed(&other, &signature), "{changed:?}");
    }

    let proposal =
        || Proposal { round: 2, valid_round: None, value: decision(2, 5).into(), proposer: voter };
    let signature = proposal().sign(&signer);
    assert!(proposal().is_signed(&other, &signature));
    for changed in [
        Proposal { round: 1, ..proposal() },
        Proposal { valid_round: Some(0), ..proposal() },
        Proposal { value: decision(2, 6).into(), ..proposal() },
        Proposal { proposer: other.public, ..proposal() },
    ] {
        assert!(!changed.is_signed(&other, &signature), "{changed:?}");
    }
}
