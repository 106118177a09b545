//! Two users' message stores, on a virtual clock, with the test as the network between them.

mod outages;
mod outcomes;
mod reassembly;
mod stored;

use std::path::Path;
use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;
use loopmix_protocol::user::{Content, MailboxId};
use loopmix_protocol::{Address, Destination, Epoch, Topology};
use tempfile::TempDir;

use super::*;
use crate::exchange::{Event, Outgoing, Piece, Via};
use crate::fixture::{EPOCH, GEOMETRY, carry, keys, start, topology};
use crate::handle::Way;
use crate::link::ready_queue::ReadyQueue;
use crate::repair::{Fate, Timing};
use crate::store::inbox::Lane;
use crate::store::{self, inbox};
use crate::{Delivery, Error, Message, MessageId, OutboxEntry, OutboxId, SendOptions};

const SECOND: Duration = Duration::from_secs(1);
const NOTICE: Duration = Duration::from_secs(300);

struct User {
    message_store: MessageStore,
    number: u8,
    address: Address,
    dir: TempDir,
    topologies: [Arc<Topology>; 3],
    elapsed: Duration,
    /// The time that only its wall clock has counted.
    slept: Duration,
    /// One in this many of its loops is lost.
    loses_one_in: u64,
    /// Its loops wait behind other mail.
    is_flooded: bool,
    ready: ReadyQueue,
    turns_per_second: usize,
    /// Whether a review has ended with an error.
    has_failed: bool,
}

fn now() -> SystemTime {
    start().wall
}

fn open(dir: &Path, user: u8, now: Now) -> MessageStore {
    let database = store::open(dir).unwrap();
    let policy = ReceiptPolicy::Known;
    let sizes = (GEOMETRY, EpochLength::DEFAULT);
    MessageStore::new(database, keys(user), sizes, policy, Kernel::best(), SecureRng::new(), now)
        .unwrap()
}

impl User {
    fn new(number: u8) -> Self {
        Self::in_folder(number, tempfile::tempdir().unwrap())
    }

    fn in_folder(number: u8, dir: TempDir) -> Self {
        Self {
            message_store: open(dir.path(), number, start()),
            number,
            address: keys(number).address,
            dir,
            topologies: [0, 1, 2].map(|ahead| topology(EPOCH.plus(ahead))),
            elapsed: Duration::ZERO,
            slept: Duration::ZERO,
            loses_one_in: u64::MAX,
            is_flooded: false,
            ready: ReadyQueue::default(),
            turns_per_second: usize::MAX,
            has_failed: false,
        }
    }

    fn now(&self) -> Now {
        Now { wall: now() + self.elapsed + self.slept, ..start().plus(self.elapsed) }
    }

    fn date(&self) -> Date {
        self.message_store.calendar.read(self.now())
    }

    fn moment(&self) -> Moment {
        self.now().moment
    }

    /// Lets time pass up to the start of `epoch`, with nothing happening.
    fn sleep_until(&mut self, epoch: Epoch) {
        let start = EpochLength::DEFAULT.start_of(epoch).duration_since(now()).unwrap();
        self.elapsed = self.elapsed.max(start);
    }

    fn restart(&mut self) {
        self.ready = ReadyQueue::default();
        self.message_store = open(self.dir.path(), self.number, self.now());
    }

    fn file(&mut self, pieces: &[Piece]) -> Filed {
        self.message_store.file(pieces, self.date()).unwrap()
    }

    fn read(&mut self) -> Option<Message> {
        let oldest = |lane| {
            self.message_store.database.with(|db| inbox::oldest(db, lane, MessageId(0))).unwrap()
        };
        let message = [Lane::Answers, Lane::Others].into_iter().find_map(oldest)?;
        self.message_store.database.with(|db| inbox::remove(db, message.id)).unwrap();
        Some(message)
    }

    fn queue(&mut self, to: &Address, body: &[u8], options: SendOptions) -> OutboxId {
        self.message_store.send(to, body, options, &self.topologies, self.date()).unwrap()
    }

