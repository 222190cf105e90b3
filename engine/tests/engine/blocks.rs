//! Which block a payment goes into, and what a sealed block is.

use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::OP_CHECKMULTISIG;
use bitcoin::{Amount, Transaction, TxMerkleNode, Txid};
use coopmint_engine::{Block, Error, Ledger};
use coopmint_protocol::{Height, LogIndex, Reason};

use crate::rig::{Site, verdict};
use crate::toy::{self, Coin};

/// A stopped mint whose blocks take two [`bulky`] payments, or two [`free`] ones.
fn with_small_blocks(coins: usize) -> (Site, Vec<Coin>) {
    let (mut site, coins) = Site::funded(coins);
    site.options.max_block_weight = Some(20_000);
    (site, coins)
}

fn bulky(coin: &Coin) -> Transaction {
    toy::pay_with_data(*coin, &[0; 2000])
}

/// Pays a satoshi less than 96 virtual bytes need.
fn free(coin: &Coin) -> Transaction {
    let mut transaction = toy::pay(*coin);
    transaction.output[0].value = coin.value - Amount::from_sat(9);
    assert_eq!(transaction.vsize(), 96);
    transaction
}

#[test]
fn free_payments_fill_their_share_of_each_block_and_no_more() {
    let (site, coins) = with_small_blocks(4);
    let mut batch: Vec<_> = coins.iter().map(free).collect();
    batch[3].output[0].value -= Amount::ONE_SAT;
    let mint = site.start();
    let next = Ok(mint.next_height());
    assert_eq!(mint.verdicts(&batch), [next, next, Err(Reason::FreeQuota), next]);
    drop(mint);

    let mint = site.start();
    assert_eq!(mint.judge(&batch[2]), Err(Reason::FreeQuota));
    mint.seal();
    assert_eq!(mint.judge(&batch[2]), Ok(mint.next_height()));
}

