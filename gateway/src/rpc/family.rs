//! Which unsealed transactions spend which, and what each one's relatives add up to.
//!
//! The ledger keeps no such graph, and allows chains of any depth, so one is built
//! for each call. Its size and the work on it are bounded. Totals are exact or refused.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::{Add, Range};

use bitcoin::{Amount, OutPoint, Transaction, Txid, Weight, Wtxid};
use coopmint_engine::Ledger;
use coopmint_protocol::{Event, LogIndex};
use coopmint_relay::body::decode;

use super::tx_entry::TxEntry;
use super::{Code, RpcError};

const MAX_MEMBERS: usize = 100_000;
/// The links that may be followed in adding up a family.
const MAX_STEPS: usize = 20_000_000;

/// Some transactions taken together.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) count: u64,
    pub(super) vsize: u64,
    pub(super) fee: Amount,
}

impl Add for Totals {
    type Output = Totals;

    fn add(self, other: Totals) -> Totals {
        let (count, vsize) = (self.count + other.count, self.vsize + other.vsize);
        Totals { count, vsize, fee: self.fee + other.fee }
    }
}

/// One transaction among its relatives. As in Core, it is its own ancestor and descendant.
pub(super) struct Member {
    pub(super) tx_entry: TxEntry,
    pub(super) wtxid: Wtxid,
    pub(super) weight: Weight,
    pub(super) own: Totals,
    pub(super) ancestors: Totals,
    pub(super) descendants: Totals,
    pub(super) parents: Vec<Txid>,
    pub(super) children: Vec<Txid>,
}

#[derive(Clone, Copy)]
enum Direction {
    Up,
    Down,
}

struct Vertex {
    tx_entry: TxEntry,
    txid: Txid,
    wtxid: Wtxid,
    weight: Weight,
    own: Totals,
    /// By [`Direction`]: its parents, then its children.
    links: [Vec<usize>; 2],
    /// By [`Direction`]: its ancestors, then its descendants.
    totals: [Totals; 2],
}

#[derive(Default)]
pub(super) struct Family {
    /// In the ledger's order, so parents come before their children.
    vertices: Vec<Vertex>,
    positions: HashMap<Txid, usize>,
    steps: usize,
}

impl Family {
    /// Every transaction of `entries`.
    pub(super) fn of_all(ledger: &Ledger, entries: Range<LogIndex>) -> Result<Family, RpcError> {
        let mut family = Family::default();
        scan(ledger, entries, |tx_entry, txid, transaction| {
            family.add(tx_entry, txid, transaction)
        })?;
        let positions = 0..family.vertices.len();
        positions.clone().try_for_each(|at| family.add_up(at, Direction::Up))?;
        positions.rev().try_for_each(|at| family.add_up(at, Direction::Down))?;
        Ok(family)
    }

    /// Enough to describe `txid` alone. Empty if it is not an unsealed transaction.
    pub(super) fn around(ledger: &Ledger, txid: Txid) -> Result<Family, RpcError> {
        let (mut family, unsealed) = (Family::default(), ledger.blocks().unsealed());
        let lineage = lineage(ledger, txid, &unsealed)?;
        for &(index, txid) in &lineage {
            let tx_entry = TxEntry::at(ledger, index)?;
            family.add(tx_entry, txid, &tx_entry.transaction(ledger)?)?;
        }
        if let Some(at) = family.vertices.len().checked_sub(1) {
            family.add_descendants(ledger, at, unsealed.end)?;
            family.walk(at, Direction::Up)?;
            family.walk(at, Direction::Down)?;
        }
        Ok(family)
    }

    /// About what it takes in memory.
    pub(super) fn memory_len(&self) -> usize {
        let links = |vertex: &Vertex| vertex.links.iter().map(Vec::capacity).sum::<usize>();
        self.vertices.capacity() * size_of::<Vertex>()
            + self.positions.capacity() * size_of::<(Txid, usize)>()
            + self.vertices.iter().map(links).sum::<usize>() * size_of::<usize>()
    }

    pub(super) fn member(&self, txid: Txid) -> Option<Member> {
        let vertex = &self.vertices[*self.positions.get(&txid)?];
        let Vertex { tx_entry, wtxid, weight, own, totals: [ancestors, descendants], .. } = *vertex;
        let txids = |links: &Vec<usize>| links.iter().map(|&at| self.vertices[at].txid).collect();
        let [mut parents, children]: [Vec<Txid>; 2] = vertex.links.each_ref().map(txids);
        parents.sort_by_cached_key(Txid::to_string);
        Some(Member { tx_entry, wtxid, weight, own, ancestors, descendants, parents, children })
    }

