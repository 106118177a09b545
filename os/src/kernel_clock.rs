//! The monotonic clock as an eBPF program reads it.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

/// Linux gives its first time namespace this fixed number.
const FIRST_TIME_NAMESPACE: &str = "time:[4026531834]";

/// Proof that this process's monotonic clock is the kernel's own.
#[derive(Clone, Copy, Debug)]
pub struct KernelClock(());

impl KernelClock {
    /// `None` if the process may be in a time namespace, whose clock can have an offset.
    pub fn find() -> Option<Self> {
        let is_shared = match fs::read_link("/proc/self/ns/time") {
            Ok(namespace) => namespace == Path::new(FIRST_TIME_NAMESPACE),
            Err(error) => {
                error.kind() == ErrorKind::NotFound && Path::new("/proc/self/ns").exists()
            }
        };
        is_shared.then_some(Self(()))
    }

    /// What `bpf_ktime_get_ns` would return now.
    pub fn nanos(self) -> u64 {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is writable. The call cannot fail for this clock.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }
}
