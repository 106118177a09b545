//! Keeping systemd informed. Without it, nothing here has any effect.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How far each report of a stopping process puts off its being killed.
const REPRIEVE_MICROS: u32 = 60_000_000;

/// How a process is doing.
#[derive(Debug)]
pub(crate) struct Health {
    /// A line for `systemctl status`.
    pub(crate) summary: String,
    /// Whether its threads still run. If not, the watchdog goes unfed and restarts the process.
    pub(crate) is_alive: bool,
}

/// The service manager that started this process.
#[derive(Debug)]
pub(crate) struct Supervisor {
    /// `None` if nobody listens.
    next_report: Option<Instant>,
    interval: Duration,
    is_stopping: bool,
}

impl Supervisor {
    /// Says that start-up has succeeded.
    pub(crate) fn ready() -> Self {
        tell(&[NotifyState::Ready]);
        let watchdog = sd_notify::watchdog_enabled().unwrap_or(Duration::MAX);
        Self {
            next_report: std::env::var_os("NOTIFY_SOCKET").map(|_| Instant::now()),
            interval: REPORT_INTERVAL.min(watchdog / 4),
            is_stopping: false,
        }
    }

    /// Says that the process has begun to stop, which may take as long as its longest delay.
    pub(crate) fn stopping(&mut self) {
        self.is_stopping = true;
        tell(&[NotifyState::Stopping]);
    }

    /// Call this often. It asks for `health` only when a report is due.
    pub(crate) fn report(&mut self, health: impl FnOnce() -> Health) {
        let Some(due) = self.next_report.as_mut().filter(|due| **due <= Instant::now()) else {
            return;
        };
        *due = Instant::now() + self.interval;
        let Health { summary, is_alive } = health();
        // Each line of a notification is a command.
        let summary = summary.replace(char::is_control, " ");
        let mut news = vec![NotifyState::Status(&summary)];
        news.extend(is_alive.then_some(NotifyState::Watchdog));
        if is_alive && self.is_stopping {
            news.push(NotifyState::ExtendTimeoutUsec(REPRIEVE_MICROS));
        }
        tell(&news);
    }
}

fn tell(news: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(news) {
        log::warn!("cannot reach the service manager at NOTIFY_SOCKET: {error}");
    }
}
