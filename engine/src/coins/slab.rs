//! Coins packed into 80 bytes each.
//!
//! Slots live in small pages and are reused, so the slab never copies itself to
//! grow and has no slack to speak of. Only a rare long script costs more.

use std::collections::HashMap;

use bitcoin::Amount;

use super::{Coin, CoinScript, Origin};
use crate::rules::OutPointBytes;

/// Just under one of the allocator's size classes. An exact fit is given the next, a fifth larger.
const PAGE_LEN: usize = 255;
const PAYLOAD_LEN: usize = 32;

// The low bits of `Slot::word` are the amount; then come a script's form and two flags.
const AMOUNT_MASK: u64 = (1 << 56) - 1;
const FORM_SHIFT: u32 = 56;
const FORM_MASK: u64 = 0x3f;

// Forms up to 32 are the length of a script that is stored as it is.
const FORM_P2WSH: u8 = 33;
const FORM_P2TR: u8 = 34;
const FORM_LONG: u8 = 35;
const FORM_VACANT: u8 = 36;
const P2WSH_PREFIX: [u8; 2] = [0x00, 32];
const P2TR_PREFIX: [u8; 2] = [0x51, 32];

#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// A transaction that is about to be ordered spends this coin.
    Claimed = 62,
    /// The coin is younger than the snapshot being taken.
    Young = 63,
}

pub(super) struct Slot {
    pub(super) outpoint: OutPointBytes,
    origin: u32,
    word: u64,
    payload: [u8; PAYLOAD_LEN],
}

const _: () = assert!(size_of::<Slot>() == 80);

impl Slot {
    pub(super) fn origin(&self) -> Origin {
        Origin::unpack(self.origin)
    }

    pub(super) fn has(&self, flag: Flag) -> bool {
        self.word >> flag as u32 & 1 == 1
    }

    pub(super) fn set(&mut self, flag: Flag, on: bool) {
        self.word = self.word & !(1 << flag as u32) | u64::from(on) << flag as u32;
    }

    fn form(&self) -> u8 {
        (self.word >> FORM_SHIFT & FORM_MASK) as u8
    }
}

/// A slot's place in its slab.
pub(super) type SlotId = u32;

#[derive(Default)]
pub(super) struct Slab {
    pages: Vec<Vec<Slot>>,
    used: SlotId,
    vacant: Vec<SlotId>,
    long_scripts: HashMap<SlotId, CoinScript>,
}

impl Slab {
    pub(super) fn slot(&self, id: SlotId) -> &Slot {
        &self.pages[id as usize / PAGE_LEN][id as usize % PAGE_LEN]
    }

    pub(super) fn slot_mut(&mut self, id: SlotId) -> &mut Slot {
        &mut self.pages[id as usize / PAGE_LEN][id as usize % PAGE_LEN]
    }

    /// Every slot's id, whether it is occupied or not.
    pub(super) fn ids(&self) -> std::ops::Range<SlotId> {
        0..self.used
    }

    pub(super) fn is_occupied(&self, id: SlotId) -> bool {
        self.slot(id).form() != FORM_VACANT
    }

    pub(super) fn insert(&mut self, outpoint: OutPointBytes, coin: &Coin) -> SlotId {
        let (form, stored) = match coin.script.split_last_chunk::<PAYLOAD_LEN>() {
            None | Some(([], _)) => (coin.script.len() as u8, &coin.script[..]),
            Some((prefix, program)) if prefix == P2WSH_PREFIX => (FORM_P2WSH, &program[..]),
            Some((prefix, program)) if prefix == P2TR_PREFIX => (FORM_P2TR, &program[..]),
            Some(_) => (FORM_LONG, &[][..]),
        };
        let mut payload = [0; PAYLOAD_LEN];
        payload[..stored.len()].copy_from_slice(stored);
        assert!(coin.value <= Amount::MAX_MONEY);
        let word = coin.value.to_sat() | u64::from(form) << FORM_SHIFT;
        let id = self.place(Slot { outpoint, origin: coin.origin.pack(), word, payload });
        if form == FORM_LONG {
            self.long_scripts.insert(id, coin.script.clone());
        }
        id
    }

    fn place(&mut self, slot: Slot) -> SlotId {
        if let Some(id) = self.vacant.pop() {
            *self.slot_mut(id) = slot;
            return id;
        }
        let id = self.used;
        if (id as usize).is_multiple_of(PAGE_LEN) {
            self.pages.push(Vec::with_capacity(PAGE_LEN));
        }
        self.pages[id as usize / PAGE_LEN].push(slot);
        self.used += 1;
        id
    }

    pub(super) fn coin(&self, id: SlotId) -> Coin {
        let slot = self.slot(id);
        let program = |prefix: [u8; 2]| {
            let mut script = [0; 2 + PAYLOAD_LEN];
            script[..2].copy_from_slice(&prefix);
            script[2..].copy_from_slice(&slot.payload);
            CoinScript::new(&script)
        };
        let script = match slot.form() {
            FORM_P2WSH => program(P2WSH_PREFIX),
            FORM_P2TR => program(P2TR_PREFIX),
            FORM_LONG => self.long_scripts[&id].clone(),
            len => CoinScript::new(&slot.payload[..usize::from(len)]),
        };
        Coin { value: Amount::from_sat(slot.word & AMOUNT_MASK), script, origin: slot.origin() }
    }

    pub(super) fn remove(&mut self, id: SlotId) {
        if self.slot(id).form() == FORM_LONG {
            self.long_scripts.remove(&id);
        }
        self.slot_mut(id).word = u64::from(FORM_VACANT) << FORM_SHIFT;
        self.vacant.push(id);
    }
}
