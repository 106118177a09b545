//! The clerk: all writing of mail, one transaction for whatever has piled up.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use loopmix_daemon::{WallClock, lock};
use loopmix_protocol::link::SenderId;

use super::Books;
use super::store::{Piece, Serial, Store};
use crate::config::UsersSection;
use crate::dataplane::drop_reason::DropReason;

const MOST_JOBS: usize = 16_384;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Job {
    Deliver(SenderId, Piece),
    Delete(SenderId, Vec<Serial>),
}

pub(super) struct Clerk {
    pub(super) store: Arc<Mutex<Store>>,
    pub(super) settings: UsersSection,
    pub(super) clock: WallClock,
    pub(super) books: Arc<Books>,
}

impl Clerk {
    /// Runs until the desk has gone and every job is done.
    pub(super) fn run(&self, jobs: &Receiver<Job>) {
        let mut next_sweep = Instant::now();
        loop {
            self.books.clerk.pulse.add(1);
            match jobs.recv_timeout(next_sweep.saturating_duration_since(Instant::now())) {
                Ok(first) => self.work([first].into_iter().chain(jobs.try_iter().take(MOST_JOBS))),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= next_sweep && !self.sweep() {
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
        }
    }

    /// Deletions commit first and apart, since on a full disk they are the way out.
    pub(super) fn work(&self, jobs: impl Iterator<Item = Job>) {
        let (mut mail, mut confirmed) = (Vec::new(), Vec::new());
        for job in jobs {
            match job {
                Job::Deliver(user, piece) => mail.push((user, piece)),
                Job::Delete(user, serials) => {
                    confirmed.extend(serials.into_iter().map(|s| (user, s)))
                }
            }
        }
        let (mut store, books) = (lock(&self.store), &self.books);
        match store.delete(&confirmed) {
            Ok(deleted) => self.gone(deleted),
            Err(cause) => books.store_failed(&cause),
        }
        match store.deliver(&mail, self.settings.quota, self.clock.now()) {
            Ok(stored) => {
                books.stored.add(stored);
                books.clerk.delivered.add(stored);
                books.clerk.dropped(DropReason::MailboxFull).add(mail.len() - stored);
                if stored > 0 && lock(&books.problem).take().is_some() {
                    log::info!("the mail store takes mail again");
                }
            }
            Err(cause) => {
                books.clerk.dropped(DropReason::StoreFailed).add(mail.len());
                books.store_failed(&cause);
            }
        }
    }

    /// Returns whether there may be more to expire. A clock that has jumped expires nothing.
    fn sweep(&self) -> bool {
        if !self.books.clock_is_sound.load(Ordering::Relaxed) {
            return false;
        }
        let expired = lock(&self.store).expire(self.clock.now() - self.settings.expiry.0);
        let count = expired.inspect_err(|cause| self.books.store_failed(cause)).unwrap_or(0);
        self.books.expired.add(count);
        self.gone(count);
        count > 0
    }

    fn gone(&self, count: usize) {
        self.books.stored.set(self.books.stored.get().saturating_sub(count as u64));
    }
}
