//! A set-associative cache, with random replacement, of the link headers of recent datagrams.
//!
//! The replay filter knows only packets whose MAC has passed. This also knows those that are still
//! queued, were shed or had a bad MAC, so that copies of them cannot fill the queue either. It may
//! forget anything, because the filter alone keeps a packet from going twice.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use loopmix_crypto::SecureRng;
use loopmix_os::MappedTable;
use loopmix_os::sizing::filter::{SLOTS_PER_LINE, recent_datagram_bytes};
use rand::RngExt;

use super::fingerprint::{EMPTY, Fingerprinter, Probe};

/// One epoch's cache. All workers share it, and it ends with the process.
pub(crate) struct RecentDatagrams {
    table: MappedTable,
    fingerprinter: Fingerprinter,
}

impl RecentDatagrams {
    /// For an epoch whose replay filter has room for `tags`.
    pub(crate) fn new(tags: u64, rng: &mut SecureRng) -> Result<Self> {
        let bytes = usize::try_from(recent_datagram_bytes(tags))?;
        let table = MappedTable::in_memory(bytes)
            .with_context(|| format!("cannot reserve {bytes} bytes to recognise copies"))?;
        let fingerprinter = Fingerprinter::new(&rng.random(), &table);
        Ok(Self { table, fingerprinter })
    }

    /// Where a link header belongs. It has the sender and the nonce, so it names one datagram.
    /// This starts fetching that place.
    pub(crate) fn probe_for(&self, link_header: &[u8]) -> Probe {
        let probe = self.fingerprinter.probe_for(link_header);
        self.table.prefetch(probe.start);
        probe
    }

    pub(crate) fn contains(&self, probe: Probe) -> bool {
        self.line(probe).iter().any(|slot| slot.load(Relaxed) == probe.fingerprint)
    }

    /// Remembers a datagram whose seal has passed, and says whether it is new.
    ///
    /// If the victim depended on the header, two headers could push each other out for ever.
    pub(crate) fn insert(&self, probe: Probe, rng: &mut SecureRng) -> bool {
        if self.contains(probe) {
            return false;
        }
        let line = self.line(probe);
        let empty = line.iter().find(|slot| slot.load(Relaxed) == EMPTY);
        let victim = empty.unwrap_or_else(|| &line[rng.random_range(0..SLOTS_PER_LINE)]);
        victim.store(probe.fingerprint, Relaxed);
        true
    }

    fn line(&self, probe: Probe) -> &[AtomicU32] {
        &self.table.slots()[probe.start..][..SLOTS_PER_LINE]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_that_keep_coming_end_up_in_a_cache_that_was_full() {
        let mut rng = SecureRng::from_seed([1; 32]);
        let cache = RecentDatagrams::new(1, &mut rng).unwrap();
        let slots = cache.table.slots().len();
        let mut count_new = |numbers: std::ops::Range<usize>| {
            numbers.filter(|n| cache.insert(cache.probe_for(&n.to_le_bytes()), &mut rng)).count()
        };
        assert!(
            count_new(slots..4 * slots) > 3 * slots - 5,
            "it mistakes new datagrams for copies"
        );
        let rounds = [(); 12].map(|()| count_new(0..slots / 8));
        assert!(rounds[0] > slots / 8 - 5 && rounds[11] < 5, "{rounds:?}");
    }
}
