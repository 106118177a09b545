//! Copies of packets between a worker and one other thread: bounded, and wait-free on both sides.

use std::io::{Read, Write};
use std::mem::MaybeUninit;
use std::sync::Arc;

use loopmix_os::Doorbell;
use rtrb::{Consumer, Producer, RingBuffer};

/// The sending end. Each parcel is some bytes with a label `L`.
pub(crate) struct Loader<L> {
    labels: Producer<(L, usize)>,
    bytes: Producer<u8>,
    largest: usize,
    doorbell: Arc<Doorbell>,
    unannounced: bool,
}

/// The receiving end.
pub(crate) struct Unloader<L> {
    labels: Consumer<(L, usize)>,
    bytes: Consumer<u8>,
    buffer: Box<[u8]>,
}

/// Makes room for `parcels` of up to `largest` bytes. `doorbell` is the receiver's.
pub(crate) fn conveyor<L>(
    parcels: usize,
    largest: usize,
    doorbell: Arc<Doorbell>,
) -> (Loader<L>, Unloader<L>) {
    let (mut labels, mut bytes) = (RingBuffer::new(parcels), RingBuffer::new(parcels * largest));
    make_resident(&mut labels.0);
    make_resident(&mut bytes.0);
    let loader = Loader { labels: labels.0, bytes: bytes.0, largest, doorbell, unannounced: false };
    (loader, Unloader { labels: labels.1, bytes: bytes.1, buffer: vec![0; largest].into() })
}

/// Touches every page of an empty ring. Its first lap would otherwise cost a worker page faults, and
/// look like a leak for as long as it lasts.
pub(crate) fn make_resident<T>(ring: &mut Producer<T>) {
    const PAGE: usize = 4096;
    if let Ok(mut all) = ring.write_chunk_uninit(ring.slots()) {
        let slots = all.as_mut_slices().0.iter_mut().step_by((PAGE / size_of::<T>()).max(1));
        slots.for_each(|slot| *std::hint::black_box(slot) = MaybeUninit::zeroed());
    }
}

impl<L> Loader<L> {
    /// Returns whether there was room.
    #[must_use]
    pub(crate) fn load(&mut self, label: L, bytes: &[u8]) -> bool {
        let fits = bytes.len() <= self.largest.min(self.bytes.slots()) && !self.labels.is_full();
        self.unannounced |= fits;
        // The label goes last, so that whoever sees it finds all the bytes.
        fits && self.bytes.write_all(bytes).is_ok()
            && self.labels.push((label, bytes.len())).is_ok()
    }

    /// Wakes the receiver if anything is new. It is a system call, so make one for a whole batch.
    pub(crate) fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.doorbell.ring();
        }
    }
}

impl<L> Unloader<L> {
    pub(crate) fn unload(&mut self) -> Option<(L, &mut [u8])> {
        let (label, length) = self.labels.pop().ok()?;
        let bytes = &mut self.buffer[..length];
        self.bytes.read_exact(bytes).ok()?;
        Some((label, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parcel(number: usize) -> Vec<u8> {
        vec![number as u8; number % 11]
    }

    #[test]
    fn parcels_cross_threads_whole_and_in_order() {
        let (mut loader, mut unloader) = conveyor(3, 10, Arc::new(Doorbell::new().unwrap()));
        let sender = std::thread::spawn(move || {
            for number in 0..500 {
                while !loader.load(number, &parcel(number)) {
                    std::thread::yield_now();
                }
            }
        });
        let mut expected = 0;
        while expected < 500 {
            match unloader.unload() {
                Some((label, bytes)) => {
                    assert_eq!((label, &*bytes), (expected, &*parcel(expected)))
                }
                None => {
                    std::thread::yield_now();
                    continue;
                }
            }
            expected += 1;
        }
        sender.join().unwrap();
    }

    #[test]
    fn what_does_not_fit_is_refused_without_a_trace() {
        let (mut loader, mut unloader) = conveyor(1, 2, Arc::new(Doorbell::new().unwrap()));
        assert!(!loader.load(0, b"abc") && loader.load(1, b"d") && !loader.load(2, b"e"));
        assert_eq!(unloader.unload(), Some((1, &mut [b'd'][..])));
        assert_eq!(unloader.unload(), None);
    }
}
