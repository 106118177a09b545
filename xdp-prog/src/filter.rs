//! Loading the program and putting it on an interface.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use loopmix_os::bpf::{Attachment, CounterMap, Hook, Program, SocketMap};
use loopmix_os::{InterfaceIndex, XdpSocket};

use crate::program::{self, COUNTER_ROWS, Counter, ROW_BYTES};

/// How long a process that has just been killed may take to let go of the interface.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// The datagrams that a filter takes from the kernel.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// Their destination. `0.0.0.0` is any IPv4 address, and `::` any address of either family.
    pub listen: SocketAddr,
    /// Their possible UDP payload lengths. Others to the same destination are dropped.
    pub datagram_bytes: RangeInclusive<usize>,
}

/// What a filter has dropped since it was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// Datagrams of an impossible size.
    pub wrong_size: u64,
    /// Datagrams that came in on a queue without a socket.
    pub no_socket: u64,
}

/// Why a filter is not running.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The process lacks a capability.
    #[error("running an XDP program needs root, or CAP_BPF and CAP_NET_ADMIN")]
    NotPermitted,
    /// The interface is taken.
    #[error(
        "the interface already has an XDP program, and can have only one; stop the process that \
         attached it, or remove it with `ip link set dev NAME xdp off`"
    )]
    Occupied,
    /// The kernel refused for another reason.
    #[error("the kernel refused the XDP program, which needs Linux 5.11 or later")]
    Refused(#[source] io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied => Self::NotPermitted,
            ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => Self::Occupied,
            _ => Self::Refused(error),
        }
    }
}

/// The loaded program. Dropping it takes it off its interface.
#[derive(Debug)]
pub struct Filter {
    attachment: Option<Attachment>,
    program: Program,
    sockets: SocketMap,
    counters: CounterMap,
}

impl Filter {
    /// Builds and loads the program for an interface with `queues` receive queues.
    pub fn load(traffic: &Traffic, queues: u32) -> Result<Self, Error> {
        let sockets = SocketMap::new("loopmix_sockets", queues)?;
        let counters = CounterMap::new("loopmix_drops", COUNTER_ROWS * ROW_BYTES)?;
        let code = program::emit(traffic, sockets.as_fd(), counters.as_fd());
        Ok(Self { attachment: None, program: Program::load("loopmix", &code)?, sockets, counters })
    }

