//! Reports readiness and health to systemd with `sd_notify`. Without systemd it does nothing.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// Each report from a stopping process extends systemd's stop timeout by this much.
const STOP_EXTENSION_MICROS: u32 = 60_000_000;

/// How a process is doing.
#[derive(Debug)]
pub(crate) struct Health {
    /// A line for `systemctl status`.
    pub(crate) summary: String,
    /// Whether its threads still run. If not, systemd's watchdog times out and restarts it.
    pub(crate) is_alive: bool,
}

/// The service manager that started this process.
#[derive(Debug)]
pub(crate) struct Supervisor {
    /// `None` if no service manager started the process.
    next_report: Option<Instant>,
    interval: Duration,
    is_stopping: bool,
}

impl Supervisor {
    /// Says that start-up has succeeded. Reports then come once in each `interval`, or as the watchdog needs.
    pub(crate) fn ready(interval: Duration) -> Self {
        notify(&[NotifyState::Ready]);
        let watchdog = sd_notify::watchdog_enabled().unwrap_or(Duration::MAX);
        Self {
            next_report: std::env::var_os("NOTIFY_SOCKET").map(|_| Instant::now()),
            interval: interval.min(watchdog / 4),
            is_stopping: false,
        }
    }

    /// The time between two reports.
    pub(crate) fn interval(&self) -> Duration {
        self.interval
    }

    /// Says that the process has begun to stop, which may take as long as its longest delay.
    pub(crate) fn stopping(&mut self) {
        self.is_stopping = true;
        notify(&[NotifyState::Stopping]);
    }

    /// Call this often. It asks for `health` only when a report is due.
    pub(crate) fn report(&mut self, health: impl FnOnce() -> Health) {
        let Some(due) = self.next_report.as_mut().filter(|due| **due <= Instant::now()) else {
            return;
        };
        *due = Instant::now() + self.interval;
        let Health { summary, is_alive } = health();
        // Each line of a notification is a command.
        let summary = loopmix_protocol::printable(&summary);
        let mut states = vec![NotifyState::Status(&summary)];
        states.extend(is_alive.then_some(NotifyState::Watchdog));
        if is_alive && self.is_stopping {
            states.push(NotifyState::ExtendTimeoutUsec(STOP_EXTENSION_MICROS));
        }
        notify(&states);
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot reach the service manager at NOTIFY_SOCKET: {error}");
    }
}
