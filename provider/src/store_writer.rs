//! The store writer. It moves mail from the spool to the store, with group commit: one transaction
//! takes all that is due. It also deletes mail, and saves the users' totals and keys.
//!
//! This part decides what is done when. It does no I/O and reads no clock.

mod ledger;
mod mail_clock;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::{Moment, Now};
use loopmix_base::threads::Backoff;
use loopmix_os::sizing::spool::HOLD;

pub(super) use self::ledger::{Ledger, MOST_ROWS};
use self::mail_clock::MailClock;
use crate::store::{Arrival, Operation, Outcome, Queue, Serial};

/// How often it looks through the spool.
pub(super) const SCAN_INTERVAL: Duration = Duration::from_millis(50);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// The most jobs in one round, so that deletions do not keep deliveries waiting.
const MOST_JOBS: usize = MOST_ROWS / 256;

/// How long a provider that is stopping waits for its store to come back, and how often it tries.
const LAST_CHANCE: Duration = Duration::from_secs(10);
const LAST_RETRY: Duration = Duration::from_millis(200);

/// What the writer is asked by the provider's other parts.
pub(super) enum Job {
    Delete(Vec<(Queue, Serial)>),
    /// Write the mail that is due and the totals, and then drop this.
    Flush(Sender<()>),
    Stop,
}

/// What a [`StoreWriter`] needs done.
pub enum WriterAction {
    /// [Perform](Operation::perform) this, and give the result to [`StoreWriter::handle_outcome`].
    Store(Operation),
    /// Call [`AccountSync::save_keys`](super::AccountSync::save_keys).
    SaveKeys,
}

/// A round is a list of these, which may add others in front of the rest.
#[derive(Clone, Copy)]
enum Step {
    Delete,
    Commit(Purpose),
    /// Asks which server it is. An idle writer also notices an outage this way.
    Probe,
    Expire,
    Recount,
    SaveKeys,
}

/// Why mail and totals are written.
#[derive(Clone, Copy)]
enum Purpose {
    /// One batch, if it is time.
    Scan,
    /// All that was due at this time.
    Flush(Moment),
    /// All that there is. It has been trying since this time.
    Stop(Moment),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    /// It does the jobs that are waiting.
    Stopping,
    /// Since this time.
    EmptyingSpool(Moment),
    Stopped,
}

/// Decides all changes to a provider's stored mail. It has one operation out at a time.
pub struct StoreWriter {
    ledger: Ledger,
    clock: MailClock,
    pub(super) jobs: Receiver<Job>,
    confirmed: Vec<(Queue, Serial)>,
    flushes: Vec<Sender<()>>,
    phase: Phase,
    steps: VecDeque<Step>,
    in_flight: Option<Step>,
    next_scan: Moment,
    next_expiry: Moment,
    next_usage: Moment,
    backoff: Backoff,
}

impl StoreWriter {
    pub(super) fn new(ledger: Ledger, jobs: Receiver<Job>, now: Moment) -> Self {
        Self {
            next_usage: now.plus(ledger.shared.settings.usage_interval.0),
            clock: MailClock::new(ledger.shared.settings.expiry.0),
            ledger,
            jobs,
            confirmed: Vec::new(),
            flushes: Vec::new(),
            phase: Phase::Running,
            steps: VecDeque::new(),
            in_flight: None,
            next_scan: now,
            next_expiry: now,
            backoff: Backoff::default(),
        }
    }

    /// The next thing to do. Call it until there is none: after each outcome, after the store reader
    /// has been polled, and at each time-out.
    pub fn poll_action(&mut self, now: Now) -> Option<WriterAction> {
        while self.in_flight.is_none() {
            if self.steps.is_empty() {
                self.plan_round(now.moment);
            }
            let step = self.steps.pop_front()?;
            let action = self.begin(step, now);
            if let Some(WriterAction::Store(_)) = action {
                self.in_flight = Some(step);
            }
            if action.is_some() {
                return action;
            }
        }
        None
    }

