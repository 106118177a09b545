//! Where log lines go. A server queues them for a thread of their own, so that it never waits for
//! whatever reads its log.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_os::privileges::UnixUser;

const QUEUED_LINES: usize = 1000;

/// How long a process that is ending waits for its last lines to be read.
const PATIENCE: Duration = Duration::from_secs(2);

static QUEUE: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static UNWRITTEN: AtomicU64 = AtomicU64::new(0);
static LOST: AtomicU64 = AtomicU64::new(0);

/// Standard error. Each write must be whole lines.
pub(crate) struct Sink;

impl Write for Sink {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let Some(queue) = QUEUE.get() else { return io::stderr().write(lines) };
        UNWRITTEN.fetch_add(1, Relaxed);
        if queue.try_send(lines.into()).is_err() {
            UNWRITTEN.fetch_sub(1, Relaxed);
            LOST.fetch_add(1, Relaxed);
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// From now on lines are queued, and lost if the queue is full. `unix_user` is whom the process is
/// to become.
pub(crate) fn stop_blocking(unix_user: Option<UnixUser>) -> Result<()> {
    let (queue, lines) = mpsc::sync_channel(QUEUED_LINES);
    let (confined, outcome) = mpsc::channel();
    loopmix_base::threads::spawn("log", move || {
        let _ = confined.send(unix_user.map(UnixUser::confine_this_thread).transpose());
        write_out(&lines);
    })?;
    outcome.recv()??;
    QUEUE.get_or_init(|| queue);
    Ok(())
}

fn write_out(lines: &Receiver<Vec<u8>>) {
    for line in lines {
        let _ = io::stderr().write_all(&line);
        if UNWRITTEN.load(Relaxed) == 1
            && let lost @ 1.. = LOST.swap(0, Relaxed)
        {
            log::warn!("{lost} line(s) of this log were lost, because nothing read it");
        }
        UNWRITTEN.fetch_sub(1, Relaxed);
    }
}

/// Call this before the process ends.
pub(crate) fn finish() {
    let start = Instant::now();
    while UNWRITTEN.load(Relaxed) > 0 && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
