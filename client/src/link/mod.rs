//! The link to the provider: the half of the client that sends on schedule.
//!
//! It has no store and never waits for one, so neither mail nor the disk can affect when a datagram
//! is sent. Each `now` that it is given is by the host's clocks, and it applies its own correction.

mod clocks;
mod composer;
mod diagnosis;
mod epoch_key;
mod health;
mod hold_up;
mod loops;
mod network_time;
mod packet_writer;
pub(crate) mod ready_queue;
mod receiver;
mod schedule;
mod sender;
mod state;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::Catalog;
use loopmix_protocol::histogram::new_histogram;
use loopmix_protocol::link::datagram_bytes;
use loopmix_protocol::loops::Alarm;
use loopmix_protocol::user::Receipt;
use rand::RngExt;

use self::composer::Composer;
pub use self::composer::Transmit;
use self::diagnosis::Diagnosis;
pub use self::diagnosis::EchoRequest;
use self::network_time::NetworkTime;
pub(crate) use self::receiver::{BURST, Opener};
use self::schedule::Schedule;
use self::state::State;
use crate::ClientConfig;
use crate::exchange::{MailboxState, Piece, Report, Update};
use crate::keys::Keys;
use crate::network_view::NetworkView;
use crate::status::Losses;

const ALARM_WINDOW: usize = 20;
const ALARM_THRESHOLD: f64 = 0.5;

/// How often the link looks at its loops, its probe and its clock while the provider is silent.
const SILENT_INTERVAL: Duration = Duration::from_millis(100);

type LogLine = (log::Level, String);

pub(crate) struct Link {
    config: Arc<ClientConfig>,
    keys: Arc<Keys>,
    catalog: Arc<Catalog>,
    time: NetworkTime,
    state: State,
    started: Moment,
    timeout: Moment,
    /// Until then, silence may only mean that the driver was not listening.
    held_up_until: Moment,

    /// There is none without a topology.
    schedule: Option<Schedule>,
    /// Seeds the schedules and nothing else, so that no draw for mail can shift them.
    schedule_rng: SecureRng,
    composer: Composer,

    /// What has been pulled, and not yet handed over to be stored.
    pulled: Vec<(Receipt, Piece)>,
    /// The receipts of recently stored mail. The provider resends mail if its receipt is lost.
    stored: VecDeque<Receipt>,
    mailbox: MailboxState,
    /// When the provider last said that it had refused more.
    refused_at: Option<Moment>,
    is_inbox_full: bool,

    diagnosis: Diagnosis,
    alarm: Alarm,
    latency: Histogram<u64>,
    received: u64,
    sent: u64,
    losses: Losses,
    /// The link's state as last logged: `Some(None)` is connected, and `None` is not yet logged.
    logged_problem: Option<Option<String>>,
}

impl Link {
    pub(crate) fn new(
        config: Arc<ClientConfig>,
        keys: Arc<Keys>,
        kernel: Kernel,
        rng: &mut SecureRng,
        now: Moment,
    ) -> Self {
        let geometry = config.network.geometry;
        let mut fork = || SecureRng::from_seed(rng.random());
        Self {
            catalog: Arc::default(),
            time: NetworkTime::default(),
            state: State::default(),
            started: now,
            timeout: now,
            held_up_until: now,
            schedule: None,
            schedule_rng: fork(),
            composer: Composer::new(Arc::clone(&keys), kernel, geometry, fork()),
            pulled: Vec::new(),
            stored: VecDeque::new(),
            mailbox: MailboxState::default(),
            refused_at: None,
            is_inbox_full: false,
            diagnosis: Diagnosis::new(datagram_bytes(geometry), fork()),
            alarm: Alarm::new(ALARM_WINDOW, ALARM_THRESHOLD),
            latency: new_histogram(),
            received: 0,
            sent: 0,
            losses: Losses::default(),
            logged_problem: None,
            config,
            keys,
        }
    }

    pub(crate) fn handle_catalog(&mut self, catalog: Arc<Catalog>) {
        self.catalog = catalog;
    }

    pub(crate) fn clock_offset_ms(&self) -> i64 {
        self.time.offset_ms()
    }

    pub(crate) fn view(&self, now: Now) -> NetworkView {
        let now = self.time.apply(now);
        NetworkView {
            now,
            epoch: self.config.network.epoch.epoch_at(now.wall),
            catalog: Arc::clone(&self.catalog),
            provider_id: self.keys.address.provider,
        }
    }

    /// When to store what was pulled, call [`Self::handle_timeout`], and report to the mail agent.
    pub(crate) fn poll_timeout(&self) -> Moment {
        self.timeout
    }

    /// Returns what is to be logged.
    pub(crate) fn handle_timeout(&mut self, now: Now) -> Vec<LogLine> {
        self.note_hold_up(now);
        self.watch_clock(now);
        self.doubt_clock(now.moment);
        let mut lines = self.resolve_loops(now.moment);
        self.diagnose(&self.view(now));
        lines.extend(self.change_of_problem(now));
        let now = now.moment;
        let connected_until = self.state.connected_until.filter(|&until| now < until);
        self.timeout = connected_until.unwrap_or(now.plus(SILENT_INTERVAL));
        lines
    }

    pub(crate) fn poll_report(&mut self, now: Now) -> Report {
        let view = self.view(now);
        Report {
            is_connected: self.state.is_connected(now.moment),
            events: std::mem::take(&mut self.state.events),
            mailbox: self.mailbox,
            view,
        }
    }

    pub(crate) fn handle_update(&mut self, update: Update) {
        self.state.ready.update(update.fragments, update.recalled);
        self.state.is_blocked = update.is_blocked;
        self.is_inbox_full = update.is_inbox_full;
        self.timeout = self.timeout.min(update.next_report);
    }

    pub(crate) fn is_probing(&self) -> bool {
        self.diagnosis.probe.is_some()
    }

    pub(crate) fn poll_echo_request(&mut self) -> Option<EchoRequest> {
        self.diagnosis.probe.as_mut()?.requests.pop_front()
    }

    pub(crate) fn handle_echo(&mut self, received: io::Result<&[u8]>, now: Now) {
        if let Some(mut probe) = self.diagnosis.probe.take() {
            probe.handle_echo(received, |theirs| self.clock_problem(theirs, now), now.moment);
            self.diagnosis.probe = Some(probe);
        }
    }
}
