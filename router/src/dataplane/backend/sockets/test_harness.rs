//! Driving a socket backend as a worker would.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loopmix_os::{Doorbell, Frame};
use loopmix_testkit::{eventually, have_io_uring};

use crate::dataplane::backend::mio::MioBackend;
use crate::dataplane::backend::uring::UringBackend;
use crate::dataplane::backend::{BATCH, Backend, BackendConfig, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;

pub(super) const SIZE: usize = 1400;
pub(super) const HELD: u32 = 300;

/// A sleep that a passing test never sees the end of.
pub(super) const LONG: Duration = Duration::from_secs(90);

pub(super) type Make = fn(&BackendConfig) -> Result<Box<dyn Backend>>;

/// Runs `test` on each backend.
pub(super) fn on_both(test: impl Fn(Make)) {
    // Each backend opens 128 sockets, and many tests run at once.
    loopmix_os::privileges::allow_open_files().unwrap();
    println!("on mio");
    test(|config| Ok(Box::new(MioBackend::new(config)?)));
    if !have_io_uring() {
        return;
    }
    println!("on io-uring");
    test(|config| Ok(Box::new(UringBackend::new(config)?)));
}

pub(super) fn config(listen: &str, workers: usize) -> BackendConfig {
    let small = BackendConfig::small(listen.parse().unwrap(), SIZE - 1..=SIZE);
    BackendConfig { workers: Some(workers), held_frames: HELD, ..small }
}

pub(super) fn address_of(backend: &dyn Backend) -> SocketAddr {
    backend.address()
}

/// An ordinary socket, and its address.
pub(super) fn peer(ip: &str) -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((ip, 0)).unwrap();
    socket.set_read_timeout(Some(LONG)).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// The next datagram, and where it came from.
pub(super) fn read(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 2 * SIZE];
    loop {
        match socket.recv_from(&mut buffer) {
            Ok((length, source)) => return (buffer[..length].to_vec(), source),
            // A ring that this thread closed does that.
            Err(error) => assert_eq!(error.kind(), ErrorKind::Interrupted),
        }
    }
}

pub(super) struct Worker {
    pub(super) queue: Box<dyn Queue>,
    pub(super) counters: Counters,
    pub(super) doorbell: Arc<Doorbell>,
}

impl Worker {
    pub(super) fn open(backend: &dyn Backend, number: usize) -> Self {
        let doorbell = Arc::new(Doorbell::new().unwrap());
        let queue = backend.open(number, Arc::clone(&doorbell)).unwrap();
        Self { queue, counters: Counters::default(), doorbell }
    }

    /// One batch, which must fit the space that a worker has for it.
    pub(super) fn poll(&mut self) -> Vec<Frame> {
        let mut frames = Vec::with_capacity(BATCH);
        self.queue.receive(&mut frames, &self.counters).unwrap();
        assert_eq!(frames.capacity(), BATCH);
        frames
    }

    pub(super) fn receive(&mut self, count: usize) -> Vec<Frame> {
        let mut frames = Vec::new();
        eventually("datagrams to arrive", || {
            frames.extend(self.poll());
            frames.len() >= count
        });
        frames
    }

    /// Receives a batch and throws it away. Says how large it was.
    pub(super) fn discard(&mut self) -> usize {
        self.poll().into_iter().map(|frame| self.queue.pool().release(frame)).count()
    }

    pub(super) fn send(&mut self, mut frames: Vec<Frame>) {
        assert!(frames.len() <= self.queue.room());
        self.queue.send(&mut frames, &self.counters).unwrap();
        assert_eq!((frames.len(), self.queue.in_flight()), (0, 0));
    }

    /// Sends a batch whose datagrams are filled with 0, 1, 2 and so on.
    pub(super) fn send_to(&mut self, peers: &[SocketAddr]) {
        let pool = self.queue.pool();
        let frames = (0..).zip(peers).map(|(n, &peer)| pool.take_with(&[n; SIZE], peer).unwrap());
        let frames = frames.collect();
        self.send(frames);
    }

    /// The frames in the pool, once an idle backend has taken what it keeps.
    pub(super) fn free_frames(&mut self) -> usize {
        assert_eq!(self.discard(), 0);
        self.queue.pool().available()
    }

    pub(super) fn dropped(&self, reason: DropReason) -> u64 {
        self.counters.dropped(reason).get()
    }
}
