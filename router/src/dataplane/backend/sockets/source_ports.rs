//! The ports that a node sends from.
//!
//! A receiver spreads flows over its workers, and a node has few neighbours, so one port would
//! load one worker. A port for each worker would tell an observer which core held each packet.
//! Hence one pool for the whole node, and a fresh draw for every packet.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use loopmix_crypto::SecureRng;
use loopmix_os::bind_udp_sender;
use rand::RngExt;

/// Enough flows to reach some tens of workers, within the usual limit of 1,024 open files.
pub(super) const PORTS: usize = 128;

/// Other nodes on this host listen near our port, and may not have started yet.
pub(super) const KEEP_CLEAR: u16 = 256;

pub(super) struct SourcePorts(Arc<[UdpSocket]>);

impl SourcePorts {
    /// Takes ephemeral ports on the address that the node listens on.
    pub(super) fn bind(listen: SocketAddr) -> Result<Self> {
        let mut any_port = listen;
        any_port.set_port(0);
        let mut sockets = Vec::with_capacity(PORTS);
        let mut attempts = 0..32 * PORTS;
        while sockets.len() < PORTS && attempts.next().is_some() {
            let socket = bind_udp_sender(any_port).with_context(|| {
                format!(
                    "cannot open {PORTS} source ports on {}; check the open file limit and \
                     net.ipv4.ip_local_port_range",
                    listen.ip()
                )
            })?;
            if socket.local_addr()?.port().abs_diff(listen.port()) > KEEP_CLEAR {
                sockets.push(socket);
            }
        }
        ensure!(
            sockets.len() == PORTS,
            "cannot find {PORTS} source ports more than {KEEP_CLEAR} from port {}; widen \
             net.ipv4.ip_local_port_range",
            listen.port()
        );
        Ok(Self(sockets.into()))
    }

    pub(super) fn draw(&self) -> PortDraw {
        PortDraw { sockets: Arc::clone(&self.0), rng: SecureRng::new() }
    }
}

/// One worker's use of the pool.
pub(crate) struct PortDraw {
    sockets: Arc<[UdpSocket]>,
    rng: SecureRng,
}

impl PortDraw {
    /// The sockets to send the next packets from, one for each, without end.
    pub(crate) fn sockets(&mut self) -> impl Iterator<Item = &UdpSocket> {
        let Self { sockets, rng } = self;
        let sockets: &[UdpSocket] = sockets;
        std::iter::repeat_with(move || &sockets[rng.random_range(0..PORTS)])
    }
}
