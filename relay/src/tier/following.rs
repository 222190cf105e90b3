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

    /// Acts on `evidence`, and then logs it, unless it adds nothing to what is known.
    pub fn convict(&self, evidence: &Evidence) {
        if let (conviction, true) = self.file_evidence(evidence) {
            tracing::error!("{conviction}");
        }
    }

    /// Acts on `evidence`, and says where proof of that kind is saved.
    pub(super) fn keep_evidence(&self, evidence: &Evidence) -> String {
        self.file_evidence(evidence).0
    }

    /// Also says whether it has written the file. There is one for each key and kind of charge.
    fn file_evidence(&self, evidence: &Evidence) -> (String, bool) {
        let Some(relay) = self.relay() else { return (evidence.to_string(), true) };
        let (key, kind) = (evidence.accused().signer, evidence.kind());
        let mut convictions = relay.convictions.lock();
        let is_news = self.backbone.get().is_some_and(|backbone| backbone.witness(evidence));
        if let Some(known) = convictions.get(&(key, kind)).filter(|_| !is_news) {
            return (known.clone(), false);
        }
        let path = relay.evidence_dir.join(format!("{kind}-{:.12}.json", key.to_string()));
        let conviction = match replace_file(&path, (evidence.to_json() + "\n").as_bytes()) {
            Ok(()) => format!("{evidence}; the evidence is in {}", path.display()),
            Err(error) => format!("{evidence}; cannot write {}: {error}", path.display()),
        };
        convictions.insert((key, kind), conviction.clone());
        (conviction, true)
    }
}
