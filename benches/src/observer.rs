//! Progress reporting and interruption, and a parallel loop that supports both.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};

use anyhow::{Result, ensure};

/// Receives a benchmark's progress, from any of its threads, and can stop it.
pub trait Observer: Sync {
    /// Something that the user should know in order to read the result.
    fn note(&self, text: &str);

    /// `done` of the `total` steps of `task` are finished. Called often, and not always in order.
    fn progress(&self, task: &str, done: usize, total: usize);

    /// Once this is true, the benchmark cleans up and fails.
    fn interrupted(&self) -> bool;
}

pub(crate) fn check_interrupt(observer: &dyn Observer) -> Result<()> {
    ensure!(!observer.interrupted(), "interrupted");
    Ok(())
}

/// Waits for a thread's result, and passes on its panic.
pub(crate) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Shares `jobs` among all cores, each of which does them with a closure from `make_worker`.
pub(crate) fn on_all_cores<Job, Worker: FnMut(Job) -> Result<()>>(
    observer: &dyn Observer,
    task: &str,
    jobs: impl ExactSizeIterator<Item = Job> + Send,
    make_worker: impl Fn() -> Worker + Sync,
) -> Result<()> {
    let total = jobs.len();
    let done = AtomicUsize::new(0);
    let jobs = Mutex::new(jobs);
    let next_job = || jobs.lock().ok()?.next();
    let work = || {
        let mut worker = make_worker();
        while let Some(job) = next_job() {
            check_interrupt(observer)?;
            worker(job)?;
            observer.progress(task, done.fetch_add(1, Relaxed) + 1, total);
        }
        Ok(())
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().try_for_each(join)
    })
}
