//! Ledgers that a dishonest mint wrote and signed. Replay believes none of it.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, Transaction, TxMerkleNode, TxOut, Txid};
use coopmint_engine::{AuxChain, Error, Fault, Seal};
use coopmint_log::{Batch, Writer};
use coopmint_protocol::{
    Chain, Checkpoint, Entry, Epoch, Event, Height, LogIndex, Reason, SigningKey, Timestamp,
};

use crate::cases::cases;
use crate::rig::Site;
use crate::toy::{self, Coin};

/// Later than anything that the honest mint wrote.
const LATER: Timestamp = Timestamp::from_seconds(1_800_000_000);

type Record = (Entry, Vec<u8>);

fn record(event: Event, body: Vec<u8>) -> Record {
    (Entry { epoch: Epoch(0), time: LATER, event }, body)
}

/// An entry that accepts `bytes`, and describes them truly if each input spends `spent`.
fn acceptance(bytes: &[u8], spent: &TxOut, height: Height) -> Record {
    let describe = |tx: Transaction| {
        let paid =
            tx.output.iter().map(|output| output.value.to_sat()).fold(0, u64::saturating_add);
        let fee = (spent.value.to_sat() * tx.input.len() as u64).saturating_sub(paid);
        let sigops = tx.total_sigop_cost(|_| Some(spent.clone())) as u16;
        (tx.compute_txid(), Amount::from_sat(fee), tx.weight().to_wu() as u32, sigops)
    };
    let (txid, fee, weight, sigops) =
        deserialize(bytes).map_or((Txid::all_zeros(), Amount::ZERO, 0, 0), describe);
    record(Event::Accepted { txid, height, fee, weight, sigops }, bytes.to_vec())
}

fn payment(coin: Coin, outputs: usize, height: Height) -> Record {
    let spent = TxOut { value: coin.value, script_pubkey: toy::address().script_pubkey() };
    acceptance(&serialize(&toy::spend(&[coin], outputs)), &spent, height)
}

fn sealing(seal: &Seal, height: Height) -> Record {
    let event = Event::Seal { hash: seal.header.block_hash(), height };
    record(event, serialize(&(&seal.header, &seal.coinbase)))
}

/// A copy of `site` with `records` added, and the index of the first of them.
fn forge(site: &Site, records: &[Record], signer: Option<&SigningKey>) -> (Site, LogIndex) {
    let copy = site.copy();
    let mut log = Writer::open(&copy.path().join("ledger"), copy.storage.log.clone()).unwrap();
    let first = log.head().size;
    let entries = records.iter().map(|(entry, body)| (entry.encode(), &body[..]));
    log.append(&[Batch::new(first, entries)]).unwrap();
    let head = log.sync().unwrap();
    if let Some(key) = signer {
        let checkpoint = Checkpoint::sign(key, Chain::regtest().id(), Epoch(0), head);
        log.annotate(&checkpoint.encode()).unwrap();
    }
    log.close().unwrap();
    (copy, first)
}

/// The entry of `records` that is found at fault, and why.
///
/// An audit of the signed ledger, and a restart on the unsigned one, must find the same.
fn fault(site: &Site, records: &[Record]) -> Option<(u64, Fault)> {
    let (signed, first) = forge(site, records, Some(&site.options.key));
    let found = |error| match error {
        Error::Invalid { index, fault } => (index.0 - first.0, fault),
        other => panic!("{other}"),
    };
    let by_audit = signed.audit().err().map(found);
    assert_eq!(forge(site, records, None).0.open().err().map(found), by_audit);
    by_audit
}

#[test]
fn replay_gives_each_case_its_verdict() {
    let (site, coins) = Site::funded(1);
    let (mint, (funding, cases)) = (site.start(), cases(coins[0]));
    mint.accept(&funding);
    let height = mint.seal().height.plus(1);
    drop(mint);
    for case in cases {
        let found = fault(&site, &[acceptance(&case.bytes, &case.spent, height)]);
        assert_eq!(found, case.verdict.err().map(|reason| (0, reason.into())), "{}", case.name);
    }
}

#[test]
fn a_coin_that_two_entries_spend_is_caught_even_under_the_nodes_own_signature() {
    let (site, coins) = Site::funded(1);
    let records = [1, 2].map(|outputs| payment(coins[0], outputs, Height(102)));
    assert_eq!(fault(&site, &records), Some((1, Reason::MissingOrSpent.into())));
    let restarted = forge(&site, &records, Some(&site.options.key)).0.open();
    assert!(matches!(restarted, Err(Error::Invalid { .. })));
}

/// Two payments for block 102, and the seal that an honest mint gives them.
fn honest_block() -> (Site, [Record; 2], bitcoin::Block) {
    let (site, coins) = Site::funded(2);
    let twin = site.copy();
    let mint = twin.start();
    mint.accept(&[toy::pay(coins[0]), toy::pay(coins[1])]);
    let block = mint.read_block(&mint.seal());
    (site, [0, 1].map(|at| payment(coins[at], 1, Height(102))), block)
}

