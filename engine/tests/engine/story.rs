//! A backbone's history, written by hand with every key, and feeds made of any parts of it.

use std::sync::Arc;

use bitcoin::Wtxid;
use bitcoin::hashes::Hash as _;
use coopmint_engine::{Feed, FollowError, Follower, Options, audit};
use coopmint_log::{Batch, TreeHead, Writer};
use coopmint_protocol::certificate::{Certificate, Decision, PRECOMMIT, Term, ballot};
use coopmint_protocol::wire::{put_blob, put_len};
use coopmint_protocol::{
    BackboneRules, Chain, Checkpoint, Entry, Epoch, Event, Founder, Hash, LogIndex, Member, Reason,
    SigningKey, Timestamp,
};
use coopmint_sigverify::{Backend, Verifier};
use tempfile::TempDir;

const TIME: Timestamp = Timestamp::from_seconds(1_790_000_000);
/// The one founder of the four that signs anything false.
pub(crate) const LIAR: usize = 3;
/// A key that is no founder.
pub(crate) const NEWCOMER: usize = 4;

pub(crate) struct Story {
    pub(crate) chain: Chain,
    pub(crate) keys: Vec<SigningKey>,
    pub(crate) log: Writer,
    /// By their numbers, from 1.
    pub(crate) certificates: Vec<Certificate>,
    /// Each entry with its body, and the place of its mint.
    entries: Vec<(Entry, Vec<u8>, usize)>,
    term: Option<Term>,
    /// The number of the roster in office, and the places of its members.
    roster: (u32, Vec<usize>),
    /// What sets its entries apart from a fork's.
    salt: u64,
    dir: TempDir,
}

fn rejection(epoch: Epoch, salt: [u64; 2]) -> Entry {
    let hash = Wtxid::hash(salt.map(u64::to_le_bytes).as_flattened());
    Entry { epoch, time: TIME, event: Event::Rejected { hash, reason: Reason::Malformed } }
}

fn entry_item(entry: &Entry, body: &[u8]) -> Vec<u8> {
    let mut item = [&[1], &entry.encode()[..]].concat();
    put_blob(&mut item, body);
    item
}

pub(crate) fn checkpoint_item(checkpoint: Checkpoint) -> Vec<u8> {
    [vec![2], checkpoint.encode()].concat()
}

impl Story {
    /// The first term of four founders, under the one at `mint`. It has one entry.
    pub(crate) fn new(mint: usize) -> Story {
        let keys = [(); 5].map(|()| SigningKey::generate());
        let mut rules = Chain::regtest().rules().clone();
        rules.backbone = Some(BackboneRules::default());
        rules.founders =
            keys[..4].iter().map(|key| Founder { key: key.public(), stake: 100 }).collect();
        let mut story = Story::empty(Chain::new(rules).unwrap(), keys.into());
        story.move_mint(mint);
        story
    }

    fn empty(chain: Chain, keys: Vec<SigningKey>) -> Story {
        let dir = tempfile::tempdir().unwrap();
        let options = coopmint_log::Options { segment_bytes: 1 << 20, ..Default::default() };
        let log = Writer::open(&dir.path().join("story"), options).unwrap();
        let (certificates, entries, roster) = (Vec::new(), Vec::new(), (0, vec![0, 1, 2, 3]));
        Story { chain, keys, log, certificates, entries, term: None, roster, salt: 0, dir }
    }

    /// The same so far, and then `count` entries by the same mint that this one will never have.
    pub(crate) fn fork(&self, count: u64) -> Story {
        let mut fork = Story::empty(self.chain.clone(), self.keys.clone());
        fork.append(self.entries.clone());
        (fork.term, fork.roster) = (self.term, self.roster.clone());
        (fork.certificates, fork.salt) = (self.certificates.clone(), self.salt + 1);
        fork.write(count);
        fork
    }

    pub(crate) fn size(&self) -> u64 {
        self.entries.len() as u64
    }

    fn append(&mut self, entries: Vec<(Entry, Vec<u8>, usize)>) {
        let records = entries.iter().map(|(entry, body, _)| (entry.encode(), &body[..]));
        self.log.append(&[Batch::new(LogIndex(self.size()), records)]).unwrap();
        self.log.sync().unwrap();
        self.entries.extend(entries);
    }

