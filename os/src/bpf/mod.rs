//! The part of the `bpf` system call that an XDP filter needs.
//!
//! Each command has its own `#[repr(C)]` arguments: a prefix of the kernel's `bpf_attr`, which
//! treats the rest as zero. None of them has implicit padding, which the kernel would read.

mod map;
mod program;

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::ptr;

pub use map::{CounterMap, SocketMap};
pub use program::{Attachment, Hook, Program};

use crate::errno::check;

#[derive(Clone, Copy)]
enum Command {
    CreateMap = 0,
    UpdateElement = 2,
    LoadProgram = 5,
    TestRun = 10,
    CreateLink = 28,
}

/// # Safety
/// `arguments` must have the layout of `command`, and every address in it must be valid for what
/// the command does there.
unsafe fn call<T>(command: Command, arguments: &mut T) -> io::Result<libc::c_long> {
    let arguments = ptr::from_mut(arguments);
    // SAFETY: the pointer and size describe one live value; the caller answers for its contents.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, command as libc::c_int, arguments, size_of::<T>())
    })
}

/// # Safety
/// As for [`call`], and `command` must be one that returns a new descriptor.
unsafe fn create<T>(command: Command, arguments: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: the caller upholds the contract of `call`, and nothing else owns a new descriptor.
    unsafe { call(command, arguments).map(|fd| OwnedFd::from_raw_fd(fd as RawFd)) }
}

/// The name that `bpftool` and `ip link` show, cut to the kernel's limit.
fn object_name(name: &str) -> [u8; 16] {
    let mut field = [0; 16];
    let len = name.len().min(field.len() - 1);
    field[..len].copy_from_slice(&name.as_bytes()[..len]);
    field
}
