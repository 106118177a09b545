//! What the store writer has yet to write, and the counts in memory of what the store holds.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use loopmix_base::clock::Moment;
use loopmix_base::database::is_for_lack_of_room;
use loopmix_base::threads::lock;
use loopmix_crypto::SecureRng;
use loopmix_protocol::link::SenderId;
use rand::RngExt;

use crate::account::Account;
use crate::registry::Registry;
use crate::shared::Shared;
use crate::store::{Batch, QueueNumber, ServerRun, Usage};

/// The most packets, and the most totals, in one transaction.
pub(crate) const MOST_ROWS: usize = 16_384;

/// The same after the store's disk was full. It doubles with each batch of that size that fits.
const FEWEST_ROWS: usize = 16;

/// A batch that is not known to be stored. It is tried until it succeeds.
struct Pending {
    batch: Arc<Batch>,
    /// Where the spool has each packet of its mail.
    slots: Vec<usize>,
    has_failed: bool,
}

/// Why the store's queues may differ from the counts in memory.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    /// It has failed, and may yet have been committed.
    Deletion,
    /// The server may be a standby that was behind.
    NewServer,
}

pub(crate) struct Ledger {
    pub(super) shared: Arc<Shared>,
    registry: Arc<Mutex<Registry>>,
    pending: Option<Pending>,
    most_rows: usize,
    /// Totals that are due to be written, a batch at a time.
    usage: Vec<(SenderId, Usage)>,
    server_run: ServerRun,
    doubt: Option<Doubt>,
    rng: SecureRng,
}

impl Ledger {
    /// Counts the stored queues, which have these `sizes` in this `server_run`, and what the last process left in the
    /// spool. The `registry` must have the accounts already.
    pub(crate) fn new(
        shared: Arc<Shared>,
        registry: Arc<Mutex<Registry>>,
        (server_run, sizes): (ServerRun, HashMap<QueueNumber, u32>),
        rng: SecureRng,
    ) -> Self {
        for queue in shared.spool.due_queues() {
            if let Some(account) = shared.accounts.numbered(queue.owner()) {
                account.backlog(queue).spooled.increment();
            }
            shared.stats.writer.recovered.add(1);
        }
        let usage = Vec::new();
        let mut ledger = Self {
            shared,
            registry,
            pending: None,
            most_rows: MOST_ROWS,
            usage,
            server_run,
            doubt: None,
            rng,
        };
        ledger.set_sizes(sizes);
        ledger
    }

    /// Whether it has nothing to write, now or later.
    pub(super) fn is_idle(&self) -> bool {
        self.pending.is_none() && self.usage.is_empty() && self.shared.stats.spooled() == 0
    }

    /// A store that has been failing must not make the totals grow without end.
    pub(super) fn take_usage(&mut self) {
        if self.usage.len() < self.shared.accounts.places() as usize {
            self.usage.extend(self.shared.accounts.iter().filter_map(Account::take_usage));
        }
    }

    /// The batch that has failed, or else a new one of what is `due_by` then, if anything is.
    pub(super) fn next_batch(&mut self, due_by: Moment) -> Option<Arc<Batch>> {
        if self.pending.is_none() {
            self.pending = self.new_batch(due_by);
        }
        Some(Arc::clone(&self.pending.as_ref()?.batch))
    }

    fn new_batch(&mut self, due_by: Moment) -> Option<Pending> {
        let Shared { spool, stats, .. } = &*self.shared;
        let moving = spool.start_moving(stats.workers.len(), due_by, self.most_rows);
        if moving.is_empty() && self.usage.is_empty() {
            return None;
        }
        let (slots, mail) =
            moving.into_iter().map(|(slot, queue, packet)| (slot, (queue, packet))).unzip();
        let usage = self.usage.split_off(self.usage.len().saturating_sub(self.most_rows));
        let batch = Batch { token: self.rng.random(), mail, usage };
        Some(Pending { batch: batch.into(), slots, has_failed: false })
    }