#[test]
fn full_blocks_overflow_into_later_ones_which_hold_what_the_receipts_say() {
    let (site, coins) = with_small_blocks(5);
    let (mint, batch) = (site.start(), coins.iter().map(bulky).collect::<Vec<_>>());
    let first = mint.next_height();
    assert_eq!(mint.verdicts(&batch), [0, 0, 1, 1, 2].map(|ahead| Ok(first.plus(ahead))));
    drop(mint);

    let mint = site.start();
    for expected in batch.chunks(2) {
        let block = mint.read_block(&mint.seal());
        assert_eq!(block.txdata[1..], *expected);
        let fees = Amount::from_sat(2020) * expected.len() as u64;
        assert_eq!(block.txdata[0].output[0].value, Amount::from_int_btc(50) + fees);
    }
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn signature_operations_fill_a_block_too() {
    let (site, coins) = Site::funded(5);
    let mint = site.start();
    let costly =
        |&coin| toy::with_fee(toy::pay_with_data(coin, &[OP_CHECKMULTISIG.to_u8(); 200]), 20_000);
    let expected = [0, 0, 0, 0, 1].map(|ahead| Ok(mint.next_height().plus(ahead)));
    assert_eq!(mint.verdicts(&coins.iter().map(costly).collect::<Vec<_>>()), expected);
}

#[test]
fn a_payment_that_no_block_can_hold_is_too_large() {
    let (site, coins) = with_small_blocks(1);
    let huge = toy::pay_with_data(coins[0], &[0; 5000]);
    assert_eq!(site.start().judge(&huge), Err(Reason::TooLarge));
}

#[test]
fn the_sixth_block_of_backlog_is_too_dear_to_fill_until_the_next_seal() {
    let (site, coins) = with_small_blocks(14);
    let mint = site.start();
    let dear = |coin| toy::with_fee(bulky(coin), 300_000_000);
    let backlog: Vec<_> = coins[..11].iter().map(dear).collect();
    let receipts = mint.accept(&backlog);
    let last = verdict(&receipts[10]).unwrap();
    assert_eq!(last, mint.tip().height.plus(6));

    let parent = dear(&coins[12]);
    let child = toy::with_fee(toy::pay(toy::coins(&parent)[0]), 50_000_000);
    let waiting = [parent, child, toy::with_fee(toy::pay(coins[13]), 50_000_000)];
    for _ in 0..2 {
        assert_eq!(mint.verdicts(&waiting), [Err(Reason::Busy); 3]);
    }
    assert_eq!(mint.submit(&backlog), receipts);
    mint.seal();
    assert_eq!(mint.verdicts(&waiting), [Ok(last); 3]);
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn the_reward_halves_and_the_coinbase_names_its_height() {
    let site = Site::new();
    let mint = site.start();
    for height in 1..=300 {
        let block = mint.read_block(&mint.seal());
        assert_eq!(block.txdata[0].output[0].value.to_sat(), 5_000_000_000 >> (height / 150));
        let first = block.txdata[0].input[0].script_sig.instructions_minimal().next();
        assert_eq!(first.unwrap().unwrap().script_num(), Some(height));
    }
}

#[test]
fn no_time_runs_backwards_whichever_way_the_clock_steps() {
    const YEAR: i32 = 365 * 86_400;
    let (site, coins) = Site::funded(1);
    let mut payments = toy::chain(coins[0]);
    for step in [-1, -601, -YEAR, 3 * YEAR, -YEAR, -600, -600, -600, -600, -600, -600, 2 * YEAR] {
        let mint = site.start();
        let (parent, latest) =
            (mint.tip(), mint.entry(LogIndex(mint.size().0 - 1)).unwrap().0.time);
        mint.step_clock(step);
        let stamped = mint.accept(&[payments.next().unwrap()])[0].entry.time;
        assert_eq!(stamped, mint.now().max(latest));
        let time = mint.seal().header.time;
        assert!(time >= parent.header.time && time > parent.median_time);
        assert!(time == mint.now().seconds() || time <= parent.header.time + 1);
    }
    assert_eq!(site.audit().unwrap().tip.height, Height(113));
}

/// Follows the branch of the entry at `index` up from `txid`, and returns its position.
fn proved_position(ledger: &Ledger, block: &Block, index: LogIndex, txid: Txid) -> u64 {
    let branch = ledger.blocks().merkle_branch(block, index).unwrap();
    let mut node = txid.to_byte_array();
    for (level, sibling) in branch.siblings.iter().map(|hash| hash.to_byte_array()).enumerate() {
        let pair =
            if branch.position >> level & 1 == 0 { [node, sibling] } else { [sibling, node] };
        node = TxMerkleNode::hash(pair.as_flattened()).to_byte_array();
    }
    assert_eq!(node, block.header.merkle_root.to_byte_array());
    branch.position
}

#[test]
fn branches_lead_to_the_root_from_every_edge_of_a_block_of_three_chunks() {
    const CHUNK: usize = 4096;
    let (mut site, coins) = Site::funded(1);
    site.storage.log.segment_bytes = 1 << 20;
    let mint = site.start().with(|ledger| ledger.upkeep().keep_assembled());
    let mut indexes = Vec::new();
    for batch in toy::chain(coins[0]).take(2 * CHUNK + 2).collect::<Vec<_>>().chunks(CHUNK / 4 - 1)
    {
        let batch: Vec<_> = batch.iter().map(bitcoin::consensus::serialize).collect();
        indexes.extend(mint.admit(&batch).unwrap());
        mint.admit(&[b"a rejection takes an entry, and no place in the block".to_vec()]).unwrap();
    }
    let block = mint.seal();
    indexes.insert(0, block.seal.unwrap());
    let whole = mint.read_block(&block);
    let check = |ledger: &Ledger| {
        for at in [0, 1, 2, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK - 1, 2 * CHUNK, 2 * CHUNK + 2] {
            let txid = whole.txdata[at].compute_txid();
            assert_eq!(proved_position(ledger, &block, indexes[at], txid), at as u64);
        }
        let rejection = indexes[CHUNK / 4 - 1].next();
        assert!(matches!(ledger.blocks().merkle_branch(&block, rejection), Err(Error::NoEntry(_))));
    };
    check(&mint);
    drop(mint);
    std::fs::remove_dir_all(site.path().join("index")).unwrap();
    check(&site.start());
}

#[test]
fn branches_lead_to_the_root_in_small_blocks() {
    let (site, coins) = Site::funded(1);
    let (mint, mut payments) = (site.start(), toy::chain(coins[0]));
    for count in 0..6 {
        mint.accept(&payments.by_ref().take(count).collect::<Vec<_>>());
        let block = mint.seal();
        for (at, txid) in
            (0..).zip(mint.read_block(&block).txdata.iter().map(|tx| tx.compute_txid()))
        {
            assert_eq!(proved_position(&mint, &block, mint.find(txid).unwrap().unwrap(), txid), at);
        }
    }
}