    /// When to poll again. That may be past, and comes forward when a worker spools mail. There is
    /// none while an operation is out, or once it has stopped.
    pub fn poll_timeout(&self) -> Option<Moment> {
        match self.phase {
            _ if self.in_flight.is_some() => None,
            Phase::Running if self.ledger.is_idle() => Some(self.next_expiry),
            Phase::Running | Phase::Stopping => Some(self.next_expiry.min(self.next_scan)),
            Phase::EmptyingSpool(_) => Some(self.next_scan),
            Phase::Stopped => None,
        }
    }

    /// Takes the result of the last [`WriterAction::Store`]. One that failed may yet have had its effect.
    pub fn handle_outcome(&mut self, outcome: Result<Outcome>, now: Moment) {
        let Some(step) = self.in_flight.take() else { return };
        // A recount only tidies up, and is tried again after the next probe.
        if let (Err(cause), false) = (&outcome, matches!(step, Step::Recount)) {
            self.ledger.shared.stats.store_failed(cause);
        }
        match (step, outcome) {
            (Step::Commit(purpose), Ok(outcome)) => {
                if let Outcome::Committed(Some(last)) = outcome {
                    self.ledger.shared.highest_serial.note(last);
                }
                let has_more = self.ledger.note_committed();
                self.after_commit(purpose, has_more, now);
            }
            (Step::Commit(purpose), Err(cause)) => {
                self.ledger.note_commit_failed(&cause);
                self.after_failed_commit(purpose, now);
            }
            (Step::Delete, Ok(Outcome::Removed(queues))) => self.ledger.note_deleted(&queues),
            (Step::Delete, _) => self.ledger.doubt_sizes(),
            (Step::Probe, Ok(Outcome::ServerRun(run))) => {
                self.ledger.note_server_run(run);
                self.steps.push_front(Step::Expire);
                self.steps.push_front(Step::Recount);
            }
            (Step::Probe, _) => self.end_expiry(now),
            (Step::Expire, Ok(Outcome::Removed(queues))) => {
                self.ledger.note_expired(&queues);
                if queues.is_empty() {
                    self.end_expiry(now);
                }
            }
            (Step::Expire, _) => {
                self.ledger.doubt_sizes();
                self.end_expiry(now);
            }
            (Step::Recount, Ok(Outcome::QueueSizes(sizes))) => self.ledger.set_sizes(sizes),
            (Step::Recount | Step::SaveKeys, _) => {}
        }
    }

    /// Has it store all that is in the spool, and then stop. The workers must have stopped, and the
    /// store reader must have nothing left to do.
    pub fn stop(&mut self) {
        if self.phase == Phase::Running {
            self.phase = Phase::Stopping;
        }
    }

    /// Whether it has done all that it can after [`stop`](Self::stop).
    pub fn has_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    pub(super) fn handle_job(&mut self, job: Job) {
        match job {
            Job::Delete(packets) => self.confirmed.extend(packets),
            Job::Flush(done) => self.flushes.push(done),
            Job::Stop => self.stop(),
        }
    }

    /// Leaves the steps empty if nothing is due.
    fn plan_round(&mut self, now: Moment) {
        self.ledger.shared.stats.writer.heartbeat.add(1);
        match self.phase {
            Phase::Running | Phase::Stopping => self.plan_jobs(now),
            Phase::EmptyingSpool(since) if now >= self.next_scan => {
                return self.steps.push_back(Step::Commit(Purpose::Stop(since)));
            }
            Phase::EmptyingSpool(_) | Phase::Stopped => return,
        }
        if self.phase == Phase::Stopping && self.steps.is_empty() {
            self.phase = Phase::EmptyingSpool(now);
            self.take_usage(now);
            self.steps.extend([Step::SaveKeys, Step::Commit(Purpose::Stop(now))]);
        } else if !self.steps.is_empty() || now >= self.next_scan.min(self.next_expiry) {
            self.steps.extend([Step::Commit(Purpose::Scan), Step::Probe]);
        }
    }

