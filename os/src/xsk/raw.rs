//! The system calls of an AF_XDP socket.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;
use std::{io, mem, ptr};

use super::ring::Ring;
use crate::errno::check;
use crate::{FramePool, InterfaceIndex, wait_readable};

#[derive(Debug)]
pub(super) struct RawSocket(OwnedFd);

/// How a socket is bound to its queue.
#[derive(Clone, Copy)]
pub(super) enum Binding<'a> {
    ZeroCopy,
    Copy,
    /// With the memory (UMEM), the mode and the wake-up flag of a socket that is bound already.
    Beside(&'a RawSocket),
}

impl RawSocket {
    pub(super) fn new() -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
        // SAFETY: `socket` takes no pointers, and nothing else owns the descriptor that it makes.
        unsafe {
            check(libc::socket(libc::AF_XDP, kind, 0)).map(|fd| Self(OwnedFd::from_raw_fd(fd)))
        }
    }

    /// Pins the pool's whole arena. The kernel touches only the frames that a ring gives it.
    pub(super) fn register(&self, pool: &FramePool) -> io::Result<()> {
        let region = libc::xdp_umem_reg {
            addr: pool.memory().as_ptr() as u64,
            len: pool.arena_bytes() as u64,
            chunk_size: pool.frame_size().bytes() as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        self.set(libc::SOL_XDP, libc::XDP_UMEM_REG, region)
    }

    /// Makes and maps the ring that `option` names.
    pub(super) fn ring<T>(&self, option: c_int, entries: u32) -> io::Result<Ring<T>> {
        self.set(libc::SOL_XDP, option, entries)?;
        // SAFETY: the offsets are plain integers.
        let all: libc::xdp_mmap_offsets = unsafe { self.get(libc::XDP_MMAP_OFFSETS) }?;
        let (page, layout) = match option {
            libc::XDP_RX_RING => (libc::XDP_PGOFF_RX_RING as u64, all.rx),
            libc::XDP_TX_RING => (libc::XDP_PGOFF_TX_RING as u64, all.tx),
            libc::XDP_UMEM_FILL_RING => (libc::XDP_UMEM_PGOFF_FILL_RING, all.fr),
            _ => (libc::XDP_UMEM_PGOFF_COMPLETION_RING, all.cr),
        };
        Ring::map(self.as_fd(), page, layout, entries)
    }

    pub(super) fn bind(
        &self,
        interface: InterfaceIndex,
        queue: u32,
        binding: Binding,
    ) -> io::Result<()> {
        let (flags, shared_fd) = match binding {
            Binding::ZeroCopy => (libc::XDP_ZEROCOPY | libc::XDP_USE_NEED_WAKEUP, 0),
            Binding::Copy => (libc::XDP_COPY | libc::XDP_USE_NEED_WAKEUP, 0),
            Binding::Beside(first) => (libc::XDP_SHARED_UMEM, first.0.as_raw_fd() as u32),
        };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: interface.0,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: shared_fd,
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and length describe `address`.
        check(unsafe { libc::bind(self.0.as_raw_fd(), (&raw const address).cast(), len) }).map(drop)
    }

    pub(super) fn statistics(&self) -> io::Result<libc::xdp_statistics> {
        // SAFETY: the statistics are plain integers.
        unsafe { self.get(libc::XDP_STATISTICS) }
    }

    /// Makes the kernel look at the send ring.
    pub(super) fn kick_send(&self) -> io::Result<()> {
        // SAFETY: the buffer is empty.
        check(unsafe { libc::send(self.0.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) })
            .map(drop)
    }

    /// Wakes the driver on whichever of its rings have asked for it.
    pub(super) fn wake_driver(&self) {
        // A failure leaves the frames in the ring, and the next flush tries again.
        let _ = wait_readable([self.as_fd()], Duration::ZERO);
    }

    /// Makes the driver look at the fill ring, and runs it here if the socket polls busily.
    pub(super) fn kick_receive(&self) {
        // SAFETY: the buffer is empty. A failure means a link that is down, with nothing to receive.
        unsafe { libc::recv(self.0.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    pub(super) fn set<T>(&self, level: c_int, option: c_int, value: T) -> io::Result<()> {
        let pointer = (&raw const value).cast();
        let len = size_of::<T>() as libc::socklen_t;
        // SAFETY: the pointer and length describe `value`, which the kernel only reads.
        check(unsafe { libc::setsockopt(self.0.as_raw_fd(), level, option, pointer, len) })
            .map(drop)
    }

    /// # Safety
    /// Any bit pattern must be a valid `T`.
    unsafe fn get<T>(&self, option: c_int) -> io::Result<T> {
        let mut len = size_of::<T>() as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes, and the caller vouches for any bytes.
        unsafe {
            let mut value: T = mem::zeroed();
            let pointer = (&raw mut value).cast();
            check(libc::getsockopt(self.0.as_raw_fd(), libc::SOL_XDP, option, pointer, &mut len))?;
            Ok(value)
        }
    }
}

impl AsFd for RawSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