    /// Starts filtering `interface` at `hook`, in place of any earlier attachment of this filter.
    pub fn attach(&mut self, interface: InterfaceIndex, hook: Hook) -> Result<(), Error> {
        self.attachment = None;
        let start = Instant::now();
        loop {
            match self.program.attach(interface, hook).map_err(Error::from) {
                Ok(attachment) => {
                    self.attachment = Some(attachment);
                    return Ok(());
                }
                Err(Error::Occupied) if start.elapsed() < RELEASE_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends the datagrams that arrive on `queue` to `socket`, which must be bound to that queue.
    pub fn serve(&self, queue: u32, socket: &XdpSocket) -> io::Result<()> {
        self.sockets.insert(queue, socket.as_fd())
    }

    /// Reads the counters, which takes no system call and no privilege.
    pub fn drops(&self) -> Drops {
        let total = |counter: Counter| {
            let offsets = (0..COUNTER_ROWS).map(|row| row * ROW_BYTES + counter as u32);
            offsets.map(|offset| self.counters.read(offset as usize)).sum()
        };
        Drops { wrong_size: total(Counter::WrongSize), no_socket: total(Counter::NoSocket) }
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use loopmix_testkit::have_root;
    use rand::RngExt;
    use rand::seq::IndexedRandom;

    use super::*;
    use crate::samples;

    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Verdict {
        Pass,
        WrongSize,
        Take,
    }

    fn reference(traffic: &Traffic, frame: &[u8]) -> Verdict {
        let typed = match &frame[12..] {
            [0x81, 0x00, _, _, rest @ ..] | [0x88, 0xa8, _, _, rest @ ..] | rest => rest,
        };
        let (destination, udp): (IpAddr, _) = match typed {
            [0x08, 0x00, ip @ ..] if ip.len() >= 28 && ip[0] == 0x45 && ip[9] == 17 => {
                if ip[6] & 0x3f != 0 || ip[7] != 0 {
                    return Verdict::Pass;
                }
                (<[u8; 4]>::try_from(&ip[16..20]).unwrap().into(), &ip[20..])
            }
            [0x86, 0xdd, ip @ ..] if ip.len() >= 48 && ip[6] == 17 => {
                (<[u8; 16]>::try_from(&ip[24..40]).unwrap().into(), &ip[40..])
            }
            _ => return Verdict::Pass,
        };
        let ours = match traffic.listen.ip() {
            IpAddr::V4(any) if any.is_unspecified() => destination.is_ipv4(),
            listen => listen.is_unspecified() || listen == destination,
        };
        let length = usize::from(u16::from_be_bytes([udp[4], udp[5]]));
        if !ours || udp[2..4] != traffic.listen.port().to_be_bytes() {
            Verdict::Pass
        } else if length >= 8 && traffic.datagram_bytes.contains(&(length - 8)) {
            Verdict::Take
        } else {
            Verdict::WrongSize
        }
    }

    /// The filter has no socket, so what it would take shows up in that counter.
    fn observe(filter: &Filter, frame: &[u8]) -> Verdict {
        let before = filter.drops();
        let action = filter.program.test_run(frame).unwrap();
        let after = filter.drops();
        match (action, after.wrong_size - before.wrong_size, after.no_socket - before.no_socket) {
            (2, 0, 0) => Verdict::Pass,
            (1, 1, 0) => Verdict::WrongSize,
            (1, 0, 1) => Verdict::Take,
            other => panic!("action and counts {other:?}"),
        }
    }

    #[test]
    fn the_program_agrees_with_a_plain_classifier() {
        if !have_root() {
            return;
        }
        let addresses = ["192.0.2.200", "192.0.2.1", "2001:db8::ff", "2001:db8:1::ff"];
        let mut rng = samples::rng(3);
        for listen in ["192.0.2.200:40000", "0.0.0.0:40000", "[2001:db8::ff]:40000", "[::]:40000"] {
            let traffic = Traffic { listen: listen.parse().unwrap(), datagram_bytes: 250..=260 };
            let filter = Filter::load(&traffic, 1).unwrap();
            let mut seen = [0; 3];
            for _ in 0..8000 {
                let ip = addresses.choose(&mut rng).unwrap().parse().unwrap();
                let to = SocketAddr::new(ip, if rng.random_ratio(1, 8) { 22 } else { 40_000 });
                let from = samples::random_address(&mut rng, to.is_ipv4());
                let payload = vec![0; *[0, 249, 250, 260, 261].choose(&mut rng).unwrap()];
                let mut frame =
                    samples::frame(from, to, rng.random::<bool>().then_some(7), &payload);
                samples::maybe_spoil(&mut rng, &mut frame);
                let verdict = observe(&filter, &frame);
                assert_eq!(verdict, reference(&traffic, &frame), "{listen}: {frame:02x?}");
                seen[verdict as usize] += 1;
            }
            assert!(seen.iter().all(|&count| count > 100), "{listen}: {seen:?}");
        }
    }

    #[test]
    fn options_fragments_and_extension_headers_are_left_to_the_kernel() {
        if !have_root() {
            return;
        }
        let traffic = Traffic { listen: "[::]:9".parse().unwrap(), datagram_bytes: 0..=100 };
        let filter = Filter::load(&traffic, 1).unwrap();
        for (what, address, offset, byte) in [
            ("options", "192.0.2.1:9", 0, 0x46),
            ("a first fragment", "192.0.2.1:9", 6, 0x20),
            ("a last fragment", "192.0.2.1:9", 7, 1),
            ("hop-by-hop options", "[2001:db8::1]:9", 6, 0),
            ("a fragment header", "[2001:db8::1]:9", 6, 44),
        ] {
            let address = address.parse().unwrap();
            let mut frame = samples::frame(address, address, None, &[0; 50]);
            assert_eq!(observe(&filter, &frame), Verdict::Take);
            frame[14 + offset] = byte;
            assert_eq!(observe(&filter, &frame), Verdict::Pass, "{what}");
        }
    }
}
