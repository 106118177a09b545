//! Periodic work on the database: expiring data, saving progress, and counting what it holds.
//!
//! Each step is skipped unless it could find something, so that an idle client leaves the disk alone.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_protocol::Epoch;
use loopmix_protocol::user::Missed;

use super::MailAgent;
use crate::message_store::Date;
use crate::network_view::NetworkView;
use crate::status::Loss;
use crate::store::{self, inbox, missed, outbox, partials, replies};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MISSED_LOG_INTERVAL: Duration = Duration::from_secs(600);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// The most rows of each kind that expire at a time. On a full disk it is fewer.
const MOST_EXPIRED: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Maintenance {
    next_check: Moment,
    next_expiry: Moment,
    next_missed_log: Moment,
    /// The provider's totals as last stored.
    stored_missed: Option<Missed>,
    /// The last sighting of an empty reply queue that has been acted on.
    no_replies: Option<Moment>,
    /// The oldest epoch kept, and the [changes](store::changes), when blocks were last forgotten.
    forgotten: Option<(Epoch, u64)>,
    /// The changes when the log was last erased and the inbox counted.
    counted: Option<u64>,
    has_partials: bool,
    /// How many losses the log has reported.
    logged_losses: u64,
}

impl Maintenance {
    pub(super) fn next_check_after(&self, now: Moment) -> Moment {
        if now < self.next_check { self.next_check } else { now.plus(CHECK_INTERVAL) }
    }
}

impl MailAgent {
    /// Does whatever is due.
    pub(crate) fn maintain(&mut self, view: &NetworkView) {
        if view.now.moment >= self.maintenance.next_check {
            self.maintenance.next_check = view.now.moment.plus(CHECK_INTERVAL);
            if let Err(cause) = self.check_store(view) {
                self.note_store_problem(&cause);
            }
        }
    }

    fn check_store(&mut self, view: &NetworkView) -> Result<()> {
        let now = view.now.moment;
        let date = self.store.calendar.read(view.now);
        // Expire data only with an empty mailbox, since a missing fragment may be waiting there.
        let is_caught_up = self.is_connected
            && self.mailbox.emptied.is_some_and(|at| now < at.plus(2 * CHECK_INTERVAL));
        let expiry_time = date.settled().filter(|_| is_caught_up);
        if let Some(wall) = expiry_time.filter(|_| now >= self.maintenance.next_expiry) {
            self.maintenance.next_expiry = now.plus(EXPIRY_INTERVAL);
            self.expire(wall, date)?;
        }
        self.forget_expired_blocks(view, date)?;
        self.report_missed(now)?;
        self.store.save_progress()?;
        self.erase_log_and_count()?;
        if let Some(wall) = expiry_time {
            self.count_incomplete(wall)?;
        }
        let losses = self.losses.count(Loss::Incomplete) + self.losses.count(Loss::ReplyExpired);
        if losses > self.maintenance.logged_losses {
            log::warn!("discarded an incomplete message or an expired reply; see `loopmix status`");
        }
        self.maintenance.logged_losses = losses;
        Ok(())
    }

    fn expire(&mut self, wall: SystemTime, date: Date) -> Result<()> {
        let discarded = self.store.database.delete_some(&mut { MOST_EXPIRED }, |db, most| {
            replies::expire(db, date.earliest_epoch(), wall, most as u32)?;
            outbox::expire(db, wall)?;
            partials::mend_times(db, date.latest())?;
            partials::expire(db, wall, most as u32)
        })?;
        self.losses.add(Loss::Incomplete, discarded as u64);
        // Shrinking writes to the log, though it changes no row.
        self.maintenance.counted = None;
        self.store.database.shrink()
    }

    fn forget_expired_blocks(&mut self, view: &NetworkView, date: Date) -> Result<()> {
        let Some(wall) = date.settled() else { return Ok(()) };
        let before = std::mem::replace(&mut self.maintenance.no_replies, self.mailbox.no_replies);
        let sighting = self.mailbox.no_replies.filter(|&at| Some(at) != before);
        let Some((at, topology)) = sighting.zip(view.topology()) else { return Ok(()) };
        let oldest =
            replies::oldest_live_epoch(topology.parameters(), wall - view.now.moment.since(at));
        let database = &mut self.store.database;
        if self.maintenance.forgotten != Some((oldest, store::changes(database)?)) {
            database.change(|db| replies::forget_blocks_before(db, oldest))?;
            self.maintenance.forgotten = Some((oldest, store::changes(database)?));
        }
        Ok(())
    }

    fn report_missed(&mut self, now: Moment) -> Result<()> {
        let is_new = |totals: &Missed| Some(*totals) != self.maintenance.stored_missed;
        let Some(totals) = self.mailbox.missed.filter(is_new) else { return Ok(()) };
        let Missed { refused, expired } =
            self.store.database.change(|db| missed::update(db, totals))?;
        self.maintenance.stored_missed = Some(totals);
        self.losses.add(Loss::RefusedByProvider, refused.into());
        self.losses.add(Loss::ExpiredAtProvider, expired.into());
        let is_due = (refused > 0 || expired > 0) && now >= self.maintenance.next_missed_log;
        if let Some(warning) = self.missed_warning().filter(|_| is_due) {
            self.maintenance.next_missed_log = now.plus(MISSED_LOG_INTERVAL);
            log::warn!("{warning}");
        }
        Ok(())
    }

    fn erase_log_and_count(&mut self) -> Result<()> {
        let database = &mut self.store.database;
        let changes = store::changes(database)?;
        if self.maintenance.counted == Some(changes) {
            return Ok(());
        }
        database.erase_log()?;
        let size = database.with(|db| inbox::size(db))?;
        self.maintenance.has_partials = database.with(|db| partials::any(db))?;
        self.maintenance.counted = store::is_log_empty(database)?.then_some(changes);
        self.note_inbox_size(size);
        Ok(())
    }

    fn count_incomplete(&mut self, wall: SystemTime) -> Result<()> {
        let cutoff = wall - self.config.settings.incomplete_after.0;
        let stalled = match self.maintenance.has_partials {
            true => self.store.database.with(|db| partials::stalled(db, cutoff))?,
            false => 0,
        };
        if stalled > self.incomplete {
            log::warn!("{stalled} message(s) are incomplete, and wait for their other fragments");
        }
        self.incomplete = stalled;
        Ok(())
    }
}