    fn plan_jobs(&mut self, now: Moment) {
        for _ in 0..MOST_JOBS {
            let Ok(job) = self.jobs.try_recv() else { break };
            self.handle_job(job);
        }
        // Deletions commit first and apart, since on a full disk they are the way out.
        if !self.confirmed.is_empty() {
            self.steps.push_back(Step::Delete);
        }
        if !self.flushes.is_empty() {
            self.steps.push_back(Step::Commit(Purpose::Flush(now)));
        }
        if !self.flushes.is_empty() || now >= self.next_usage {
            self.take_usage(now);
        }
    }

    fn take_usage(&mut self, now: Moment) {
        self.ledger.take_usage();
        self.next_usage = now.plus(self.ledger.shared.settings.usage_interval.0);
    }

    /// `None` if the step turns out to have nothing to do.
    fn begin(&mut self, step: Step, now: Now) -> Option<WriterAction> {
        let operation = match step {
            Step::Delete => Operation::Delete(std::mem::take(&mut self.confirmed)),
            Step::Commit(purpose) => self.begin_commit(purpose, now)?,
            Step::Probe => (now.moment >= self.next_expiry).then_some(Operation::ServerRun)?,
            Step::Expire => self.begin_expiry(now)?,
            Step::Recount => self.ledger.wants_recount().then_some(Operation::QueueSizes)?,
            Step::SaveKeys => return Some(WriterAction::SaveKeys),
        };
        Some(WriterAction::Store(operation))
    }

    fn begin_commit(&mut self, purpose: Purpose, now: Now) -> Option<Operation> {
        let due_by = match purpose {
            Purpose::Scan if now.moment < self.next_scan => return None,
            Purpose::Scan => now.moment,
            Purpose::Flush(asked) => asked,
            Purpose::Stop(since) => since.plus(2 * HOLD),
        };
        let batch = self.ledger.next_batch(due_by);
        if batch.is_none() {
            self.after_commit(purpose, false, now.moment);
        }
        let time = self.clock.arrival(now, self.has_keys());
        let after = self.ledger.shared.highest_serial.get();
        Some(Operation::Commit(batch?, Arrival { time, after }))
    }

    fn after_commit(&mut self, purpose: Purpose, has_more: bool, now: Moment) {
        match purpose {
            Purpose::Scan => {
                self.backoff = Backoff::default();
                self.next_scan = if has_more { now } else { now.plus(SCAN_INTERVAL) };
            }
            _ if has_more => self.steps.push_front(Step::Commit(purpose)),
            Purpose::Flush(_) => self.flushes.clear(),
            Purpose::Stop(_) => self.phase = Phase::Stopped,
        }
    }

    fn after_failed_commit(&mut self, purpose: Purpose, now: Moment) {
        let is_refused = self.ledger.shared.stats.store_refuses.load(Relaxed);
        match purpose {
            Purpose::Scan => {
                self.backoff.fail();
                self.next_scan = now.plus(self.backoff.pause(LONGEST_RETRY));
            }
            Purpose::Flush(_) => self.flushes.clear(),
            Purpose::Stop(since) if is_refused || now.since(since) > LAST_CHANCE => {
                log::warn!(
                    "some mail is only in the spool; start the provider again before any reboot"
                );
                self.phase = Phase::Stopped;
            }
            Purpose::Stop(_) => self.next_scan = now.plus(LAST_RETRY),
        }
    }

    fn begin_expiry(&mut self, now: Now) -> Option<Operation> {
        let expiry = self.clock.expiry(now, self.has_keys());
        if expiry.is_none() {
            self.end_expiry(now.moment);
        }
        expiry.map(Operation::Expire)
    }

    fn has_keys(&self) -> bool {
        self.ledger.shared.stats.clock_is_sound.load(Relaxed)
    }

    fn end_expiry(&mut self, now: Moment) {
        self.next_expiry = now.plus(EXPIRY_INTERVAL);
        self.steps.push_front(Step::SaveKeys);
    }
}