fn seal_of(block: &bitcoin::Block) -> Record {
    let (header, coinbase) = (block.header, block.txdata[0].clone());
    sealing(&Seal { header, coinbase, auxiliary: Default::default() }, Height(102))
}

#[test]
fn a_block_whose_last_transaction_is_repeated_is_refused_though_its_root_fits() {
    let (site, [first, last], mut block) = honest_block();
    assert_eq!(fault(&site, &[first.clone(), last.clone(), seal_of(&block)]), None);
    block.txdata.push(block.txdata[2].clone());
    assert!(block.check_merkle_root());
    let found = fault(&site, &[first, last.clone(), last, seal_of(&block)]);
    assert_eq!(found, Some((2, Reason::MissingOrSpent.into())));
}

#[test]
fn a_seal_that_differs_from_the_honest_one_is_refused() {
    let (site, [first, last], honest) = honest_block();
    let changes: [fn(&mut bitcoin::Block); 6] = [
        |block| block.txdata[0].output[0].value += Amount::ONE_SAT,
        |block| block.txdata[0].output.truncate(1),
        |block| block.txdata.swap(1, 2),
        |block| block.header.prev_blockhash = block.block_hash(),
        |block| block.header.time = LATER.seconds() + 1,
        |block| block.header.time -= 601,
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let mut block = honest.clone();
        change(&mut block);
        block.header.merkle_root = block.compute_merkle_root().unwrap_or(TxMerkleNode::all_zeros());
        block.header.nonce = 0;
        while block.header.validate_pow(block.header.target()).is_err() {
            block.header.nonce += 1;
        }
        let found = fault(&site, &[first.clone(), last.clone(), seal_of(&block)]);
        assert_eq!(found, Some((2, Fault::Seal(Height(102)))), "change {number}");
    }
}

#[test]
fn a_seal_must_list_the_auxiliary_blocks_that_its_coinbase_commits_to() {
    let (site, _) = Site::funded(1);
    let twin = site.copy();
    let mint = twin.start();
    mint.offer_aux_block(AuxChain::new(1).unwrap(), Hash::hash(b"auxiliary")).unwrap();
    let (entry, body) = mint.entry(mint.seal().seal.unwrap()).unwrap();
    let honest = body.unwrap();
    let fault = |body| fault(&site, &[record(entry.event, body)]);
    assert_eq!(fault(honest.clone()), None);

    let (unlisted, list) = honest.split_at(honest.len() - 35);
    let other_hash = [unlisted, &list[..3], &[7; 32]].concat();
    let one_more = [&honest[..], &[2, 0], &[7; 32]].concat();
    for body in [unlisted.to_vec(), other_hash, one_more, [&honest[..], &[0]].concat()] {
        assert_eq!(fault(body), Some((0, Fault::Seal(Height(102)))));
    }
}

#[test]
fn an_entry_that_misstates_its_fee_block_time_or_epoch_is_refused() {
    let (site, coins) = Site::funded(1);
    let changed = |change: fn(&mut Entry)| {
        let mut record = payment(coins[0], 1, Height(102));
        change(&mut record.0);
        record
    };
    let overpaid = changed(|entry| {
        if let Event::Accepted { fee, .. } = &mut entry.event {
            *fee += Amount::ONE_SAT;
        }
    });
    for (record, words) in [
        (overpaid, "misstates"),
        (payment(coins[0], 1, Height(101)), "closed"),
        (payment(coins[0], 1, Height(108)), "busy"),
        (changed(|entry| entry.time = Timestamp(0)), "backwards"),
        (changed(|entry| entry.epoch = Epoch(1)), "another epoch"),
    ] {
        let (_, fault) = fault(&site, &[record]).expect(words);
        assert!(fault.to_string().contains(words), "{fault}");
    }
}

#[test]
fn another_key_can_neither_sign_nor_take_over() {
    let (mut site, coins) = Site::funded(1);
    let thief = SigningKey::generate();
    let (forged, _) = forge(&site, &[payment(coins[0], 1, Height(102))], Some(&thief));
    assert!(matches!(forged.audit(), Err(Error::Checkpoint { .. })));
    assert!(matches!(forged.open(), Err(Error::Checkpoint { .. })));

    let mut takeover =
        record(Event::EpochStart { mint: thief.public() }, Chain::regtest().id().0.0.to_vec());
    takeover.0.epoch = Epoch(1);
    assert!(fault(&site, &[takeover]).unwrap().1.to_string().contains("no right"));
    site.options.key = thief;
    assert!(matches!(site.open(), Err(Error::NotMint(_))));
}
