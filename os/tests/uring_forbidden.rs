//! A container's seccomp profile refuses io_uring, and the probe must say so.

#![allow(unsafe_code, reason = "a seccomp filter is installed through prctl")]

use std::io::ErrorKind;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_ulong, sock_filter};
use loopmix_os::UdpRing;

/// Makes `io_uring_setup` fail with `EPERM` in this thread and those that it starts.
fn forbid_io_uring() {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_io_uring_setup as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let on: c_ulong = 1;
    let unused: c_ulong = 0;
    let mode = c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the program outlives the call, which copies it.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program), 0);
    }
}

#[test]
fn the_probe_fails_where_io_uring_is_forbidden() {
    forbid_io_uring();
    assert_eq!(UdpRing::probe().unwrap_err().kind(), ErrorKind::PermissionDenied);
}
