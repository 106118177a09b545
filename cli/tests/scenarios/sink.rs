//! What reaches a stand-in. It waits in the kernel until asked for, so no reader needs a core.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_testkit::eventually;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Socket, Type};

use crate::support::stand_in::{StandIn, datagram_bytes};
use crate::support::testbed::Member;

/// A limit, not a reservation. It is enough for half a million datagrams.
const BUFFER_BYTES: usize = 1000 << 20;
const ETHERTYPE_IPV4: u16 = 0x0800;

pub(crate) struct Arrival {
    /// The packet's plaintext.
    pub(crate) number: usize,
    /// By the kernel's stamp.
    pub(crate) time: SystemTime,
    /// All that came before the encrypted body.
    pub(crate) headers: Vec<u8>,
}

pub(crate) struct Sink<'a> {
    socket: OwnedFd,
    owner: &'a StandIn,
    from: &'a Member,
}

impl<'a> Sink<'a> {
    /// Takes the datagrams that come to the stand-in's port.
    pub(crate) fn datagrams(owner: &'a StandIn, from: &'a Member) -> Self {
        Self::new(owner.socket.try_clone().unwrap().into(), owner, from)
    }

    /// Takes whole Ethernet frames as they enter the stand-in's host.
    pub(crate) fn frames(owner: &'a StandIn, from: &'a Member) -> Self {
        let protocol = i32::from(ETHERTYPE_IPV4.to_be()).into();
        let tap =
            owner.lan_host.host.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(protocol)));
        Self::new(tap.unwrap().into(), owner, from)
    }

    fn new(socket: OwnedFd, owner: &'a StandIn, from: &'a Member) -> Self {
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        Self { socket, owner, from }
    }

    /// All that has come since the last call, in order of time.
    pub(crate) fn take(&self) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        let mut datagrams = Vec::new();
        while let Some((bytes, time)) = self.next() {
            // Anything shorter is an ICMP error, or an xdp node prompting the kernel for ARP.
            if let Some(start) = bytes.len().checked_sub(datagram_bytes()) {
                let headers = bytes[..start + loopmix_protocol::link::HEADER_BYTES].to_vec();
                arrivals.push(Arrival { number: 0, time, headers });
                datagrams.push(bytes[start..].to_vec());
            }
        }
        for (arrival, plaintext) in arrivals.iter_mut().zip(self.owner.open(self.from, datagrams)) {
            arrival.number = usize::from_be_bytes(plaintext.try_into().unwrap());
        }
        arrivals.sort_by_key(|arrival| arrival.time);
        arrivals
    }

    /// The same, once at least `count` have come.
    #[track_caller]
    pub(crate) fn wait_for(&self, count: usize) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        eventually(&format!("{count} packets at the sink"), || {
            arrivals.extend(self.take());
            arrivals.len() >= count
        });
        arrivals
    }

    fn next(&self) -> Option<(Vec<u8>, SystemTime)> {
        let mut bytes = vec![0; 2048];
        let mut control = nix::cmsg_space!(TimeSpec);
        let fd = self.socket.as_raw_fd();
        let parts = &mut [IoSliceMut::new(&mut bytes)];
        let message = match recvmsg::<()>(fd, parts, Some(&mut control), MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN) => return None,
            other => other.unwrap(),
        };
        let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs().unwrap().next()
        else {
            panic!("a datagram came without its time");
        };
        let length = message.bytes;
        bytes.truncate(length);
        Some((bytes, UNIX_EPOCH + Duration::from(stamp)))
    }
}

impl Drop for Sink<'_> {
    /// What nobody will ask for is discarded again, at little cost to the node that sends it.
    fn drop(&mut self) {
        let _ = setsockopt(&self.socket, sockopt::RcvBuf, &0);
    }
}
