//! Two users' message stores, on a virtual clock, with the test as the network between them.

mod outcomes;
mod reassembly;
mod stored;

use std::path::Path;
use std::time::{Duration, SystemTime};

use loopmix_base::clock::Now;
use loopmix_protocol::user::{Content, MailboxId};
use loopmix_protocol::{Address, Destination, Epoch, Topology};
use tempfile::TempDir;

use super::*;
use crate::exchange::{Event, Outgoing, Piece, Via};
use crate::fixture::{EPOCH, GEOMETRY, carry, keys, topology};
use crate::handle::Way;
use crate::link::ready_queue::ReadyQueue;
use crate::repair::{Fate, Timing};
use crate::store::{self, inbox};
use crate::{Delivery, Error, Message, OutboxEntry, OutboxId, SendOptions};

const SECOND: Duration = Duration::from_secs(1);

struct User {
    message_store: MessageStore,
    number: u8,
    address: Address,
    dir: TempDir,
    epoch: Epoch,
    topologies: [Arc<Topology>; 3],
    elapsed: Duration,
    /// One in this many of its loops is lost.
    loses_one_in: u64,
    /// Its loops wait behind other mail.
    is_flooded: bool,
}

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

fn open(dir: &Path, user: u8, now: Moment) -> MessageStore {
    let database = store::open(dir).unwrap();
    let policy = ReceiptPolicy::Known;
    MessageStore::new(database, keys(user), GEOMETRY, policy, Kernel::best(), SecureRng::new(), now)
        .unwrap()
}

impl User {
    fn new(number: u8) -> Self {
        Self::in_folder(number, tempfile::tempdir().unwrap())
    }

    fn in_folder(number: u8, dir: TempDir) -> Self {
        Self {
            message_store: open(dir.path(), number, Moment::default()),
            number,
            address: keys(number).address,
            dir,
            epoch: EPOCH,
            topologies: [0, 1, 2].map(|ahead| topology(EPOCH.plus(ahead))),
            elapsed: Duration::ZERO,
            loses_one_in: u64::MAX,
            is_flooded: false,
        }
    }

    fn now(&self) -> Now {
        Now { moment: Moment::default(), wall: now() }.plus(self.elapsed)
    }

    fn restart(&mut self) {
        self.message_store = open(self.dir.path(), self.number, self.now().moment);
    }

    fn file(&mut self, pieces: &[Piece]) -> Filed {
        self.message_store.file(pieces, EPOCH, now()).unwrap()
    }

    fn read(&mut self) -> Option<Message> {
        let message =
            self.message_store.database.with(|db| inbox::oldest(db, |_| false)).unwrap()?;
        self.message_store.database.with(|db| inbox::remove(db, message.id)).unwrap();
        Some(message)
    }

    fn queue(&mut self, to: &Address, body: &[u8], options: SendOptions) -> OutboxId {
        self.message_store.send(to, body, options, &self.topologies, self.now()).unwrap()
    }

    /// Lets time pass, with a loop in each second, and returns the fragments that leave meanwhile.
    fn pass(&mut self, seconds: u64) -> Vec<Outgoing> {
        Vec::from_iter((0..seconds).flat_map(|_| self.next_second()))
    }

    fn next_second(&mut self) -> Vec<Outgoing> {
        self.elapsed += SECOND;
        let instant = self.now().moment;
        let is_lost = self.elapsed.as_secs().is_multiple_of(self.loses_one_in);
        let fate = if is_lost { Fate::Lost } else { Fate::Returned };
        let settled = (!self.is_flooded).then_some(Event::LoopSettled(instant, fate));
        self.message_store
            .transfers
            .apply([Event::LoopSent(instant)].into_iter().chain(settled).collect());
        let conditions = Conditions {
            now: instant,
            wall: now() + self.elapsed,
            epoch: self.epoch,
            is_connected: true,
            timing: Timing { overlap: SECOND / 2, patience: 4 * SECOND, is_fixed: false },
            round_trip: SECOND,
            coming: &self.topologies,
        };
        self.message_store.advance(&conditions, None).unwrap();
        let mut ready = ReadyQueue::default();
        let Transfers { made, ended, .. } = &mut self.message_store.transfers;
        ready.update(std::mem::take(made), std::mem::take(ended));
        let topology = &self.topologies[(self.epoch.0 - EPOCH.0) as usize];
        let leaving = Vec::from_iter(std::iter::from_fn(|| ready.pop(topology)));
        self.message_store
            .transfers
            .apply(leaving.iter().map(|fragment| Event::Departed(fragment.id, instant)).collect());
        leaving
    }

    /// A message's data fragments, as they arrive. Its repair is left out.
    fn write(&mut self, to: &Address, body: &[u8], options: SendOptions) -> Vec<Piece> {
        let id = self.queue(to, body, options);
        let data = self.pass(1);
        self.message_store.finish(id, Delivery::Sent, None, now()).unwrap();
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
        self.message_store.reply(handle, body, epoch, self.now())?;
        self.epoch = epoch;
        Ok(self.pass(3))
    }

    fn entry(&mut self, id: OutboxId) -> OutboxEntry {
        self.message_store.database.with(|db| outbox::entries(db, Some(id))).unwrap().remove(0)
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
