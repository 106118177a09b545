//! A count and a checksum of the table, kept in the file's header, which tell a damaged table from
//! a sound one.
//!
//! A batch reserves room, writes its slots, and then commits what it wrote. So at every instant,
//! and therefore after a kill at any instant, `committed <= slots taken <= reserved`. When the two
//! are equal no batch was under way, and the checksum is exact too.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use anyhow::{Result, ensure};
use loopmix_os::MappedTable;

use crate::dataplane::fingerprint::EMPTY;

/// The number and checksum of some taken slots.
#[derive(Clone, Copy, Default)]
pub(super) struct Census {
    pub(super) tags: u64,
    checksum: u64,
}

impl Census {
    /// An empty slot adds nothing. There is no branch, since a whole table passes through here.
    #[inline]
    pub(super) fn count(&mut self, place: usize, fingerprint: u32) {
        self.tags += u64::from(fingerprint != EMPTY);
        let weighted = u64::from(fingerprint).wrapping_mul(2 * place as u64 + 1);
        self.checksum = self.checksum.wrapping_add(weighted);
    }

    pub(super) fn of(table: &MappedTable) -> Self {
        let mut census = Self::default();
        for (place, slot) in table.slots().iter().enumerate() {
            census.count(place, slot.load(Relaxed));
        }
        census
    }
}

pub(super) struct Tally<'a> {
    reserved: &'a AtomicU64,
    committed: &'a AtomicU64,
    checksum: &'a AtomicU64,
}

impl<'a> Tally<'a> {
    pub(super) fn of(table: &'a MappedTable) -> Self {
        let [.., reserved, committed, checksum] = table.header();
        Self { reserved, committed, checksum }
    }

    pub(super) fn committed(&self) -> u64 {
        self.committed.load(Relaxed)
    }

    /// Claims room for up to `wanted` tags, and says for how many.
    pub(super) fn reserve(&self, wanted: u64, capacity: u64) -> u64 {
        let claim = |reserved| (reserved < capacity).then(|| capacity.min(reserved + wanted));
        let before = self.reserved.fetch_update(AcqRel, Acquire, claim);
        before.map_or(0, |reserved| wanted.min(capacity - reserved))
    }

    /// Records what a batch wrote, and gives back the room that it did not use.
    pub(super) fn commit(&self, added: Census, granted: u64) {
        if added.tags > 0 {
            self.checksum.fetch_add(added.checksum, Release);
            self.committed.fetch_add(added.tags, Release);
        }
        if added.tags < granted {
            self.reserved.fetch_sub(granted - added.tags, Release);
        }
    }

    /// Checks the account against what the table holds, and closes the batches that a kill cut
    /// short. No other thread or process may be using the table.
    pub(super) fn reconcile(&self, found: Census, capacity: u64) -> Result<()> {
        let committed = self.committed();
        let reserved = self.reserved.load(Relaxed);
        ensure!(
            (committed..=reserved).contains(&found.tags) && reserved <= capacity,
            "its table holds {} tags, but its header counted {committed} and reserved {reserved}",
            found.tags
        );
        ensure!(
            committed < reserved || found.checksum == self.checksum.load(Relaxed),
            "its table does not match the checksum in its header"
        );
        // In this order, a kill between any two stores leaves a file that passes again.
        self.checksum.store(found.checksum, Release);
        self.committed.store(found.tags, Release);
        self.reserved.store(found.tags, Release);
        Ok(())
    }
}
