//! Admission from many threads at once gives a history that one thread could have made.

use std::collections::HashMap;
use std::sync::Barrier;
use std::thread;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{OutPoint, Transaction, Txid};
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, Height, LogIndex, Reason};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::rig::{Running, Site};
use crate::toy::{self, Coin};

const THREADS: usize = 4;

/// Runs `work` on `threads` threads at once, and gives each its number.
fn together<T: Send>(threads: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> =
            (0..threads).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn of_two_spends_of_two_coins_in_opposite_orders_exactly_one_is_accepted() {
    let (site, coins) = Site::funded(2000);
    let (mint, start) = (site.start(), Barrier::new(2));
    let verdicts = together(2, |number| {
        let round = |pair: &[Coin]| {
            let spend = toy::spend(&[pair[number], pair[1 - number]], 1);
            let batch = [serialize(&spend)];
            start.wait();
            mint.admit(&batch).unwrap()[0]
        };
        let answers: Vec<_> = coins.chunks(2).map(round).collect();
        let verdict = |index| crate::rig::verdict(&mint.await_receipt(index).unwrap());
        answers.into_iter().map(verdict).collect::<Vec<_>>()
    });
    for (&one, &other) in verdicts[0].iter().zip(&verdicts[1]) {
        assert_eq!((one.or(other), one.and(other)), (Ok(Height(102)), Err(Reason::MissingOrSpent)));
    }
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn one_chain_sent_by_every_thread_is_accepted_once_and_nobody_is_refused() {
    let (site, coins) = Site::funded(1);
    let chain: Vec<_> = toy::chain(coins[0]).take(1000).map(|tx| serialize(&tx)).collect();
    let mint = site.start();
    let expected: Vec<_> = (mint.size().0..).take(chain.len()).map(LogIndex).collect();
    let send = |number| chain.chunks(1 + 7 * number).flat_map(|batch| mint.admit(batch).unwrap());
    for answers in together(THREADS, |number| send(number).collect::<Vec<_>>()) {
        assert!(answers == expected);
    }
}

/// Transactions over a few coins, parents first. Many conflict, and some can never be valid.
fn tangle(rng: &mut StdRng, mut coins: Vec<Coin>) -> Vec<Transaction> {
    let mut next = || {
        let mut inputs = Vec::new();
        for _ in 0..rng.gen_range(1..=3).min(coins.len()) {
            inputs.push(coins.swap_remove(rng.gen_range(0..coins.len())));
        }
        let mut rivals = vec![toy::spend(&inputs, rng.gen_range(1..=4))];
        coins.extend(toy::coins(&rivals[0]));
        if rng.gen_bool(0.3) {
            inputs.extend(coins.choose(rng));
            inputs.shuffle(rng);
            // A locked rival claims its coins, and must then give them back.
            let mut rival = toy::spend(&inputs, 5);
            rival.input[0].sequence.0 = if rng.gen_bool(0.7) { 0xffff } else { 0 };
            rivals.insert(rng.gen_range(0..2), rival);
        }
        rivals
    };
    (0..80).flat_map(|_| next()).collect()
}

/// A submission, with the ledger's size before it and the entry that answered it.
struct Exchange<'a> {
    transaction: &'a Transaction,
    since: LogIndex,
    answer: LogIndex,
}

/// Sends most of `transactions`, some of them twice, in batches of any size.
fn send_some<'a>(mint: &Running, rng: &mut StdRng, all: &'a [Transaction]) -> Vec<Exchange<'a>> {
    let copies = |tx| vec![tx; *[0, 1, 1, 1, 2].choose(rng).unwrap()];
    let chosen: Vec<_> = all.iter().flat_map(copies).collect();
    let mut exchanges = Vec::new();
    for batch in chosen.chunks(rng.gen_range(1..12)) {
        let since = mint.size();
        let answers = mint.admit(&batch.iter().map(serialize).collect::<Vec<_>>()).unwrap();
        if rng.gen_bool(0.5) {
            mint.block_until(answers.iter().max().unwrap().next()).unwrap();
        }
        let exchange = |(&transaction, answer)| Exchange { transaction, since, answer };
        exchanges.extend(batch.iter().zip(answers).map(exchange));
    }
    exchanges
}

/// The ledger as one thread reads it, with rust-bitcoin and hash maps.
#[derive(Default)]
struct Model {
    /// The entry that made each coin, and the one that spent it.
    coins: HashMap<OutPoint, (LogIndex, Option<LogIndex>)>,
    accepted: HashMap<Txid, LogIndex>,
}

