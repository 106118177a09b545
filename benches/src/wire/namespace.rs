//! Network namespaces that have no name, so that they vanish however the process ends.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::thread;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};

use crate::observer::join;

pub(crate) struct Namespace(File);

impl Namespace {
    pub(super) fn create() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace, which takes root")?;
            let handle = File::open("/proc/thread-self/ns/net");
            handle.map(Self).context("cannot hold a network namespace; is /proc mounted?")
        })
    }

    /// Runs `work` inside. The sockets and threads that it makes stay there.
    pub(super) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
            work()
        })
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A namespace belongs to a thread, and the caller's must not change.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| join(scope.spawn(work)))
}
