//! What a provider adds to a mix. The router knows it by these traits alone.

use std::path::Path;

use arrayvec::ArrayVec;
use loopmix_base::clock::{Moment, Now};
use loopmix_os::{Frame, FramePool};
use loopmix_protocol::Epoch;
use loopmix_protocol::link::Fraction;
use loopmix_protocol::user::{Content, MailboxId};

use super::backend::{BATCH, Queue};
use super::counters::Counters;
use super::drop_reason::DropReason;
use super::snapshot::{EpochState, LiveEpoch, Snapshot};

/// One worker's part in serving users, in the order of a turn. It keeps the workers' rules: no
/// allocation, no lock, no waiting, and no reading of a clock.
pub trait LastHop: Send {
    /// Gives it the time of day for this turn.
    fn begin_turn(&mut self, now: Now);

    /// Says what becomes of each of `frames`, which are at most a batch, claim to be from users,
    /// and arrived by `now`.
    fn admit(
        &mut self,
        frames: &mut [Frame],
        pool: &FramePool,
        snapshot: &Snapshot,
        now: Moment,
    ) -> ArrayVec<Result<Admission, DropReason>, BATCH>;

    /// Puts a packet whose path has ended here in its mailbox.
    fn deliver(
        &mut self,
        mailbox: &MailboxId,
        mail: Mail,
        arrival: Moment,
        epoch: &LiveEpoch,
    ) -> Result<(), DropReason>;

    /// Does what it has put off until the turn's intake is over. Returns whether it agreed any keys.
    fn end_intake(&mut self, snapshot: &Snapshot, now: Moment) -> bool;

    /// Sends some of the answers that are due, and says whether any was.
    fn answer(
        &mut self,
        queue: &mut dyn Queue,
        snapshot: &Snapshot,
        counters: &Counters,
        now: Moment,
    ) -> bool;

    /// When it next has something to do, if no datagram comes.
    fn next_turn(&self, snapshot: &Snapshot, now: Moment) -> Option<Moment>;
}

/// Makes what all workers' last hops share in each epoch.
pub trait LastHopEpochs: Send + Sync {
    /// For an epoch that is about to become live. It may take seconds. What it keeps in the file
    /// `saved` is erased with the epoch's keys.
    fn open(&self, epoch: &LiveEpoch, saved: &Path) -> EpochState;
}

/// What becomes of a datagram that is accepted.
#[derive(Clone, Copy)]
pub enum Admission {
    /// It is opened, and its Sphinx packet may enter the network.
    Packet {
        epoch: Epoch,
        /// If the link format has one, it replaces the delay in the Sphinx header.
        first_delay: Option<Fraction>,
    },
    /// It is a pull or an echo, and will be answered.
    Request,
}

/// One packet's worth of mail.
#[derive(Clone, Copy)]
pub struct Mail<'a> {
    pub content: Content,
    pub identifier: [u8; 16],
    pub payload: &'a [u8],
}