    /// Has the mint add `count` entries.
    pub(crate) fn write(&mut self, count: u64) {
        let (Entry { epoch, .. }, _, mint) = self.entries[self.entries.len() - 1];
        let entry = |at| (rejection(epoch, [self.salt, self.size() + at]), Vec::new(), mint);
        self.append((0..count).map(entry).collect());
    }

    /// Makes all final, and returns the decision's number.
    pub(crate) fn decide(&mut self) -> usize {
        self.certify(None, |_| {})
    }

    /// Certifies a checkpoint of all that names the mint, but lacks its signature.
    pub(crate) fn decide_unsigned(&mut self) {
        self.certify(None, |checkpoint| checkpoint.signature = [1; 64]);
    }

    /// Makes all final, and seats the keys at `places`.
    pub(crate) fn seat(&mut self, places: &[usize]) -> usize {
        let number = self.certify(Some(places), |_| {});
        self.roster = (self.roster.0 + 1, places.into());
        number
    }

    /// Makes all final, and has the key at `place` write the first entry of its term.
    pub(crate) fn move_mint(&mut self, place: usize) {
        let (mint, opened_by) = (self.keys[place].public(), self.certificates.len() as u64 + 1);
        let epoch = Epoch(self.term.map_or(0, |term| term.epoch.0 + 1));
        self.term = Some(Term { epoch, mint, deputy: mint, run: 1, opened_by, since: TIME });
        let number = self.decide();
        let body = [&self.chain.id().0.0[..], &self.certificates[number - 1].encode()].concat();
        let entry = Entry { epoch, time: TIME, event: Event::EpochStart { mint } };
        self.append(vec![(entry, body, place)]);
    }

    /// From now on the keys at `places` cast the votes, whoever has the seats.
    pub(crate) fn usurp(&mut self, places: &[usize]) {
        self.roster.1 = places.into();
    }

    fn certify(&mut self, next: Option<&[usize]>, alter: fn(&mut Checkpoint)) -> usize {
        let number = self.certificates.len() as u64 + 1;
        let mut checkpoint = (self.size() > 0).then(|| self.checkpoint(self.size()));
        checkpoint.iter_mut().for_each(alter);
        let member = |&place: &usize| Member { key: self.keys[place].public(), stake: 100 };
        let next_roster =
            next.map(|all| all.iter().map(member).collect::<Vec<_>>().try_into().unwrap());
        let (roster, term) = (self.roster.0, self.term.unwrap());
        let decision = Decision { number, roster, checkpoint, term, next_roster };
        let said = ballot(self.chain.id(), number, 0, Some(decision.id()));
        let votes = self.roster.1.iter().map(|&place| self.keys[place].sign(PRECOMMIT, &said));
        self.certificates.push(Certificate {
            decision,
            round: 0,
            votes: (0..).zip(votes).collect(),
        });
        self.certificates.len()
    }

    pub(crate) fn head(&self, size: u64) -> TreeHead {
        self.log.reader().head_at(LogIndex(size)).unwrap()
    }

    /// The mint's checkpoint at `size`.
    pub(crate) fn checkpoint(&self, size: u64) -> Checkpoint {
        self.checkpoint_by(self.entries[size as usize - 1].2, size)
    }

    pub(crate) fn checkpoint_by(&self, signer: usize, size: u64) -> Checkpoint {
        let epoch = self.entries[size as usize - 1].0.epoch;
        Checkpoint::sign(&self.keys[signer], self.chain.id(), epoch, self.head(size))
    }

    pub(crate) fn entries(&self, from: u64, to: u64) -> Vec<u8> {
        let entries = &self.entries[from as usize..to as usize];
        entries.iter().flat_map(|(entry, body, _)| entry_item(entry, body)).collect()
    }

    /// Entries, and the mint's checkpoint at their end.
    pub(crate) fn group(&self, from: u64, to: u64) -> Vec<u8> {
        [self.entries(from, to), checkpoint_item(self.checkpoint(to))].concat()
    }

    pub(crate) fn certificate(&self, number: usize) -> Vec<u8> {
        let mut item = vec![3];
        put_blob(&mut item, &self.certificates[number - 1].encode());
        item
    }

