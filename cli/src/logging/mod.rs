//! Logging to standard error, with a fixed-window rate limit for each log statement.

mod sink;

use std::collections::HashMap;
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use log::{LevelFilter, Log, Metadata, Record};
use loopmix_protocol::printable;

pub(crate) use self::sink::{Sink, finish, stop_blocking};

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 10;

/// Starts logging at level `info`, unless `LOOPMIX_LOG` says otherwise.
pub(crate) fn init() {
    let mut builder = env_logger::Builder::new();
    builder.filter_level(LevelFilter::Error).filter_module("loopmix", LevelFilter::Info);
    let to_journal = is_journal();
    builder.target(env_logger::Target::Pipe(Box::new(Sink)));
    builder.format(move |out, record| {
        // Many lines quote a config, a path or another host.
        let message = printable(&record.args().to_string());
        if to_journal {
            // The journal adds the time, and takes syslog's numbers for the levels.
            let priority = [3, 4, 6, 7, 7][record.level() as usize - 1];
            return writeln!(out, "<{priority}>{message}");
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now());
        writeln!(out, "{time} {:5} {message}", record.level())
    });
    let inner = builder.parse_env("LOOPMIX_LOG").build();
    let level = inner.filter();
    if log::set_logger(Box::leak(Box::new(RateLimitedLogger { inner, sites: Mutex::default() })))
        .is_ok()
    {
        log::set_max_level(level);
    }
}

/// Whether standard error is the stream that systemd has connected to its journal.
fn is_journal() -> bool {
    let stream =
        nix::sys::stat::fstat(std::io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The file and line of a log statement.
type Site = (Option<&'static str>, Option<u32>);

struct RateLimitedLogger {
    inner: env_logger::Logger,
    sites: Mutex<HashMap<Site, RateLimit>>,
}

struct RateLimit {
    since: Instant,
    used: u32,
    suppressed: u64,
}

impl RateLimit {
    fn new(now: Instant) -> Self {
        Self { since: now, used: 0, suppressed: 0 }
    }

    /// Returns `None` if this line is over the limit, or else how many were suppressed before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if now.duration_since(self.since) >= WINDOW {
            self.since = now;
            self.used = 0;
        }
        if self.used == LINES_PER_WINDOW {
            self.suppressed += 1;
            return None;
        }
        self.used += 1;
        Some(std::mem::take(&mut self.suppressed))
    }
}

impl Log for RateLimitedLogger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.inner.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !self.inner.matches(record) {
            return;
        }
        let site = (record.file_static(), record.line());
        let now = Instant::now();
        let mut sites = loopmix_base::threads::lock(&self.sites);
        let admitted = sites.entry(site).or_insert_with(|| RateLimit::new(now)).admit(now);
        drop(sites);
        match admitted {
            None => {}
            Some(0) => self.inner.log(record),
            Some(count) => self.inner.log(
                &Record::builder()
                    .metadata(record.metadata().clone())
                    .args(format_args!("{} ({count} like it were suppressed)", record.args()))
                    .build(),
            ),
        }
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_over_the_limit_are_suppressed_and_counted() {
        let start = Instant::now();
        let mut limit = RateLimit::new(start);
        assert_eq!((0..1000).filter_map(|_| limit.admit(start)).count(), 10);
        assert_eq!(limit.admit(start + WINDOW), Some(990));
        assert_eq!(limit.admit(start + WINDOW), Some(0));
    }
}
