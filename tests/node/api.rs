//! The read-only HTTP API. Every proof that it serves is checked.

use bitcoin::block::Header;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hashes::Hash as _;
use bitcoin::{Transaction, TxMerkleNode};
use coopmint_devnet::NodeProcess;
use coopmint_log::{ConsistencyProof, Frontier, InclusionProof, body_hash, leaf_hash};
use coopmint_protocol::{Checkpoint, Entry, Height, LogIndex, NodeKey, Receipt};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::home::Home;
use crate::toy;
use crate::user::User;

/// A node with six payments in block 102, and a seventh that is not sealed.
fn served(home: &Home) -> (NodeProcess, Vec<Transaction>, Vec<Receipt>) {
    let node = home.start("");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(7).collect();
    let mut receipts = node.accept(&chain[..6]);
    node.seal(1);
    node.client().unwrap().submit(b"a rejection").unwrap();
    receipts.extend(node.accept(&chain[6..]));
    (node, chain, receipts)
}

#[test]
fn the_status_says_where_the_ledger_stands() {
    let home = Home::new();
    let (node, _, receipts) = served(&home);
    let (status, size) = (node.get::<Value>("/api/status"), receipts[6].index.next());
    let expected = json!({
        "role": "mint", "epoch": 0, "height": 102, "tip": node.block(Height(102)).block_hash(),
        "log_size": size, "final_size": size, "unsealed": 1, "accepted": 8, "rejected": 1,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(status[field], *value, "{field}");
    }
    assert_eq!(
        ["key", "mint"].map(|field| node.status::<NodeKey>(field)),
        [receipts[0].checkpoint.signer; 2]
    );
}

#[test]
fn the_pages_of_the_log_hash_to_the_signed_root() {
    let home = Home::new();
    let (node, ..) = served(&home);
    let checkpoint: Checkpoint = node.get("/api/checkpoint");
    node.trust().check(&checkpoint).unwrap();
    let (mut tree, mut next) = (Frontier::default(), 0);
    while next < checkpoint.size.0 {
        let page: Value = node.get(&format!("/api/log?from={next}&limit=25"));
        for listed in page["entries"].as_array().unwrap() {
            let body = const_hex::decode(listed["body"].as_str().unwrap()).unwrap();
            assert_eq!(listed["index"], json!(tree.head().size));
            tree.push(leaf_hash(&Entry::deserialize(listed).unwrap().encode(), &body_hash(&body)));
        }
        assert_eq!(page["next"], checkpoint.size.0.min(next + 25));
        next += 25;
    }
    assert_eq!(tree.head(), checkpoint.head());
    for beyond in [next, u64::MAX] {
        assert_eq!(node.get::<Value>(&format!("/api/log?from={beyond}"))["entries"], json!([]));
    }
}

#[test]
fn an_old_receipt_is_served_again_and_proved_against_the_latest_checkpoint() {
    let home = Home::new();
    let (node, chain, receipts) = served(&home);
    let latest = node.get::<Checkpoint>("/api/checkpoint").head();
    for (payment, receipt) in chain.iter().zip(&receipts) {
        let (index, old) = (receipt.index, receipt.checkpoint.head());
        assert_eq!(
            node.get::<Receipt>(&format!("/api/receipt/{}", payment.compute_txid())),
            *receipt
        );
        assert_eq!(node.get::<Receipt>(&format!("/api/log/{index}")), *receipt);

        let proof =
            |query: String| node.get::<Value>(&format!("/api/proof/{query}"))["proof"].take();
        let inclusion = InclusionProof::deserialize(proof(format!("inclusion?index={index}")));
        let leaf = leaf_hash(&receipt.entry.encode(), &receipt.body_hash);
        inclusion.unwrap().verify(index, &leaf, &latest).unwrap();
        let consistency = proof(format!("consistency?from={}", old.size));
        ConsistencyProof::deserialize(consistency).unwrap().verify(&old, &latest).unwrap();
    }
}

#[test]
fn a_sealed_transaction_is_proved_against_its_blocks_header() {
    #[derive(Deserialize)]
    struct Branch {
        header: String,
        position: usize,
        siblings: Vec<TxMerkleNode>,
    }
    let home = Home::new();
    let (node, ..) = served(&home);
    let block = node.block(Height(102));
    for (position, txid) in block.txdata.iter().map(Transaction::compute_txid).enumerate() {
        let branch: Branch = node.get(&format!("/api/proof/block/{txid}"));
        let climb = |node, (level, sibling): (usize, &TxMerkleNode)| {
            let mut pair = [node, sibling.to_byte_array()];
            pair.rotate_left(position >> level & 1);
            TxMerkleNode::hash(pair.as_flattened()).to_byte_array()
        };
        let root = branch.siblings.iter().enumerate().fold(txid.to_byte_array(), climb);
        assert_eq!((branch.position, root), (position, block.header.merkle_root.to_byte_array()));
        assert_eq!(deserialize_hex::<Header>(&branch.header).unwrap(), block.header);
    }
}

#[test]
fn a_bad_request_gets_400_and_what_does_not_exist_404() {
    let home = Home::new();
    let (node, chain, _) = served(&home);
    let (size, most) = (node.status::<LogIndex>("log_size"), u64::MAX);
    let bad = format!(
        "log?limit=0 log?limit=1001 log?from=-1 log?form=1 log/x receipt/abc block/-1 \
         proof/inclusion proof/inclusion?index={size} proof/inclusion?index=0&size={most} \
         proof/consistency?from={most} proof/consistency?from=2&to=1"
    );
    let (unknown, unsealed) = ("0".repeat(64), chain[6].compute_txid());
    let absent =
        format!("nothing log/{size} log/{most} block/103 receipt/{unknown} proof/block/{unsealed}");
    for (paths, status) in [(bad, 400), (absent, 404)] {
        for path in paths.split(' ') {
            assert_eq!(node.get_error(&format!("/api/{path}")), status, "{path}");
        }
    }
}