    fn add(
        &mut self,
        tx_entry: TxEntry,
        txid: Txid,
        transaction: &Transaction,
    ) -> Result<(), RpcError> {
        let (at, (fee, weight)) =
            (self.vertices.len(), tx_entry.cost.unwrap_or((Amount::ZERO, Weight::ZERO)));
        let parents: BTreeSet<_> = self.parents(transaction).collect();
        self.spend(parents.len())?;
        if at == MAX_MEMBERS {
            return Err(too_large());
        }
        for &parent in &parents {
            self.vertices[parent].links[Direction::Down as usize].push(at);
        }
        let own = Totals { count: 1, vsize: weight.to_vbytes_ceil(), fee };
        let (wtxid, links) = (transaction.compute_wtxid(), [Vec::from_iter(parents), Vec::new()]);
        self.vertices.push(Vertex { tx_entry, txid, wtxid, weight, own, links, totals: [own; 2] });
        self.positions.insert(txid, at);
        Ok(())
    }

    fn parents(&self, transaction: &Transaction) -> impl Iterator<Item = usize> {
        let sources = transaction.input.iter().map(|input| input.previous_output.txid);
        sources.filter_map(|txid| self.positions.get(&txid).copied())
    }

    /// Reads on from the last member, `at`, unless none of its outputs has been spent.
    fn add_descendants(
        &mut self,
        ledger: &Ledger,
        at: usize,
        end: LogIndex,
    ) -> Result<(), RpcError> {
        let Vertex { tx_entry, txid, .. } = self.vertices[at];
        let outputs = tx_entry.transaction(ledger)?.output;
        let is_unspent = |vout| matches!(ledger.coin(&OutPoint { txid, vout }), Ok(Some(_)));
        if outputs.iter().zip(0..).all(|(it, n)| it.script_pubkey.is_op_return() || is_unspent(n)) {
            return Ok(());
        }
        scan(ledger, tx_entry.index.next()..end, |tx_entry, txid, transaction| {
            let descends = self.parents(transaction).any(|parent| parent >= at);
            if descends { self.add(tx_entry, txid, transaction) } else { Ok(()) }
        })
    }

    /// Like [`Family::walk`], once every member further in `direction` is added up.
    fn add_up(&mut self, at: usize, direction: Direction) -> Result<(), RpcError> {
        let side = direction as usize;
        // Along a single link nothing can be counted twice, so a long chain takes no walk.
        let [only] = self.vertices[at].links[side][..] else { return self.walk(at, direction) };
        self.vertices[at].totals[side] = self.vertices[at].own + self.vertices[only].totals[side];
        Ok(())
    }

    /// Adds up all that can be reached from `start` in `direction`.
    fn walk(&mut self, start: usize, direction: Direction) -> Result<(), RpcError> {
        let side = direction as usize;
        let (mut totals, mut stack, mut seen) = (Totals::default(), vec![start], HashSet::new());
        while let Some(at) = stack.pop() {
            let Vertex { own, links, .. } = &self.vertices[at];
            totals = totals + *own;
            stack.extend(links[side].iter().filter(|&&next| seen.insert(next)));
            self.spend(links[side].len())?;
        }
        self.vertices[start].totals[side] = totals;
        Ok(())
    }

    fn spend(&mut self, steps: usize) -> Result<(), RpcError> {
        self.steps += steps;
        if self.steps > MAX_STEPS { Err(too_large()) } else { Ok(()) }
    }
}

/// `txid` and its ancestors, as far as they are unsealed, in the ledger's order.
fn lineage(
    ledger: &Ledger,
    txid: Txid,
    unsealed: &Range<LogIndex>,
) -> Result<BTreeSet<(LogIndex, Txid)>, RpcError> {
    let (mut lineage, mut pending) = (BTreeSet::new(), vec![txid]);
    while let Some(txid) = pending.pop() {
        let Some(index) = ledger.find(txid)?.filter(|it| unsealed.contains(it)) else { continue };
        let tx_entry = TxEntry::at(ledger, index)?;
        if tx_entry.cost.is_some() && lineage.insert((index, txid)) {
            let inputs = tx_entry.transaction(ledger)?.input;
            pending.extend(inputs.iter().map(|input| input.previous_output.txid));
        }
        if lineage.len().max(pending.len()) > MAX_MEMBERS {
            return Err(too_large());
        }
    }
    Ok(lineage)
}

fn scan(
    ledger: &Ledger,
    entries: Range<LogIndex>,
    mut visit: impl FnMut(TxEntry, Txid, &Transaction) -> Result<(), RpcError>,
) -> Result<(), RpcError> {
    ledger.entries(entries, |index, entry, _, body| {
        match (entry.event, TxEntry::of(index, entry)) {
            (Event::Accepted { txid, .. }, Some(tx_entry)) => {
                visit(tx_entry, txid, &decode(index, body)?)
            }
            _ => Ok(()),
        }
    })
}

fn too_large() -> RpcError {
    RpcError::new(Code::MISC, "Too many unsealed transactions to add up their relatives")
}