impl Model {
    fn of(ledger: &Ledger) -> Model {
        let mut model = Model::default();
        let read = ledger.entries(LogIndex(0)..ledger.size(), |index, entry, _, body| {
            match entry.event {
                Event::Accepted { .. } => model.apply(index, &deserialize(body.unwrap()).unwrap()),
                Event::Seal { .. } => {
                    model.apply(index, &deserialize(&body.unwrap()[80..]).unwrap())
                }
                _ => {}
            }
            Ok::<_, Error>(())
        });
        read.map(|()| model).unwrap()
    }

    fn apply(&mut self, index: LogIndex, transaction: &Transaction) {
        for input in transaction.input.iter().filter(|_| !transaction.is_coinbase()) {
            let (_, spent) =
                self.coins.get_mut(&input.previous_output).expect("a coin that exists");
            assert_eq!(spent.replace(index), None, "a coin is spent twice");
        }
        let made = toy::coins(transaction).into_iter().zip(&transaction.output);
        let made = made.filter(|(_, output)| !output.script_pubkey.is_op_return());
        self.coins.extend(made.map(|(coin, _)| (coin.outpoint, (index, None))));
        self.accepted.insert(transaction.compute_txid(), index);
    }

    /// An answer must have been right at some moment between the submission and its entry.
    fn check(&self, ledger: &Ledger, &Exchange { transaction, since, answer }: &Exchange<'_>) {
        let accepted = self.accepted.get(&transaction.compute_txid());
        let mut coins =
            transaction.input.iter().map(|input| self.coins.get(&input.previous_output));
        match ledger.entry(answer).unwrap().0.event {
            Event::Accepted { .. } => assert_eq!(accepted, Some(&answer)),
            Event::Rejected { reason: Reason::MissingOrSpent, .. } => {
                let lasted = |&(made, spent): &(_, Option<_>)| {
                    made < since && spent.is_none_or(|by| by > answer || Some(&by) == accepted)
                };
                assert!(!coins.all(|coin| coin.is_some_and(lasted)), "entry {answer} is unjust");
            }
            Event::Rejected { reason: Reason::SequenceLock, .. } => {
                assert_eq!(transaction.input[0].sequence.0, 0xffff);
            }
            Event::Rejected { reason: Reason::DuplicateInput, .. } => {
                let outpoints = transaction.input.iter().map(|input| input.previous_output);
                let distinct: std::collections::HashSet<_> = outpoints.collect();
                assert!(distinct.len() < transaction.input.len());
            }
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn parallel_admission_equals_one_thread_replay() {
    let (mut template, coins) = Site::funded(30);
    template.storage.index_run_len = 150;
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let mut accepted = 0;
    for seed in 0..20 {
        println!("seed {seed}");
        let transactions = tangle(&mut StdRng::seed_from_u64(seed), coins.clone());
        let site = template.copy();
        let mint = site
            .start()
            .with(|ledger| ledger.upkeep().keep_assembled())
            .with(|ledger| ledger.upkeep().keep_indexed());
        let exchanges = together(THREADS + 2, |number| {
            let mut rng = StdRng::seed_from_u64(100 * seed + number as u64);
            match number.checked_sub(THREADS) {
                None => return send_some(&mint, &mut rng, &transactions),
                Some(0) => (0..8).for_each(|_| _ = mint.seal()),
                Some(_) => (0..3).for_each(|_| drop(mint.upkeep().write_snapshot().unwrap())),
            }
            Vec::new()
        });
        let tip = mint.seal().height;

        let model = Model::of(&mint);
        exchanges.iter().flatten().for_each(|exchange| model.check(&mint, exchange));
        for (outpoint, (_, spent)) in &model.coins {
            assert_eq!(mint.coin(outpoint).unwrap().is_some(), spent.is_none());
        }
        let unspent = model.coins.values().filter(|(_, spent)| spent.is_none());
        assert_eq!(mint.coin_count(), unspent.count() as u64);
        for block in (102..=tip.0).map(|height| mint.blocks().at(Height(height)).unwrap()) {
            accepted += mint.read_block(&block).txdata.len() - 1;
        }
        let digest = mint.digest();
        drop(mint);
        assert_eq!(one_thread.install(|| site.audit()).unwrap().digest, digest);
        assert_eq!(site.start().digest(), digest, "from a snapshot that was taken under load");
    }
    assert!(accepted > 500, "only {accepted} were accepted");
}