    /// Lets time pass, with a loop in each second, and returns the fragments that leave meanwhile.
    fn pass(&mut self, seconds: u64) -> Vec<Outgoing> {
        let left = Vec::from_iter((0..seconds).flat_map(|_| self.next_second()));
        assert!(!self.has_failed);
        left
    }

    fn next_second(&mut self) -> Vec<Outgoing> {
        self.elapsed += SECOND;
        let instant = self.moment();
        let is_lost = self.elapsed.as_secs().is_multiple_of(self.loses_one_in);
        let fate = if is_lost { Fate::Lost } else { Fate::Returned };
        let settled = (!self.is_flooded).then_some(Event::LoopSettled(instant, fate));
        self.message_store
            .transfers
            .apply([Event::LoopSent(instant)].into_iter().chain(settled).collect());
        self.message_store.follow_clock(self.now()).unwrap();
        let epoch = self.date().earliest_epoch();
        let coming = &self.topologies[((epoch.0 - EPOCH.0) as usize).min(2)..];
        let conditions = Conditions {
            date: self.date(),
            is_connected: true,
            takes_no_mail: false,
            timing: Timing {
                overlap: SECOND / 2,
                patience: 4 * SECOND,
                is_fixed: false,
                notice: NOTICE,
            },
            round_trip: SECOND,
            coming,
        };
        self.has_failed |= self.message_store.advance(&conditions, None).is_err();
        let ready = &mut self.ready;
        let Transfers { made, recalled, .. } = &mut self.message_store.transfers;
        ready.update(std::mem::take(made), std::mem::take(recalled));
        let leaving = Vec::from_iter(
            std::iter::from_fn(|| ready.pop(&coming[0])).take(self.turns_per_second),
        );
        self.message_store
            .transfers
            .apply(leaving.iter().map(|fragment| Event::Departed(fragment.id, instant)).collect());
        leaving
    }

    /// A message's data fragments, as they arrive. Its repair is left out.
    fn write(&mut self, to: &Address, body: &[u8], options: SendOptions) -> Vec<Piece> {
        let id = self.queue(to, body, options);
        let data = self.pass(1);
        self.message_store.finish(id, Delivery::Sent, None, self.date()).unwrap();
        arrive(&data, EPOCH)
    }

    fn write_anonymously(&mut self, to: &Address, slots: u8) -> Vec<Piece> {
        self.write(to, b"psst", SendOptions::default().anonymous(slots))
    }

    fn reply(
        &mut self,
        handle: &[u8; 16],
        body: &[u8],
        epoch: Epoch,
    ) -> Result<Vec<Outgoing>, Error> {
        self.sleep_until(epoch);
        self.message_store.reply(handle, body, self.date())?;
        Ok(self.pass(3))
    }

    fn entry(&mut self, id: OutboxId) -> OutboxEntry {
        let entries = self.message_store.database.with(|db| outbox::entries(db, Some(id)));
        let mut entry = entries.unwrap().remove(0);
        self.message_store.transfers.complete(&mut entry, self.moment());
        entry
    }
}

/// What the recipient's provider would hand over. Replies go from user 2 to user 1.
fn arrive(outgoing: &[Outgoing], epoch: Epoch) -> Vec<Piece> {
    arrive_at(keys(1).account.reply_mailbox(), outgoing, epoch)
}

fn arrive_at(mailbox: MailboxId, outgoing: &[Outgoing], epoch: Epoch) -> Vec<Piece> {
    let piece = |Outgoing { via, body, .. }: &Outgoing| match via {
        Via::Address(_) => {
            let payload = [&[0; 16][..], body, &[1]].concat();
            Piece { content: Content::Mail, identifier: [0; 16], payload }
        }
        Via::Block(slot) => {
            let mut packet = vec![0; GEOMETRY.packet_bytes()];
            slot.write_packet(epoch, body, &mut packet, &mut SecureRng::new()).unwrap();
            let (way, destination, piece) = carry(epoch, 0, &mut packet);
            assert_eq!((way[3].0, destination), (1, Destination::Reply(mailbox)));
            piece
        }
    };
    outgoing.iter().map(piece).collect()
}

fn blocks(message: &Message) -> [u8; 16] {
    let Way::Blocks(name) = message.reply_to.0 else { panic!("{message:?} is not anonymous") };
    name
}
