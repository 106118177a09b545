//! Taking a port, and saying what to do if that fails.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::error::explained;
use anyhow::Result;

/// The kernel frees the ports of io_uring and AF_XDP some time after their process has ended.
const PATIENCE: Duration = Duration::from_secs(1);

/// What a port is for.
#[derive(Clone, Copy, Debug)]
pub enum Transport {
    /// Packets.
    Udp,
    /// HTTP.
    Tcp,
}

/// Calls `bind` with `address`, and again for a moment if the port is in use.
pub fn listen<T>(
    transport: Transport,
    address: SocketAddr,
    bind: impl Fn(SocketAddr) -> io::Result<T>,
) -> Result<T> {
    let start = Instant::now();
    let error = loop {
        match bind(address) {
            Ok(bound) => return Ok(bound),
            Err(error) if error.kind() == ErrorKind::AddrInUse && start.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(error) => break error,
        }
    };
    let (name, letter) = match transport {
        Transport::Udp => ("UDP", 'u'),
        Transport::Tcp => ("TCP", 't'),
    };
    let cause = match error.kind() {
        ErrorKind::AddrInUse => format!(
            "the port is in use; stop the program that has it (`ss -{letter}lpn sport = :{}` names \
             it), or choose another",
            address.port()
        ),
        ErrorKind::AddrNotAvailable => {
            "no interface has this address; use one that `ip address` lists, or a wildcard".into()
        }
        ErrorKind::PermissionDenied if address.port() < 1024 => {
            "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or choose a higher port".into()
        }
        _ => format!("{error}; check that the host, and any sandbox, allow this kind of address"),
    };
    Err(explained(format!("cannot listen on {name} {address}: {cause}"), error))
}
