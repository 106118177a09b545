//! Sending several datagrams of one size to one peer, in one call where the kernel can.

use std::io::{self, IoSlice};
use std::net::UdpSocket;

use socket2::{MsgHdr, SockRef};

use crate::ReturnPath;
use crate::udp_control::ToSend;

/// What one call can take: the payload of the largest IPv4 packet.
const MOST_BYTES: usize = 65_507;

/// Datagrams of one size that lie end to end, and where they go.
#[derive(Clone, Copy, Debug)]
pub struct Burst<'a> {
    /// They go to its peer, from its local address.
    pub path: ReturnPath,
    /// At most 64 of them.
    pub datagrams: &'a [u8],
    /// The size of each.
    pub datagram_bytes: usize,
}

impl Burst<'_> {
    /// Says how many datagrams the kernel has taken. It never blocks.
    pub fn send(self, socket: &UdpSocket) -> usize {
        let size = self.datagram_bytes.clamp(1, MOST_BYTES);
        let send_group = |group: &[u8]| {
            let segment = (group.len() > size).then_some(size as u16);
            match self.call(socket, group, segment) {
                Ok(()) => group.len() / size,
                // The kernel cuts up nothing that it would have to fragment, or that IPsec carries.
                Err(error) if segment.is_some() && is_unsegmentable(&error) => {
                    group.chunks(size).filter(|one| self.call(socket, one, None).is_ok()).count()
                }
                Err(_) => 0,
            }
        };
        self.datagrams.chunks(MOST_BYTES / size * size).map(send_group).sum()
    }

    fn call(&self, socket: &UdpSocket, bytes: &[u8], segment: Option<u16>) -> io::Result<()> {
        let peer = self.path.peer.into();
        let buffers = [IoSlice::new(bytes)];
        let control = ToSend::new(self.path.local, segment);
        let message =
            MsgHdr::new().with_addr(&peer).with_buffers(&buffers).with_control(control.as_bytes());
        SockRef::from(socket).sendmsg(&message, libc::MSG_DONTWAIT).map(drop)
    }
}

fn is_unsegmentable(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EMSGSIZE | libc::EIO))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{FramePool, FrameSize, Mmsg, bind_udp_listeners, serve_users};

    #[test]
    fn a_wildcard_answers_from_the_address_that_was_asked_with_every_datagram_apart() {
        for wildcard in ["0.0.0.0:0", "[::]:0"] {
            let server = bind_udp_listeners(wildcard.parse().unwrap(), 1).unwrap().remove(0);
            serve_users(&server).unwrap();
            let client = UdpSocket::bind("127.0.0.1:0").unwrap();
            client.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
            client.connect(("127.0.0.9", server.local_addr().unwrap().port())).unwrap();
            client.send(b"hello").unwrap();

            let mut pool = FramePool::new(FrameSize::LARGEST, 1).unwrap();
            let mut frames = Vec::new();
            loopmix_testkit::wait_for("the datagram", || {
                Mmsg::new(1).receive(&server, &mut pool, &mut frames).unwrap().checked_sub(1)
            });
            let datagrams = &Vec::from_iter((0..50).flat_map(|number| [number; 1414]));
            let path = pool.return_path(&frames[0]);
            assert_eq!(Burst { path, datagrams, datagram_bytes: 1414 }.send(&server), 50);
            for expected in datagrams.chunks(1414) {
                let mut buffer = [0; 2000];
                let length = client.recv(&mut buffer).unwrap();
                assert_eq!(&buffer[..length], expected);
            }
        }
    }
}
