//! The replay filter: a lock-free hash set of every packet seen under one key, shared by all
//! workers and kept across restarts.
//!
//! The filter is an open-addressed table of keyed 32-bit fingerprints. A slot goes from empty to
//! its final value by one compare-and-swap, and every thread probes a tag's slots in the same order.
//! So of all the threads that bring one tag, exactly one writes it and the others find it. A Bloom
//! filter sets several words for a tag, and two racing threads could each be first at one of them.

mod file;
mod header;
mod integrity;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use loopmix_crypto::{Format, ReplayTag};
use loopmix_os::MappedTable;

use self::header::{Header, Version};
use self::integrity::{Census, Tally};
use super::backend::BATCH;
use super::fingerprint::{EMPTY, Fingerprinter, Probe};

/// Probing starts at the beginning of a cache line.
const LINE: usize = loopmix_os::sizing::filter::SLOTS_PER_LINE;

/// In a full table, a run of this many taken slots has a probability below 1e-30.
const MAX_PROBES: usize = 4096;

/// What the filter says of a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is new, and is remembered from now on.
    Fresh,
    /// It has been admitted before.
    Replay,
    /// There is no room to remember it, so its packet must not go on.
    Full,
}

/// The tags seen under one Sphinx key. All workers share it.
pub struct ReplayFilter {
    table: MappedTable,
    fingerprinter: Fingerprinter,
    capacity: u64,
    version: Version,
}

impl ReplayFilter {
    /// A filter that ends with the process, and so must not guard a key that outlives it.
    #[cfg(any(test, feature = "test-network"))]
    pub(crate) fn in_memory(capacity: u64) -> anyhow::Result<Self> {
        use anyhow::Context;

        let header = Header::new(capacity, [0; 32], &mut loopmix_crypto::SecureRng::new())?;
        let bytes = header.file_bytes()?;
        let table = MappedTable::in_memory(bytes)
            .with_context(|| format!("cannot reserve {bytes} bytes for a replay filter"))?;
        Ok(Self::over(table, &header))
    }

    fn over(table: MappedTable, header: &Header) -> Self {
        let fingerprinter = Fingerprinter::new(&header.key, &table);
        Self { table, fingerprinter, capacity: header.capacity, version: header.version }
    }

    /// The tag of a Sphinx packet that is not yet unwrapped: its header's MAC. A version 1 filter has
    /// none, and takes the tag that the unwrap derives.
    pub(crate) fn tag_before_unwrap(&self, format: Format, packet: &[u8]) -> Option<ReplayTag> {
        let mac = format.header_mac(packet).filter(|_| self.version != Version::First)?;
        // The padding keeps it apart from the tags of clients' datagrams, which end in zeros.
        let mut tag = [0xff; 32];
        tag[..mac.len()].copy_from_slice(mac);
        Some(ReplayTag::from_bytes(tag))
    }

    /// Where a tag belongs. Each tag misses the CPU's cache, so this starts fetching that place:
    /// ask for a whole batch's probes first, and the misses overlap.
    #[inline]
    pub fn probe_for(&self, tag: &ReplayTag) -> Probe {
        let probe = self.fingerprinter.probe_for(tag.as_bytes());
        self.table.prefetch(probe.start);
        self.table.prefetch(probe.start + LINE);
        probe
    }

    /// Whether a tag has been admitted. It changes nothing, so its packet need not be authentic.
    #[inline]
    pub fn contains(&self, probe: Probe) -> bool {
        self.test_and_set(probe, false, &mut Census::default()) == Verdict::Replay
    }

    /// How many tags it can remember.
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// How many tags it remembers.
    pub(crate) fn len(&self) -> u64 {
        self.tally().committed()
    }

    /// Judges each tag, in order, and remembers the fresh ones. `verdicts` must be at least as long
    /// as `tags`. It neither allocates nor waits.
    pub fn admit(&self, tags: &[ReplayTag], verdicts: &mut [Verdict]) {
        for (tags, verdicts) in tags.chunks(BATCH).zip(verdicts[..tags.len()].chunks_mut(BATCH)) {
            self.admit_batch(tags, verdicts);
        }
    }

    fn admit_batch(&self, tags: &[ReplayTag], verdicts: &mut [Verdict]) {
        let mut probes = [Probe::default(); BATCH];
        for (probe, tag) in probes.iter_mut().zip(tags) {
            *probe = self.probe_for(tag);
        }

        let granted = self.tally().reserve(tags.len() as u64, self.capacity);
        let mut added = Census::default();
        for (verdict, &probe) in verdicts.iter_mut().zip(&probes) {
            *verdict = self.test_and_set(probe, added.tags < granted, &mut added);
        }
        self.tally().commit(added, granted);
    }

    /// Relaxed ordering is enough: each slot changes once, and publishes nothing but itself.
    fn test_and_set(&self, probe: Probe, has_room: bool, added: &mut Census) -> Verdict {
        let slots = self.table.slots();
        for place in (probe.start..slots.len()).chain(0..probe.start).take(MAX_PROBES) {
            let mut found = slots[place].load(Relaxed);
            if found == EMPTY {
                if !has_room {
                    return Verdict::Full;
                }
                match slots[place].compare_exchange(EMPTY, probe.fingerprint, Relaxed, Relaxed) {
                    Ok(_) => {
                        added.count(place, probe.fingerprint);
                        return Verdict::Fresh;
                    }
                    Err(winner) => found = winner,
                }
            }
            if found == probe.fingerprint {
                return Verdict::Replay;
            }
        }
        Verdict::Full
    }

    fn tally(&self) -> Tally<'_> {
        Tally::of(&self.table)
    }
}

/// Leaves out the key, with which a sender could crowd one part of the table.
impl fmt::Debug for ReplayFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ReplayFilter({} of {} tags)", self.len(), self.capacity)
    }
}
