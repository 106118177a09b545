//! Many datagrams in one system call, straight to and from frames.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use crate::errno::check;
use crate::frame::{Frame, FramePool};
use crate::udp_address::RawAddress;
use crate::udp_control::Received;

/// Where in its frame a socket puts a datagram. One too long for the rest of the frame is cut, but
/// is then still longer than any that [`FrameSize::for_datagram`](crate::FrameSize::for_datagram)
/// chooses that frame size for.
pub(crate) const DATAGRAM_START: usize = 192;

/// The scratch space of `recvmmsg` and `sendmmsg`.
pub struct Mmsg {
    headers: Box<[libc::mmsghdr]>,
    parts: Box<[(libc::iovec, RawAddress, Received)]>,
}

impl Mmsg {
    /// Makes room for `batch` datagrams a call.
    pub fn new(batch: usize) -> Self {
        // SAFETY: these are integers, null pointers and bytes, for all of which zero is valid.
        let (header, part) = unsafe { mem::zeroed() };
        Self { headers: vec![header; batch].into(), parts: vec![part; batch].into() }
    }

    /// Appends up to a batch of the datagrams that are waiting, and says how many. Never blocks.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        pool: &mut FramePool,
        frames: &mut Vec<Frame>,
    ) -> io::Result<usize> {
        let first = frames.len();
        frames.extend(std::iter::from_fn(|| pool.take()).take(self.headers.len()));
        for (place, frame) in frames[first..].iter_mut().enumerate() {
            self.point(place, &mut pool.bytes(frame)[DATAGRAM_START..], RawAddress::default());
        }
        let fd = socket.as_raw_fd();
        let headers = self.link(frames.len() - first, Received::BYTES);
        // SAFETY: each header points at its own parts in `self` and into its own frame, whose
        // handle we hold. The kernel is done with them all when the call returns.
        let result = check(unsafe {
            let count = headers.len() as libc::c_uint;
            libc::recvmmsg(
                fd,
                headers.as_mut_ptr(),
                count,
                libc::MSG_DONTWAIT as _,
                ptr::null_mut(),
            )
        });

        let count = result.as_ref().map_or(0, |&count| count as usize);
        // In reverse, so that the pool hands out the same frames in the same order next time.
        frames.drain(first + count..).rev().for_each(|frame| pool.release(frame));
        for (place, frame) in frames[first..].iter_mut().enumerate() {
            let end = DATAGRAM_START + self.headers[place].msg_len as usize;
            let (_, source, Received(control)) = &self.parts[place];
            pool.describe(frame, DATAGRAM_START..end, source.get());
            let written = control.get(..self.headers[place].msg_hdr.msg_controllen as _);
            if let Some(address) = written.and_then(Received::destination) {
                pool.set_origin(frame, address, None);
            }
        }
        match result {
            Err(error) if !is_passing(&error) => Err(error),
            _ => Ok(count),
        }
    }

    /// Sends frames to their peers, in order, until one fails, and says how many went. It is an
    /// error only if the first fails. Never blocks.
    pub fn send(
        &mut self,
        socket: &UdpSocket,
        pool: &FramePool,
        frames: &mut [Frame],
    ) -> io::Result<usize> {
        let count = frames.len().min(self.headers.len());
        for (place, frame) in frames[..count].iter_mut().enumerate() {
            let peer = RawAddress::new(pool.peer(frame));
            self.point(place, pool.datagram(frame), peer);
        }
        let fd = socket.as_raw_fd();
        let headers = self.link(count, 0).as_mut_ptr();
        // SAFETY: as in `receive`, for the first `count` headers.
        let sent = unsafe { libc::sendmmsg(fd, headers, count as _, libc::MSG_DONTWAIT as _) };
        check(sent).map(|sent| sent as usize)
    }

    fn point(&mut self, place: usize, bytes: &mut [u8], address: RawAddress) {
        let buffer = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        self.parts[place].0 = buffer;
        self.parts[place].1 = address;
    }

    /// The first `count` headers, each pointing at its buffer, its address and so many `control_bytes`.
    fn link(&mut self, count: usize, control_bytes: usize) -> &mut [libc::mmsghdr] {
        for (header, (buffer, address, control)) in
            self.headers[..count].iter_mut().zip(&mut self.parts)
        {
            header.msg_hdr.msg_iov = buffer;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_control = ptr::from_mut(control).cast();
            header.msg_hdr.msg_controllen = control_bytes.min(Received::BYTES) as _;
            header.msg_hdr.msg_name = ptr::from_mut(address).cast();
            header.msg_hdr.msg_namelen = RawAddress::BYTES as libc::socklen_t;
        }
        &mut self.headers[..count]
    }
}

/// Whether a socket or ring that gave this error may work at the next try.
pub(crate) fn is_passing(error: &io::Error) -> bool {
    use libc::{EAGAIN, EBUSY, EINTR, ENOBUFS, ENOMEM};
    matches!(error.raw_os_error(), Some(EAGAIN | EBUSY | EINTR | ENOBUFS | ENOMEM))
}
