//! Datagrams that are built ahead, and sent at a set rate.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::socket::{setsockopt, sockopt};

use crate::support::stand_in::datagram_bytes;

/// The most datagrams in one send. The kernel cuts them apart, which lets a core outrun a worker.
const BURST: usize = 32;

/// Sealed datagrams, end to end.
pub(crate) struct Supply {
    /// What each packet has as its plaintext.
    pub(crate) numbers: Range<usize>,
    pub(crate) datagrams: Vec<u8>,
}

/// Source ports, used in turn.
pub(crate) struct Sender(Vec<UdpSocket>);

impl Sender {
    pub(crate) fn new(sockets: impl IntoIterator<Item = UdpSocket>) -> Self {
        let sockets = Vec::from_iter(sockets);
        let size = datagram_bytes() as i32;
        sockets.iter().for_each(|s| setsockopt(s, sockopt::UdpGsoSegment, &size).unwrap());
        Self(sockets)
    }

    /// Sends each datagram once, evenly at `rate` a second or else as fast as it can, and returns
    /// for each the time just before it left.
    pub(crate) fn send(&self, datagrams: &[u8], rate: f64) -> Vec<SystemTime> {
        let size = datagram_bytes();
        let start = Instant::now();
        let burst = burst_at(rate);
        let mut times = Vec::with_capacity(datagrams.len() / size);
        for (chunk, socket) in datagrams.chunks(burst * size).zip(self.0.iter().cycle()) {
            sleep(
                Duration::from_secs_f64(times.len() as f64 / rate).saturating_sub(start.elapsed()),
            );
            times.resize(times.len() + chunk.len() / size, SystemTime::now());
            send(socket, chunk);
        }
        times
    }
}

/// The datagrams in each send. Waking at most 4,000 times a second spares the sender's core.
pub(crate) fn burst_at(rate: f64) -> usize {
    ((rate / 4000.0).ceil() as usize).clamp(1, BURST)
}

/// A node that is down or cut off leaves an error on the socket, which fails one later send.
fn send(socket: &UdpSocket, datagrams: &[u8]) {
    for _ in 0..100 {
        match socket.send(datagrams).map_err(|error| error.kind()) {
            Ok(_) => return,
            Err(ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable) => {}
            Err(other) => panic!("cannot send to the node: {other}"),
        }
    }
    panic!("the node's host refuses every send");
}