    /// The proof that `size` entries lead to `goal` entries.
    pub(crate) fn prefix(&self, size: u64, goal: u64) -> Vec<u8> {
        let proof = self.log.reader().consistency(LogIndex(size), LogIndex(goal)).unwrap();
        let mut item = [&[4][..], &size.to_le_bytes()].concat();
        put_len(&mut item, proof.0.len());
        item.extend(proof.0.iter().flat_map(|node| node.0));
        item
    }

    /// A made-up entry at `index`, under a checkpoint of the liar, who need never have been mint.
    pub(crate) fn junk(&self, index: u64) -> Vec<u8> {
        let head = TreeHead { size: LogIndex(index + 1), root: Hash([9; 32]) };
        let signed = Checkpoint::sign(&self.keys[LIAR], self.chain.id(), Epoch(0), head);
        [entry_item(&rejection(Epoch(0), [u64::MAX; 2]), &[]), checkpoint_item(signed)].concat()
    }

    pub(crate) fn options(&self, name: &str) -> Options {
        let verifier = Verifier::new(Backend::Libsecp).unwrap();
        let mut options = Options::new(self.dir.path().join(name), verifier);
        options.log.segment_bytes = 1 << 20;
        options
    }

    /// Opens the node of this name.
    pub(crate) fn node(&self, name: &str) -> Follower {
        Follower::open(self.chain.clone(), self.options(name), None, &|_, _, _| {}).unwrap()
    }

    /// A node that has all of it, with a checkpoint every `stride` entries and at each term's end.
    pub(crate) fn honest_peer(&self, stride: u64) -> Follower {
        let mut items: Vec<_> =
            (1..=self.certificates.len()).map(|it| self.certificate(it)).collect();
        for size in 1..=self.size() {
            let next = self.entries.get(size as usize);
            let ends = next.is_none_or(|next| matches!(next.0.event, Event::EpochStart { .. }));
            items.push(self.entries(size - 1, size));
            items.extend(
                (ends || size % stride == 0).then(|| checkpoint_item(self.checkpoint(size))),
            );
        }
        let mut peer = self.node("honest");
        feed(&mut peer, &items).unwrap();
        assert_eq!(peer.ledger().size().0, self.size());
        peer
    }

    /// Requires that a node reopens, catches up from `peer`, feeds another, and verifies.
    pub(crate) fn assert_recovers(&self, (node, name): (Follower, &str), peer: &Follower) {
        node.close().unwrap();
        let (mut node, mut next) = (self.node(name), self.node(&format!("after-{name}")));
        catch_up(&mut node, peer, 300);
        catch_up(&mut next, &node, 1 << 16);
        node.close().unwrap();
        let found = audit(&self.options(name), &self.chain, &|_, _, _| {}).unwrap();
        assert_eq!((found.head, found.final_size.0), (self.head(self.size()), self.size()));
    }
}

/// One link's whole feed.
pub(crate) fn feed(node: &mut Follower, items: &[Vec<u8>]) -> Result<(), FollowError> {
    let mut reader = node.new_feed();
    node.follow(&mut reader, items)
}

/// Follows `peer` in pieces of `len` bytes until the two are level. Returns the links that it took.
pub(crate) fn catch_up(node: &mut Follower, peer: &Follower, len: usize) -> usize {
    let (ours, theirs) = (Arc::clone(node.ledger()), peer.ledger());
    for links in 1..=4 {
        let mut reader = node.new_feed();
        let mut feed = Feed::new(theirs, reader.cursor(), ours.lineage().unwrap().changes.len());
        loop {
            let piece = feed.piece(theirs, len).unwrap();
            match node.follow(&mut reader, &[&piece]) {
                Ok(()) if !piece.is_empty() => {}
                Ok(()) | Err(FollowError::BadFeed(_)) => break,
                Err(error) => {
                    let liar = ours.chain().rules().founders[LIAR].key;
                    let is_just = matches!(&error, FollowError::Misconduct(it) if it.accused().signer == liar);
                    assert!(is_just, "{error}");
                    break;
                }
            }
        }
        if ours.size() == theirs.size() {
            return links;
        }
    }
    panic!("it is stuck at {:?}", ours.marks());
}
