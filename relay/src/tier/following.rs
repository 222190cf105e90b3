//! Taking a feed into the ledger, and keeping evidence of what was false in it. All of it blocks.

use coopmint_engine::{Error, Evidence, FeedReader, FollowError, Follower, Marks, replace_file};

use super::failure::LinkFailure;
use crate::Node;
use crate::link::Message;

impl Node {
    pub(super) fn with_follower<T>(
        &self,
        work: impl FnOnce(&mut Follower) -> T,
    ) -> Result<T, Error> {
        let mut follower = self.relay().ok_or(Error::Stopped)?.follower.lock();
        follower.as_mut().map(work).ok_or(Error::Stopped)
    }

    /// Readies the ledger for a new upstream, or a term. Returns the reader of a new feed.
    pub(super) fn restart_feed(&self) -> Result<(FeedReader, Marks), Error> {
        let relay = self.relay().ok_or(Error::Stopped)?;
        self.with_follower(|follower| {
            follower.straighten().inspect_err(|error| self.fail(error))?;
            let salvage = follower.salvage();
            // The super peers have every tail between them, so relays leave it to them.
            if self.is_member(self.key) {
                relay.forwarding.salvage(salvage);
            }
            Ok((follower.new_feed(), self.ledger.marks()))
        })?
    }

    /// What asks an upstream for the feed that `reader` is to read.
    pub(super) fn subscription(&self, reader: &FeedReader) -> Message {
        match self.ledger.lineage() {
            Some(lineage) => Message::SubscribeTerms(reader.cursor(), lineage.changes.len() as u32),
            None => Message::Subscribe(reader.cursor()),
        }
    }

    /// Checks and stores pieces of the feed.
    pub(super) fn take_feed(
        &self,
        mut reader: FeedReader,
        pieces: &[Vec<u8>],
    ) -> Result<FeedReader, LinkFailure> {
        let followed = self.with_follower(|follower| follower.follow(&mut reader, pieces))?;
        followed.map(|()| reader).map_err(|error| match error {
            FollowError::Local(error) => {
                match &error {
                    Error::Log(error) => self.fail_unless_disk_full(error),
                    Error::Stopped => {}
                    error => self.fail(error),
                }
                LinkFailure::Local(error)
            }
            FollowError::BadFeed(cause) => LinkFailure::Peer(cause),
            FollowError::Misconduct(evidence) => {
                LinkFailure::Misconduct(self.keep_evidence(&evidence))
            }
        })
    }

    /// Acts on `evidence`, and then logs it.
    pub fn convict(&self, evidence: &Evidence) {
        let conviction = self.keep_evidence(evidence);
        tracing::error!("{conviction}");
    }

    /// Saves `evidence`, under a name that the same evidence would get again, and says where.
    pub(super) fn keep_evidence(&self, evidence: &Evidence) -> String {
        let Some(relay) = self.relay() else { return evidence.to_string() };
        let (accused, mut convictions) = (evidence.accused(), relay.convictions.lock());
        let save = || {
            let text = evidence.to_json() + "\n";
            let name =
                format!("{}-{:.12}.json", evidence.kind(), blake3::hash(text.as_bytes()).to_hex());
            let path = relay.evidence_dir.join(name);
            let saved = replace_file(&path, text.as_bytes());
            self.backbone.get().into_iter().for_each(|backbone| backbone.witness(evidence));
            match saved {
                Ok(()) => format!("{evidence}; the evidence is in {}", path.display()),
                Err(error) => format!("{evidence}; cannot write {}: {error}", path.display()),
            }
        };
        convictions
            .entry((accused.signer, accused.epoch, evidence.kind()))
            .or_insert_with(save)
            .clone()
    }
}
