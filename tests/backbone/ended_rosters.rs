//! A receipt by a roster that has ended: good for whoever saved it, and for nobody who is handed it.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, Txid};
use coopmint_log::{RangeProof, TreeHead, body_hash, leaf_hash};
use coopmint_protocol::certificate::{Certificate, Decision, PRECOMMIT, Term, ballot};
use coopmint_protocol::frame::{Backing, Frame, MAX_PAYLOAD_LEN, PREFIX_LEN, Welcome};
use coopmint_protocol::{
    BackboneRules, Chain, Checkpoint, Client, ClientError, Entry, Epoch, Event, Founder, Height,
    Level, LogIndex, Member, Receipt, ReceiptError, ReceiptRun, SigningKey, Timestamp, Trust,
};
use serde_json::json;

use crate::rig::coopmint;

const PAYMENT: &[u8] = b"a payment";
/// The decision that ends the first roster.
const END: u64 = 2;

/// A chain of two rosters, each of one key, whose ledger is one payment.
struct Past {
    chain: Chain,
    keys: [SigningKey; 2],
}

impl Past {
    fn new() -> Past {
        let (keys, mut rules) =
            ([(); 2].map(|()| SigningKey::generate()), Chain::regtest().rules().clone());
        rules.backbone = Some(BackboneRules::default());
        rules.founders = vec![Founder { key: keys[0].public(), stake: 100 }];
        Past { chain: Chain::new(rules).unwrap(), keys }
    }

    /// The payment under decision `number`, which says that it is in block `height`. It is in block 1.
    fn run(&self, number: u64, height: u32) -> ReceiptRun {
        let (epoch, time, mint) = (Epoch(0), Timestamp(1), self.keys[0].public());
        let (txid, height) = (Txid::hash(PAYMENT), Height(height));
        let event = Event::Accepted { txid, height, fee: Amount::ZERO, weight: 400, sigops: 1 };
        let (entry, hash) = (Entry { epoch, time, event }, body_hash(PAYMENT));
        let head = TreeHead { size: LogIndex(1), root: leaf_hash(&entry.encode(), &hash) };
        let checkpoint = Checkpoint::sign(&self.keys[0], self.chain.id(), epoch, head);
        let heir = vec![Member { key: self.keys[1].public(), stake: 100 }];
        let decision = Decision {
            number,
            roster: (number > END).into(),
            checkpoint: Some(checkpoint),
            term: Term { epoch, mint, deputy: mint, run: 1, opened_by: 1, since: time },
            next_roster: (number == END).then(|| heir.try_into().unwrap()),
        };
        let said = ballot(self.chain.id(), number, 0, Some(decision.id()));
        let votes = vec![(0, self.keys[decision.roster as usize].sign(PRECOMMIT, &said))];
        let certificate = Certificate { decision, round: 0, votes }.encode();
        let (entries, proof) = (vec![(entry, hash)], RangeProof(Vec::new()));
        ReceiptRun {
            level: Level::Final,
            first: LogIndex(0),
            entries,
            proof,
            checkpoint,
            certificate,
        }
    }

    fn receipt(&self, number: u64, height: u32) -> Receipt {
        self.run(number, height).receipts().unwrap().remove(0)
    }

    fn rosters(&self) -> String {
        json!({ "format": 1, "changes": [const_hex::encode(self.run(END, 1).certificate)] })
            .to_string()
    }

    /// A node for one client. It gives `answers` in turn, and the last of them from then on.
    fn node(&self, mut answers: Vec<ReceiptRun>) -> SocketAddr {
        let (key, mut out) = (self.keys[0].public(), Vec::new());
        let backing = Backing { founders: self.chain.founding_roster().unwrap(), changes: 1 };
        backing.encode(Welcome { chain_id: self.chain.id(), node: key, mint: key }, &mut out);
        Frame::RosterChange(&self.run(END, 1).certificate).encode(&mut out);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || -> std::io::Result<()> {
            let mut stream = listener.accept()?.0;
            stream.set_read_timeout(Some(Duration::from_secs(60)))?;
            loop {
                let mut frame = vec![0; PREFIX_LEN];
                stream.read_exact(&mut frame)?;
                frame.resize(Frame::measure(&frame, MAX_PAYLOAD_LEN).unwrap().unwrap(), 0);
                stream.read_exact(&mut frame[PREFIX_LEN..])?;
                if let Ok(Frame::Submit(_)) = Frame::decode(&frame) {
                    let run =
                        if answers.len() > 1 { answers.remove(0) } else { answers[0].clone() };
                    Frame::Receipts(run.into()).encode(&mut out);
                }
                stream.write_all(&std::mem::take(&mut out))?;
            }
        });
        address
    }
}

