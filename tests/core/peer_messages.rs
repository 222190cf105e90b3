//! Each P2P message, and its answer.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage::{
    Block, FeeFilter, GetBlocks, GetData, GetHeaders, Headers, Inv, MemPool, NotFound, SendHeaders,
    Tx, WtxidRelay,
};
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory};
use bitcoin::{BlockHash, Transaction, Txid, Wtxid};
use serde_json::json;

use crate::peer::Peer;
use crate::site::{Site, pay, pay_fee};

fn block(site: &Site, hash: BlockHash) -> bitcoin::Block {
    deserialize_hex(site.call("getblock", json!([hash, 0])).as_str().unwrap()).unwrap()
}

fn stripped(mut transaction: Transaction) -> Transaction {
    transaction.input.iter_mut().for_each(|input| input.witness.clear());
    transaction
}

#[test]
fn locators_are_answered_from_the_first_known_hash() {
    let site = Site::new();
    let hashes = [(); 5].map(|()| site.seal(1));
    let headers = hashes.map(|hash| block(&site, hash).header);
    let (none, unknown) = (BlockHash::all_zeros(), BlockHash::hash(b"unknown"));
    let answers = Peer::quiet(&site).exchange(&[
        GetHeaders(GetHeadersMessage::new(vec![unknown], none)),
        GetHeaders(GetHeadersMessage::new(vec![unknown, hashes[1], hashes[0]], hashes[3])),
        GetHeaders(GetHeadersMessage::new(vec![hashes[4]], none)),
        GetHeaders(GetHeadersMessage::new(vec![], hashes[2])),
        GetBlocks(GetBlocksMessage::new(vec![hashes[0]], hashes[3])),
    ]);
    let [all, some, nothing, one] =
        [0..5, 2..4, 0..0, 2..3].map(|it| Headers(headers[it].to_vec()));
    let listed = Inv(hashes[1..3].iter().copied().map(Inventory::Block).collect());
    assert_eq!(answers, [all, some, nothing, one, listed]);
}

#[test]
fn blocks_and_transactions_come_with_witnesses_or_without() {
    let site = Site::new();
    let large = site.seal_large();
    for hash in [large, site.seal(1)] {
        let whole = block(&site, hash);
        let txdata = whole.txdata.iter().cloned().map(stripped).collect();
        let bare = bitcoin::Block { header: whole.header, txdata };
        let request = GetData(vec![Inventory::WitnessBlock(hash), Inventory::Block(hash)]);
        assert!(Peer::quiet(&site).exchange(&[request]) == [Block(whole), Block(bare)]);
    }
    let (payment, _) = pay(&site.coins(1)[0]);
    site.send(&payment);
    let txid = payment.compute_txid();
    let unknown = vec![
        Inventory::WitnessBlock(BlockHash::all_zeros()),
        Inventory::Transaction(Txid::all_zeros()),
        Inventory::WTx(Wtxid::all_zeros()),
    ];
    let known = [Inventory::WitnessTransaction(txid), Inventory::Transaction(txid)];
    let answers = Peer::quiet(&site).exchange(&[GetData([&unknown[..], &known].concat())]);
    assert_eq!(answers, [Tx(payment.clone()), Tx(stripped(payment)), NotFound(unknown)]);
}

#[test]
fn each_peer_hears_the_news_as_it_asked_to() {
    let site = Site::new();
    let coins = site.coins(2);
    let (mut old, mut new, mut quiet) = (
        Peer::greet(&site, true, &[]),
        Peer::greet(&site, true, &[WtxidRelay]),
        Peer::quiet(&site),
    );
    assert_eq!(new.exchange(&[SendHeaders, FeeFilter(10_000)]), []);

    let (cheap, dear) = (pay_fee(&coins[0], 200).0, pay_fee(&coins[1], 5000).0);
    let by_txid = [&cheap, &dear].map(|it| Inventory::Transaction(it.compute_txid()));
    for (payment, item) in [&cheap, &dear].into_iter().zip(by_txid) {
        site.send(payment);
        assert_eq!(old.receive(), Inv(vec![item]));
    }
    let by_wtxid = vec![Inventory::WTx(dear.compute_wtxid())];
    assert_eq!(new.receive(), Inv(by_wtxid.clone()));
    assert_eq!(new.exchange(&[Inv(by_wtxid.clone()), GetData(by_wtxid)]), [Tx(dear)]);
    assert_eq!(quiet.exchange(&[MemPool]), [Inv(by_txid.to_vec())]);

    let hash = site.seal(1);
    assert_eq!(new.receive(), Headers(vec![block(&site, hash).header]));
    assert_eq!(
        [old.receive(), quiet.receive()],
        [(); 2].map(|()| Inv(vec![Inventory::Block(hash)]))
    );
    assert_eq!(quiet.exchange(&[MemPool]), []);
}

#[test]
fn an_offered_transaction_is_fetched_unless_it_is_known() {
    let site = Site::new();
    let (payment, _) = pay(&site.coins(1)[0]);
    let (mut peer, txid) = (Peer::quiet(&site), payment.compute_txid());
    let offer = [Inv(vec![Inventory::Transaction(txid)])];
    assert_eq!(peer.exchange(&offer), [GetData(vec![Inventory::WitnessTransaction(txid)])]);
    assert_eq!(peer.exchange(&[Tx(payment.clone())]), []);
    assert!(site.is_unsealed(&payment));
    assert_eq!(peer.exchange(&offer), []);
}

#[test]
fn a_child_is_accepted_whether_it_comes_before_its_parent_or_after() {
    let site = Site::new();
    let families = site.coins(3).into_iter().map(|coin| {
        let (parent, coin) = pay(&coin);
        (parent, pay(&coin).0)
    });
    let (parents, children): (Vec<_>, Vec<_>) = families.unzip();
    let (parent, child) =
        (|at: usize| Tx(parents[at].clone()), |at: usize| Tx(children[at].clone()));
    let mut peer = Peer::quiet(&site);
    peer.exchange(&[parent(0), child(0), child(1), parent(1)]);
    let wanted = Inventory::WitnessTransaction(parents[2].compute_txid());
    assert_eq!(peer.exchange(&[child(2)]), [GetData(vec![wanted])]);
    peer.exchange(&[parent(2)]);
    assert!(children.iter().all(|child| site.is_unsealed(child)));
}
