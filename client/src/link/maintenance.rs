//! The receiving thread's periodic work: timing out loops, expiring stored data, logging problems.

use std::time::{Duration, Instant};

use crate::repair::Fate;
use anyhow::Result;
use loopmix_base::threads::lock;
use loopmix_protocol::user::Missed;

use super::composer::PULLS_REMEMBERED;
use super::diagnosis::Diagnosis;
use super::dispatch;
use crate::message_store::{Event, MessageStore};
use crate::shared::Shared;
use crate::status::Loss;
use crate::store::{inbox, missed, outbox, partials, replies};

const STORE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MISSED_LOG_INTERVAL: Duration = Duration::from_secs(600);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// A client that has just started is not yet expected to be connected.
const START_UP: Duration = Duration::from_secs(7);

/// The longest that a backlog in the mailbox can postpone counting a loop as lost.
const MAX_BACKLOG: Duration = Duration::from_secs(600);

pub(super) struct Maintenance {
    started: Instant,
    diagnosis: Diagnosis,
    /// When the mailbox was last seen empty. A loop that was due before then is not waiting in it.
    emptied: Option<Instant>,
    /// The same for the reply queue. A provider of the first release has none.
    no_replies: Option<Instant>,
    /// The provider's totals as last heard, and as last stored.
    missed: Option<Missed>,
    stored_missed: Option<Missed>,
    /// When the provider last said that it had refused more.
    refused_at: Option<Instant>,
    next_store_check: Instant,
    next_expiry: Instant,
    next_missed_log: Instant,
    inbox_is_full: bool,
    /// The link's state as last logged: `Some(None)` is connected, and `None` is not yet logged.
    logged_problem: Option<Option<String>>,
    /// How many losses the log has reported.
    logged_losses: u64,
}

