//! Signing and checking for Malachite, with the node's key.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use coopmint_protocol::{ChainId, NodeKey, SigningKey};
use malachite::app::types::core::{SignedMessage, ValidatorProof, VoteExtensionScope};
use malachite_signing::{Error, Signer, VerificationResult, Verifier};
use parking_lot::Mutex;

use super::context::{Cast, Context, Offer};
use super::packet::{Signable, Signature, Vote};

/// Enough for both steps of a round of the usual roster.
const VOTES_REMEMBERED: usize = 256;

#[derive(Clone)]
pub(super) struct Keys {
    key: SigningKey,
    chain: ChainId,
    /// Malachite checks every precommit again when it makes a certificate of them.
    good: Arc<Mutex<VecDeque<(Vote, Signature)>>>,
}

impl Keys {
    pub(super) fn new(key: SigningKey, chain: ChainId) -> Keys {
        Keys { key, chain, good: Arc::default() }
    }

    fn remember(&self, vote: &Vote, signature: Signature) {
        let mut good = self.good.lock();
        good.truncate(VOTES_REMEMBERED);
        good.push_front((vote.clone(), signature));
    }
}

fn unused() -> Error {
    Error::from_source("Coopmint uses neither vote extensions nor libp2p identities")
}

#[async_trait]
impl Signer<Context> for Keys {
    async fn sign_vote(&self, cast: Cast) -> Result<SignedMessage<Context, Cast>, Error> {
        let signature = cast.vote.sign(&self.key, self.chain);
        self.remember(&cast.vote, signature);
        Ok(SignedMessage::new(cast, signature))
    }

    async fn sign_proposal(&self, offer: Offer) -> Result<SignedMessage<Context, Offer>, Error> {
        let signature = offer.proposal.sign(&self.key, self.chain);
        Ok(SignedMessage::new(offer, signature))
    }

    async fn sign_vote_extension(
        &self,
        _: VoteExtensionScope<Context>,
        (): (),
    ) -> Result<SignedMessage<Context, ()>, Error> {
        Err(unused())
    }

    async fn sign_validator_proof(
        &self,
        _: Vec<u8>,
        _: Vec<u8>,
    ) -> Result<ValidatorProof<Context>, Error> {
        Err(unused())
    }
}

#[async_trait]
impl Verifier<Context> for Keys {
    async fn verify_signed_vote(
        &self,
        cast: &Cast,
        signature: &Signature,
        key: &NodeKey,
    ) -> Result<VerificationResult, Error> {
        let is_it = |(vote, known): &(Vote, Signature)| known == signature && *vote == cast.vote;
        let is_known = self.good.lock().iter().any(is_it);
        let valid = *key == cast.vote.voter
            && (is_known || cast.vote.is_signed(*key, self.chain, signature));
        if valid && !is_known {
            self.remember(&cast.vote, *signature);
        }
        Ok(VerificationResult::from_bool(valid))
    }

    async fn verify_signed_proposal(
        &self,
        offer: &Offer,
        signature: &Signature,
        key: &NodeKey,
    ) -> Result<VerificationResult, Error> {
        Ok(VerificationResult::from_bool(offer.proposal.is_signed(*key, self.chain, signature)))
    }

    async fn verify_signed_vote_extension(
        &self,
        _: &VoteExtensionScope<Context>,
        (): &(),
        _: &Signature,
        _: &NodeKey,
    ) -> Result<VerificationResult, Error> {
        Err(unused())
    }

    async fn verify_validator_proof(
        &self,
        _: &ValidatorProof<Context>,
    ) -> Result<VerificationResult, Error> {
        Err(unused())
    }
}