    /// Frees the batch's slots, and says whether more may be due.
    pub(super) fn note_committed(&mut self) -> bool {
        let Some(Pending { batch, slots, has_failed }) = self.pending.take() else { return false };
        let Shared { accounts, spool, stats, .. } = &*self.shared;
        let mut registry = lock(&self.registry);
        for (&slot, &(queue, _)) in slots.iter().zip(&batch.mail) {
            registry.note_stored(queue);
            spool.finish_moving(slot, queue, accounts);
        }
        stats.writer.moved.add(slots.len());
        stats.writer.stored.add(slots.len());
        if has_failed || !slots.is_empty() {
            stats.store_recovered();
        }
        let is_whole = slots.len().max(batch.usage.len()) == self.most_rows;
        if is_whole {
            self.most_rows = MOST_ROWS.min(2 * self.most_rows);
        }
        has_failed || is_whole || !self.usage.is_empty()
    }

    /// A batch that a full disk has refused is surely not stored, and may never fit. So it is cut.
    pub(super) fn note_commit_failed(&mut self, cause: &anyhow::Error) {
        let Some(Pending { batch, slots, has_failed }) = &mut self.pending else { return };
        *has_failed = true;
        if is_for_lack_of_room(cause) {
            self.most_rows = FEWEST_ROWS;
            let kept = slots.len().min(FEWEST_ROWS);
            slots.drain(kept..).for_each(|slot| self.shared.spool.cancel_moving(slot));
            let (usage, later) = batch.usage.split_at(batch.usage.len().min(FEWEST_ROWS));
            self.usage.extend(later);
            let (mail, usage) = (batch.mail[..kept].into(), usage.into());
            *batch = Batch { token: self.rng.random(), mail, usage }.into();
        }
    }

    pub(super) fn note_deleted(&mut self, queues: &[QueueNumber]) {
        self.note_removed(queues, |_| {});
    }

    pub(super) fn note_expired(&mut self, queues: &[QueueNumber]) {
        self.note_removed(queues, Account::count_expiry);
        self.shared.stats.writer.expired.add(queues.len());
    }

    /// `queues` has that of each packet.
    fn note_removed(&mut self, queues: &[QueueNumber], tell_owner: impl Fn(&Account)) {
        if queues.is_empty() {
            return;
        }
        let mut registry = lock(&self.registry);
        for &number in queues {
            registry.note_removed(number).into_iter().for_each(&tell_owner);
        }
        let stored = &self.shared.stats.writer.stored;
        stored.set(stored.get().saturating_sub(queues.len() as u64));
    }

    pub(super) fn doubt_sizes(&mut self) {
        self.doubt.get_or_insert(Doubt::Deletion);
    }

    pub(super) fn note_server_run(&mut self, run: ServerRun) {
        // A store can answer, and still keep a batch waiting for a lock or a standby.
        if self.pending.is_none() {
            self.shared.stats.store_answered();
        }
        if std::mem::replace(&mut self.server_run, run) != run {
            log::info!("the mail store has restarted, or failed over");
            self.doubt = Some(Doubt::NewServer);
        }
    }

    /// A pending batch may be in the store already, and would then be counted twice.
    pub(super) fn wants_recount(&self) -> bool {
        self.doubt.is_some() && self.pending.is_none()
    }

    pub(super) fn set_sizes(&mut self, sizes: HashMap<QueueNumber, u32>) {
        self.shared.stats.writer.stored.set(sizes.values().copied().map(u64::from).sum());
        let missing = lock(&self.registry).set_stored(sizes);
        if self.doubt.take() == Some(Doubt::NewServer) && missing > 0 {
            self.shared.stats.writer.lost.add(missing);
            log::error!(
                "the mail store has lost about {missing} packets, and may have lost the latest changes to \
                 accounts; use synchronous replication, so that a standby is never behind"
            );
        }
    }
}