#[test]
fn only_the_decision_that_ended_a_roster_stays_current() {
    let past = Past::new();
    let mut trust = Trust::founders(&past.chain).unwrap();
    assert_eq!(past.receipt(1, 1).check_current(&trust), Ok(()));
    trust.follow_rosters(&past.rosters()).unwrap();
    for (number, height, is_current) in [
        (1, 1, false),
        (1, 1_000_000, false),
        (END, 1_000_000, false),
        (END, 1, true),
        (3, 1, true),
    ] {
        let receipt = past.receipt(number, height);
        let verdict = is_current.then_some(()).ok_or(ReceiptError::Superseded);
        assert_eq!((receipt.check(&trust), receipt.is_superseded(&trust)), (Ok(()), !is_current));
        assert_eq!(receipt.check_current(&trust), verdict);
        assert_eq!(past.run(number, height).check_current(&trust), verdict);
    }
}

#[test]
fn a_client_does_not_believe_a_roster_that_has_ended() {
    let past = Past::new();
    let node = past.node(vec![past.run(1, 1_000_000)]);
    let answer = Client::connect(node, Trust::founders(&past.chain)).unwrap().submit(PAYMENT);
    assert!(matches!(answer, Err(ClientError::Receipt(ReceiptError::Superseded))), "{answer:?}");
}

#[test]
fn nor_does_send() {
    let past = Past::new();
    let node = past.node(vec![past.run(1, 1_000_000)]).to_string();
    let refusal = coopmint(["send", "--node", &node, &const_hex::encode(PAYMENT)]).unwrap_err();
    assert!(refusal.contains("a roster that has ended"), "{refusal}");
}

#[test]
fn a_client_asks_again_for_what_a_node_has_answered_just_before_a_change() {
    let past = Past::new();
    let node = past.node([1, 3, 1, 1, END, 4].map(|number| past.run(number, 1)).into());
    let receipts = Client::connect(node, None).unwrap().submit_all(&[PAYMENT; 3]).unwrap();
    let certificates: Vec<_> =
        receipts.iter().map(|it| Certificate::decode(&it.certificate)).collect();
    let numbers: Vec<_> = certificates.into_iter().map(|it| it.unwrap().decision.number).collect();
    assert_eq!(numbers, [4, 3, END]);
}

#[test]
fn verify_passes_a_saved_receipt_unless_it_must_be_current() {
    let (past, dir) = (Past::new(), tempfile::tempdir().unwrap());
    let save = |name: &str, text: String| {
        fs::write(dir.path().join(name), text).unwrap();
        dir.path().join(name).to_str().unwrap().to_owned()
    };
    let (chain, rosters) =
        (save("chain.toml", past.chain.to_toml()), save("rosters.json", past.rosters()));
    let verify = |number, flags: &[&str]| {
        let receipt = save("receipt.json", past.receipt(number, 1).to_json());
        coopmint([&["verify", &receipt, "--chain", &chain], flags].concat())
    };
    assert!(verify(1, &["--rosters", &rosters]).unwrap().contains("valid and final"));
    let current = ["--current", "--rosters", &rosters];
    assert!(verify(1, &current).unwrap_err().contains("a roster that has ended"));
    assert!(verify(1, &["--current"]).unwrap_err().contains("needs the chain's roster changes"));
    assert!(
        [END, 3].iter().all(|&number| !verify(number, &current).unwrap().contains("has ended"))
    );
}
