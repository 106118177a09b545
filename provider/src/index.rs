//! A hash index from 64-bit keys to places in a [`Slab`](super::slab::Slab), which other threads read
//! while it grows.
//!
//! It is open addressing with linear probing. Nothing is ever removed or rehashed: when a table is
//! half full, a larger one is added, and a lookup tries each.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use loopmix_crypto::SecureRng;
use rand::RngExt;

use super::sync::{AtomicU64, AtomicUsize, OnceLock, table_length};

const LEAST_SLOTS: usize = table_length(4096);

/// Each table is at least twice the one before, so these hold more than any slab.
const TABLES: usize = table_length(20);

const EMPTY: u64 = 0;

/// Readers never wait. There must be one writer at a time.
pub(super) struct Index {
    /// A slot has the low half of a key, and then its place plus one.
    tables: [OnceLock<Box<[AtomicU64]>>; TABLES],
    /// How many more keys the last table takes.
    room: AtomicUsize,
    /// Random and odd, so that no user can choose where its keys go.
    multiplier: u64,
}

impl Index {
    pub(super) fn new(rng: &mut SecureRng) -> Self {
        let multiplier = rng.random::<u64>() | 1;
        Self { tables: Default::default(), room: AtomicUsize::new(0), multiplier }
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &[AtomicU64]> {
        self.tables.iter().map_while(OnceLock::get).map(Box::as_ref)
    }

    /// Makes room for so many `more` keys in one table.
    pub(super) fn reserve(&self, more: usize) {
        if self.room.load(Relaxed) >= more {
            return;
        }
        let last = self.tables().last().map_or(0, <[_]>::len);
        let slots = (2 * more + more / 4).max(2 * last).max(LEAST_SLOTS);
        if let Some(next) = self.tables.get(self.tables().count()) {
            next.get_or_init(|| (0..slots).map(|_| AtomicU64::new(EMPTY)).collect());
            self.room.store(slots / 2, Relaxed);
        }
    }

    pub(super) fn insert(&self, key: u64, place: u32) {
        self.reserve(1);
        let Some(table) = self.tables().last() else { return };
        if let Some(slot) = self.probe(table, key).find(|slot| slot.load(Relaxed) == EMPTY) {
            slot.store(key << 32 | (u64::from(place) + 1), Release);
            self.room.store(self.room.load(Relaxed).saturating_sub(1), Relaxed);
        }
    }

    /// The first thing that `check` makes of a place that may be the key's.
    pub(super) fn find<T>(&self, key: u64, mut check: impl FnMut(u32) -> Option<T>) -> Option<T> {
        self.tables().find_map(|table| {
            let slots = self.probe(table, key).map(|slot| slot.load(Acquire));
            let alike = slots
                .take_while(|&slot| slot != EMPTY)
                .filter(|slot| slot >> 32 == key & 0xffff_ffff);
            alike.map(|slot| slot as u32 - 1).find_map(&mut check)
        })
    }

    /// Starts fetching where `key` belongs.
    pub(super) fn prefetch(&self, key: u64) {
        self.tables()
            .filter_map(|table| self.probe(table, key).next())
            .for_each(loopmix_os::prefetch);
    }

    fn probe<'a>(&self, table: &'a [AtomicU64], key: u64) -> impl Iterator<Item = &'a AtomicU64> {
        let hash = u128::from(key.wrapping_mul(self.multiplier));
        let (before, from) = table.split_at(((hash * table.len() as u128) >> 64) as usize);
        from.iter().chain(before)
    }
}
