//! A relay in front of a node, which loses datagrams on demand. For one client it is also a NAT.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::net::Net;

/// The first byte of a datagram on a client link.
const CLIENT_LINK: u8 = 0x82;

#[derive(Default)]
pub(crate) struct Faults {
    /// Lose every tenth datagram from the client, and to it.
    pub(crate) lossy_client: AtomicBool,
    /// Lose every tenth datagram from other nodes.
    pub(crate) lossy_nodes: AtomicBool,
    /// Lose everything that comes for the node.
    pub(crate) blackout: AtomicBool,
    /// Give the client another outside address.
    pub(crate) moved: AtomicBool,
    pub(crate) lost: AtomicU64,
    client: Mutex<Option<SocketAddr>>,
}

impl Faults {
    /// Counts a datagram in `seen`, and says whether it gets through.
    fn lets_through(&self, fault: &AtomicBool, seen: &mut u64) -> bool {
        *seen += 1;
        let lose = fault.load(Relaxed) && seen.is_multiple_of(10);
        self.lost.fetch_add(lose.into(), Relaxed);
        !lose
    }
}

/// Puts a relay before `node`, which listens on port `offset`. It ends with the result.
pub(crate) fn relay(net: &Net, node: &str, offset: u16) -> Arc<Faults> {
    let behind = net.ports.address(offset);
    let before = net.ports.address(60);
    net.edit(node, "runtime_dir", &format!("address = \"{before}\"\nruntime_dir"));
    let bind = |address| Arc::new(UdpSocket::bind(address).unwrap());
    let front = bind(before);
    let outside = [61, 62].map(|offset| bind(net.ports.address(offset)));
    let faults = Arc::<Faults>::default();

    for (moved, socket) in [false, true].into_iter().zip(&outside) {
        // Like a NAT, it lets in only what comes from the port that was sent to.
        socket.connect(behind).unwrap();
        let front = Arc::clone(&front);
        let mut seen = 7;
        spawn_forwarder(socket, &faults, move |faults, datagram, _| {
            let client =
                faults.client.lock().unwrap().filter(|_| faults.moved.load(Relaxed) == moved);
            // The count slips, so that it hits each place of an answer in turn.
            seen += u64::from(seen % 47 == 0);
            if let Some(client) =
                client.filter(|_| faults.lets_through(&faults.lossy_client, &mut seen))
            {
                let _ = front.send_to(datagram, client);
            }
        });
    }
    let mut from_client = 0;
    let mut from_nodes = 0;
    spawn_forwarder(&front, &faults, move |faults, datagram, from| {
        let passes = if datagram[0] == CLIENT_LINK {
            *faults.client.lock().unwrap() = Some(from);
            faults.lets_through(&faults.lossy_client, &mut from_client)
        } else {
            faults.lets_through(&faults.lossy_nodes, &mut from_nodes)
        };
        if passes && !faults.blackout.load(Relaxed) {
            let _ = outside[usize::from(faults.moved.load(Relaxed))].send(datagram);
        }
    });
    faults
}

fn spawn_forwarder(
    socket: &Arc<UdpSocket>,
    faults: &Arc<Faults>,
    mut pass: impl FnMut(&Faults, &[u8], SocketAddr) + Send + 'static,
) {
    let socket = Arc::clone(socket);
    let faults = Arc::downgrade(faults);
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        while faults.strong_count() > 0 {
            if let (Ok((length, from)), Some(faults)) =
                (socket.recv_from(&mut buffer), faults.upgrade())
            {
                pass(&faults, &buffer[..length], from);
            }
        }
    });
}
