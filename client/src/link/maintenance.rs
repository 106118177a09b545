//! The receiving thread's chores: verdicts on loops, tidying the store, and warnings.

use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_threads::lock;

use crate::shared::Shared;
use crate::status::Loss;
use crate::store::{inbox, outbox, partials, replies};

const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// A client that has just started is not yet expected to be connected.
const START_UP: Duration = Duration::from_secs(6);

/// How long a backlog in the mailbox excuses missing loops.
const LONGEST_BACKLOG: Duration = Duration::from_secs(600);

pub(super) struct Maintenance {
    started: Instant,
    /// When the mailbox last had nothing more. Whatever was due before then has had its chance.
    emptied: Option<Instant>,
    next_survey: Instant,
    next_expiry: Instant,
    inbox_is_full: bool,
    /// What the log last said about the link, and how many losses it has owned up to.
    logged_problem: Option<Option<String>>,
    logged_losses: u64,
}

impl Maintenance {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            started: now,
            emptied: None,
            next_survey: now,
            next_expiry: now,
            inbox_is_full: false,
            logged_problem: None,
            logged_losses: 0,
        }
    }

    pub(super) fn saw_empty_mailbox(&mut self, now: Instant) {
        self.emptied = Some(now);
    }

    /// While it is, mail stays with the provider.
    pub(super) fn is_inbox_full(&self) -> bool {
        self.inbox_is_full
    }

    /// Passes on a result of the store, and keeps the status and the log informed of failures.
    pub(super) fn note<T>(&self, shared: &Shared, result: Result<T>) -> Option<T> {
        let problem = result.as_ref().err().map(|cause| format!("{cause:#}"));
        let before = std::mem::replace(&mut lock(&shared.state).store_problem, problem.clone());
        if let Some(problem) = problem.filter(|problem| Some(problem) != before.as_ref()) {
            log::error!("mail stays with the provider until this is mended: {problem}");
        }
        result.ok()
    }

    pub(super) fn run(&mut self, shared: &Shared) {
        let now = Instant::now();
        self.judge_loops(shared, now);
        self.log_link(shared, now);
        if let Err(cause) = forget_sent(shared) {
            self.note::<()>(shared, Err(cause));
        }
        if now >= self.next_survey {
            self.next_survey = now + SURVEY_INTERVAL;
            if let Err(cause) = self.survey(shared, now) {
                self.note::<()>(shared, Err(cause));
            }
        }
    }

    /// A loop that may be queued behind other mail is not lost yet.
    fn judge_loops(&self, shared: &Shared, now: Instant) {
        let mut state = lock(&shared.state);
        let excused = self.emptied.max(now.checked_sub(LONGEST_BACKLOG)).unwrap_or(self.started);
        let horizon = if state.is_connected(now) { excused } else { now };
        while let Some((returned, _)) = state.loops.next_verdict(horizon) {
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

    fn survey(&mut self, shared: &Shared, now: Instant) -> Result<()> {
        let wall = shared.clock.now();
        let mut message_store = lock(&shared.message_store);
        // Only then is it certain that the clock is right, and that nothing more is waiting.
        let caught_up = lock(&shared.state).is_connected(now)
            && self.emptied.is_some_and(|at| now < at + SURVEY_INTERVAL);
        let mut given_up = 0;
        if caught_up && now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            let expire =
                |db: &_| replies::expire(db, shared.epoch(), wall).and(partials::expire(db, wall));
            given_up = message_store.database.change(expire)?;
            message_store.database.shrink()?;
        }
        let cutoff = wall - shared.config.settings.incomplete_after.0;
        let ((unread, full), stalled) = message_store
            .database
            .with(|db| Ok((inbox::size(db)?, partials::stalled(db, cutoff)?)))?;

        let mut state = lock(&shared.state);
        (0..given_up).for_each(|_| state.lose(Loss::Incomplete));
        state.inbox = unread;
        if caught_up && std::mem::replace(&mut state.incomplete, stalled) < stalled {
            log::warn!(
                "{stalled} message(s) are incomplete; each is kept back until the rest comes"
            );
        }
        let losses = [Loss::Incomplete, Loss::ReplyExpired]
            .iter()
            .filter_map(|loss| state.losses.get(loss))
            .sum();
        if std::mem::replace(&mut self.logged_losses, losses) < losses {
            log::warn!(
                "gave up an incomplete message, or a reply whose block expired; see the status"
            );
        }
        if full && !self.inbox_is_full {
            log::warn!("the inbox is full, so mail stays with the provider until some is read");
        }
        self.inbox_is_full = full;
        Ok(())
    }
}

/// A crash before this sends some fragments twice, which the recipient ignores.
pub(crate) fn forget_sent(shared: &Shared) -> Result<()> {
    let gone = std::mem::take(&mut lock(&shared.state).gone);
    if gone.is_empty() {
        return Ok(());
    }
    lock(&shared.message_store).database.change(|db| outbox::remove(db, &gone))
}
