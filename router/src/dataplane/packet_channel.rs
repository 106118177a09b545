//! A single-producer, single-consumer ring that copies packets between a worker and one other
//! thread. It is bounded, and wait-free on both sides.

use std::io::{Read, Write};
use std::mem::MaybeUninit;
use std::sync::Arc;

use loopmix_os::Doorbell;
use rtrb::{Consumer, Producer, RingBuffer};

/// The channel has no room for the packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// When a ring's memory is first touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Paging {
    /// When it is made, so that a worker meets no page fault.
    UpFront,
    /// When it is used, so that it is quick to make. On a virtual clock a page fault takes no time.
    OnDemand,
}

/// The sending end. Each packet is some bytes with a label `L`.
pub struct Sender<L> {
    labels: Producer<(L, usize)>,
    bytes: Producer<u8>,
    largest: usize,
    doorbell: Arc<Doorbell>,
    must_notify: bool,
}

/// The receiving end.
pub struct Receiver<L> {
    labels: Consumer<(L, usize)>,
    bytes: Consumer<u8>,
    buffer: Box<[u8]>,
}

/// Makes room for `packets` of up to `largest` bytes. `doorbell` is the receiver's.
pub(crate) fn channel<L>(
    packets: usize,
    largest: usize,
    doorbell: Arc<Doorbell>,
    paging: Paging,
) -> (Sender<L>, Receiver<L>) {
    channel_within(packets * largest, packets, largest, doorbell, paging)
}

/// The same where most packets are far smaller, and all together have at most `total_bytes`.
pub fn channel_within<L>(
    total_bytes: usize,
    packets: usize,
    largest: usize,
    doorbell: Arc<Doorbell>,
    paging: Paging,
) -> (Sender<L>, Receiver<L>) {
    let mut labels = RingBuffer::new(packets);
    let mut bytes = RingBuffer::new(total_bytes);
    if paging == Paging::UpFront {
        make_resident(&mut labels.0);
        make_resident(&mut bytes.0);
    }
    let sender = Sender { labels: labels.0, bytes: bytes.0, largest, doorbell, must_notify: false };
    (sender, Receiver { labels: labels.1, bytes: bytes.1, buffer: vec![0; largest].into() })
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

impl<L> Sender<L> {
    /// Copies a packet into the channel. The receiver sleeps on until [`notify`](Self::notify).
    pub fn try_send(&mut self, label: L, bytes: &[u8]) -> Result<(), Full> {
        if bytes.len() > self.largest.min(self.bytes.slots()) || self.labels.is_full() {
            return Err(Full);
        }
        self.must_notify = true;
        // The label goes last, so that whoever sees it finds all the bytes.
        self.bytes.write_all(bytes).map_err(|_| Full)?;
        self.labels.push((label, bytes.len())).map_err(|_| Full)
    }

    /// Wakes the receiver if anything is new. It is a system call, so make one for a whole batch.
    pub fn notify(&mut self) {
        if std::mem::take(&mut self.must_notify) {
            self.doorbell.ring();
        }
    }
}

impl<L> Receiver<L> {
    /// The label of the next packet.
    pub fn peek(&self) -> Option<&L> {
        self.labels.peek().ok().map(|(label, _)| label)
    }

    pub fn try_recv(&mut self) -> Option<(L, &mut [u8])> {
        let (label, length) = self.labels.pop().ok()?;
        let bytes = &mut self.buffer[..length];
        self.bytes.read_exact(bytes).ok()?;
        Some((label, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(number: usize) -> Vec<u8> {
        vec![number as u8; number % 11]
    }

    #[test]
    fn packets_cross_threads_whole_and_in_order() {
        let (mut sender, mut receiver) =
            channel(3, 10, Arc::new(Doorbell::new().unwrap()), Paging::UpFront);
        let sender = std::thread::spawn(move || {
            for number in 0..500 {
                while sender.try_send(number, &packet(number)).is_err() {
                    std::thread::yield_now();
                }
            }
        });
        let mut expected = 0;
        while expected < 500 {
            match receiver.try_recv() {
                Some((label, bytes)) => {
                    assert_eq!((label, &*bytes), (expected, &*packet(expected)))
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
        let (mut sender, mut receiver) =
            channel(1, 2, Arc::new(Doorbell::new().unwrap()), Paging::UpFront);
        assert_eq!(sender.try_send(0, b"abc"), Err(Full));
        assert_eq!(sender.try_send(1, b"d"), Ok(()));
        assert_eq!(sender.try_send(2, b"e"), Err(Full));
        assert_eq!(receiver.try_recv(), Some((1, &mut [b'd'][..])));
        assert_eq!(receiver.try_recv(), None);
    }
}