impl Maintenance {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            started: now,
            diagnosis: Diagnosis::new(now),
            emptied: None,
            no_replies: None,
            missed: None,
            stored_missed: None,
            refused_at: None,
            next_store_check: now,
            next_expiry: now,
            next_missed_log: now,
            inbox_is_full: false,
            logged_problem: None,
            logged_losses: 0,
        }
    }

    pub(super) fn saw_empty_mailbox(&mut self, now: Instant) {
        self.emptied = Some(now);
    }

    pub(super) fn saw_no_replies(&mut self, now: Instant) {
        self.no_replies = Some(now);
    }

    pub(super) fn heard_of_missed(&mut self, totals: Missed, now: Instant) {
        if self.missed.replace(totals).is_some_and(|before| totals.refused > before.refused) {
            self.refused_at = Some(now);
        }
    }

    /// While the inbox is full, mail stays with the provider.
    pub(super) fn is_inbox_full(&self) -> bool {
        self.inbox_is_full
    }

    /// Records a store operation's outcome in the status, logs a new error, and returns the value.
    pub(super) fn record_store_result<T>(&self, shared: &Shared, result: Result<T>) -> Option<T> {
        let problem = result.as_ref().err().map(|cause| format!("{cause:#}"));
        let before = std::mem::replace(&mut lock(&shared.state).store_problem, problem.clone());
        if let Some(problem) = problem.filter(|problem| Some(problem) != before.as_ref()) {
            log::error!("mail stays with the provider until this is fixed: {problem}");
        }
        result.ok()
    }

    pub(super) fn run(&mut self, shared: &Shared) {
        let now = Instant::now();
        self.resolve_loops(shared, now);
        self.diagnosis.poll(shared, now);
        self.log_link(shared, now);
        // A clock that was moved too far, as by an answer from before a suspend, gets no answers.
        if lock(&shared.state).pulls.len() == PULLS_REMEMBERED {
            shared.clock.step(-shared.clock.offset_ms());
        }
        let dispatched = dispatch::run(shared, &mut lock(&shared.message_store), None);
        if let Err(cause) = dispatched {
            self.record_store_result::<()>(shared, Err(cause));
        }
        if now >= self.next_store_check {
            self.next_store_check = now + STORE_CHECK_INTERVAL;
            if let Err(cause) = self.check_store(shared, now) {
                self.record_store_result::<()>(shared, Err(cause));
            }
        }
    }

    /// A flood at our address must not pass for loss, which would hold anonymous mail up. Returns
    /// from such a time are left out too, or the loss would look too low.
    pub(super) fn unless_doubtful(&self, fate: Fate, left: Instant) -> Fate {
        let is_doubtful = self.inbox_is_full || self.refused_at.is_some_and(|at| at > left);
        if is_doubtful { Fate::Unknown } else { fate }
    }

    /// Feeds each loop's outcome to the alarm. One that may be behind other mail is not yet lost.
    fn resolve_loops(&self, shared: &Shared, now: Instant) {
        let mut state = lock(&shared.state);
        if self.inbox_is_full {
            state.events.push(Event::LoopsStopped);
        }
        let drained_at = self.emptied.max(now.checked_sub(MAX_BACKLOG)).unwrap_or(self.started);
        let horizon = if state.is_connected(now) { drained_at } else { now };
        let is_backlogged =
            state.is_connected(now) && self.emptied.is_none_or(|at| at < drained_at);
        while let Some((returned, left)) = state.loops.next_verdict(horizon) {
            if !returned {
                let fate = if is_backlogged {
                    Fate::Unknown
                } else {
                    self.unless_doubtful(Fate::Lost, left)
                };
                state.events.push(Event::LoopSettled(left, fate));
            }
            match (state.alarm.record(returned), state.alarm.is_raised()) {
                (true, true) => log::warn!(
                    "this client's loops have stopped returning, so its mail may be blocked too"
                ),
                (true, false) => log::info!("this client's loops are returning again"),
                (false, _) => {}
            }
        }
    }

    fn log_link(&mut self, shared: &Shared, now: Instant) {
        let problem = shared.problem();
        match &problem {
            _ if self.logged_problem.as_ref() == Some(&problem) => return,
            None => log::info!("connected to the provider"),
            Some(_) if now < self.started + START_UP => return,
            Some(problem) => log::warn!("not connected: {problem}"),
        }
        self.logged_problem = Some(problem);
    }

    fn check_store(&mut self, shared: &Shared, now: Instant) -> Result<()> {
        let wall = shared.clock.now();
        let mut message_store = lock(&shared.message_store);
        // Expire data only when connected and with an empty mailbox. That shows that the clock is
        // right, and that no missing fragment is waiting at the provider.
        let caught_up = lock(&shared.state).is_connected(now)
            && self.emptied.is_some_and(|at| now < at + 2 * STORE_CHECK_INTERVAL);
        let mut discarded = 0;
        if caught_up && now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            let expire = |db: &_| {
                replies::expire(db, shared.epoch(), wall)
                    .and(outbox::expire(db, wall))
                    .and(partials::expire(db, wall))
            };
            discarded = message_store.database.change(expire)?;
            message_store.database.shrink()?;
        }
        if let (Some(at), Ok(topology)) = (self.no_replies.take(), shared.topology()) {
            let spent = |db: &_| {
                replies::forget_expired_blocks(db, topology.parameters(), shared.time_at(at))
            };
            message_store.database.change(spent)?;
        }
        self.report_missed(shared, &mut message_store, now)?;
        message_store.save_progress()?;
        message_store.database.erase_log()?;
        let cutoff = wall - shared.config.settings.incomplete_after.0;
        let ((unread, full), stalled) = message_store
            .database
            .with(|db| Ok((inbox::size(db)?, partials::stalled(db, cutoff)?)))?;

        let mut state = lock(&shared.state);
        state.count_losses(Loss::Incomplete, discarded as u64);
        state.inbox = unread;
        if caught_up {
            if stalled > state.incomplete {
                log::warn!(
                    "{stalled} message(s) are incomplete, and wait for their other fragments"
                );
            }
            state.incomplete = stalled;
        }
        let losses = [Loss::Incomplete, Loss::ReplyExpired]
            .iter()
            .filter_map(|loss| state.losses.get(loss))
            .sum();
        if losses > self.logged_losses {
            log::warn!("discarded an incomplete message or an expired reply; see `loopmix status`");
        }
        self.logged_losses = losses;
        if full && !self.inbox_is_full {
            log::warn!("the inbox is full, so mail stays with the provider until some is read");
        }
        self.inbox_is_full = full;
        Ok(())
    }

    fn report_missed(
        &mut self,
        shared: &Shared,
        message_store: &mut MessageStore,
        now: Instant,
    ) -> Result<()> {
        let Some(totals) = self.missed.filter(|_| self.missed != self.stored_missed) else {
            return Ok(());
        };
        let Missed { refused, expired } =
            message_store.database.change(|db| missed::update(db, totals))?;
        self.stored_missed = Some(totals);
        let mut state = lock(&shared.state);
        state.count_losses(Loss::RefusedByProvider, refused.into());
        state.count_losses(Loss::ExpiredAtProvider, expired.into());
        let is_due = (refused > 0 || expired > 0) && now >= self.next_missed_log;
        if let Some(warning) = state.missed_warning().filter(|_| is_due) {
            self.next_missed_log = now + MISSED_LOG_INTERVAL;
            log::warn!("{warning}");
        }
        Ok(())
    }
}
