//! Reassembly, reply blocks and the stored format, between two users.

use std::path::Path;
use std::time::Duration;

use loopmix_protocol::user::{Content, MailboxId};
use loopmix_protocol::{Destination, Parameters};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_xoshiro::Xoshiro256PlusPlus;
use tempfile::TempDir;

use super::*;
use crate::fixture::{EPOCH, GEOMETRY, carry, keys, topology};
use crate::handle::Way;
use crate::status::Loss;
use crate::store::{self, inbox, partials};
use crate::{MAX_MESSAGE_BYTES, Message};

struct User {
    message_store: MessageStore,
    address: Address,
    dir: TempDir,
}

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

fn open(dir: &Path, user: u8) -> MessageStore {
    MessageStore::new(store::open(dir).unwrap(), keys(user), GEOMETRY)
}

impl User {
    fn new(user: u8) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { message_store: open(dir.path(), user), address: keys(user).address, dir }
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

    fn write_anonymously(&mut self, to: &Address, slots: u8) -> Vec<Piece> {
        let topologies = [0, 1, 2].map(|ahead| topology(EPOCH.plus(ahead)));
        arrive(
            &self.message_store.send_anonymous(to, b"psst", slots, &topologies, now()).unwrap(),
            EPOCH,
        )
    }
}

/// What the recipient's provider would hand over. Replies set out from provider 0.
fn arrive(outgoing: &[Outgoing], epoch: Epoch) -> Vec<Piece> {
    arrive_at(keys(1).account.reply_mailbox(), outgoing, epoch)
}

fn arrive_at(mailbox: MailboxId, outgoing: &[Outgoing], epoch: Epoch) -> Vec<Piece> {
    let piece = |Outgoing { route, body, .. }: &Outgoing| match route {
        Route::To(_) => {
            let payload = [&[0; 16][..], body, &[1]].concat();
            Piece { content: Content::Mail, identifier: [0; 16], payload }
        }
        Route::Through(slot) => {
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

#[test]
fn messages_of_any_size_arrive_once_through_disorder_repeats_and_restarts() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for size in [0, 1, 806, 807, 5000, MAX_MESSAGE_BYTES] {
        let body: Vec<u8> = (0..size).map(|_| rng.random()).collect();
        let mut pieces = arrive(&ann.message_store.send(&ben.address, &body).unwrap(), EPOCH);
        pieces.shuffle(&mut rng);
        let (last, others) = pieces.split_last().unwrap();
        ben.file(&[others, &others[..others.len().min(3)]].concat());
        assert_eq!(ben.read(), None);

        ben.message_store = open(ben.dir.path(), 2);
        assert_eq!(
            ben.file(&[last.clone(), last.clone()]),
            Filed { messages: 1, ..Filed::default() }
        );
        let message = ben.read().unwrap();
        assert_eq!((message.sender, message.body), (Some(ann.address), body));
        assert_eq!(
            (ben.file(&pieces[..pieces.len().min(9)]), ben.read()),
            (Filed::default(), None)
        );
    }
}

#[test]
fn incomplete_messages_are_counted_and_the_stalest_make_way() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let messages = [1, 2, 3]
        .map(|mark| arrive(&ann.message_store.send(&ben.address, &[mark; 2000]).unwrap(), EPOCH));
    messages.iter().for_each(|pieces| drop(ben.file(&pieces[1..])));
    let later = now() + Duration::from_secs(1);
    let counts = |db: &mut rusqlite::Connection| {
        Ok((
            partials::stalled(db, now())?,
            partials::stalled(db, later)?,
            partials::make_room(db, 5, now())?,
        ))
    };
    assert_eq!(ben.message_store.database.with(counts).unwrap(), (0, 3, 1));
    ben.file(&[messages[0][0].clone(), messages[1][0].clone()]);
    assert_eq!((ben.read().unwrap().body, ben.read()), (vec![2; 2000], None));

    let mut expire = |days: u64| {
        ben.message_store
            .database
            .with(|db| partials::expire(db, now() + Duration::from_secs(days * 86_400)))
            .unwrap()
    };
    assert_eq!([13, 15, 16].map(&mut expire), [0, 1, 0]);
}

#[test]
fn an_anonymous_message_can_be_answered_for_three_epochs_within_its_blocks() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 3));
    let message = ben.read().unwrap();
    assert_eq!((message.sender, &message.body[..]), (None, &b"psst"[..]));
    let mut reply =
        |size, ahead| ben.message_store.reply(&blocks(&message), &vec![9; size], EPOCH.plus(ahead));
    assert!(matches!(reply(2808, 0), Err(Error::ReplyTooLong { room: 2807 })));
    assert!(matches!(reply(1, 3), Err(Error::NoReplyBlocks)));

    for (size, ahead) in [(1500, 0), (0, 2)] {
        ann.file(&arrive(&reply(size, ahead).unwrap(), EPOCH.plus(ahead)));
        let answer = ann.read().unwrap();
        assert_eq!(
            (answer.reply_to.0, answer.body),
            (Way::Anonymously(keys(2).address), vec![9; size])
        );
    }
    assert!(matches!(reply(0, 2), Err(Error::NoReplyBlocks)));
}

#[test]
fn a_slot_carries_one_packet_even_if_its_holder_uses_it_in_two_epochs() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 1));
    let handle = blocks(&ben.read().unwrap());
    let mut outgoing = ben.message_store.reply(&handle, b"once", EPOCH).unwrap();
    let first = arrive(&outgoing, EPOCH);
    outgoing[0].body[1] ^= 1;
    let second = arrive(&outgoing, EPOCH.plus(1));

    let mut damaged = first.clone();
    damaged[0].payload[7] ^= 1;
    let filed = ann.file(&[damaged, first, second].concat());
    assert_eq!(
        (filed.messages, filed.losses),
        (1, vec![Loss::Unreadable, Loss::UnknownReplyBlock])
    );
}

#[test]
fn a_blocks_secrets_are_kept_until_no_reply_can_be_waiting() {
    let mut ann = User::new(1);
    ann.write_anonymously(&keys(2).address, 1);
    let parameters = Parameters::default();
    let mut kept_at = |epochs_later| {
        let time = parameters.validity(EPOCH.plus(epochs_later)).end;
        let count = |db: &rusqlite::Connection| {
            replies::forget_expired_blocks(db, &parameters, time)?;
            db.query_row("SELECT count(*) FROM stubs", [], |row| row.get::<_, u32>(0))
        };
        ann.message_store.database.change(count).unwrap()
    };
    assert_eq!([0, 1, 2, 3].map(&mut kept_at), [3, 2, 1, 0]);
}

/// In the fixture, user 2 has mail from user 1: one read, one unread, one anonymous and one half.
/// It has also written to user 1 anonymously, and that is still in its outbox.
#[test]
fn version_1_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(
        dir.path().join(store::FILE),
        include_bytes!("../../tests/fixtures/v1-client.db"),
    )
    .unwrap();
    let mut ann = User::new(1);
    let mut ben = User { message_store: open(dir.path(), 2), address: keys(2).address, dir };
    let again =
        include_bytes!("../../tests/fixtures/v1-payloads.bin").chunks(GEOMETRY.payload_bytes());
    ben.file(&Vec::from_iter(again.map(|p| Piece {
        content: Content::Mail,
        identifier: [0; 16],
        payload: p.into(),
    })));

    let messages = Vec::from_iter(std::iter::from_fn(|| ben.read()));
    let seen = Vec::from_iter(messages.iter().map(|message| (message.sender, &message.body[..])));
    assert_eq!(
        seen,
        [(Some(ann.address), &b"unread"[..]), (None, b"psst"), (Some(ann.address), &[4; 1000])]
    );
    let reply = ben.message_store.reply(&blocks(&messages[1]), b"", EPOCH).unwrap();
    assert_eq!(arrive_at(ann.address.mailbox, &reply, EPOCH).len(), 1);

    let waiting = ben.message_store.database.with(|db| outbox::all(db, GEOMETRY)).unwrap();
    ann.file(&arrive(&waiting[..2], EPOCH));
    let handle = blocks(&ann.read().unwrap());
    let [Outgoing { route: Route::Through(slot), body, .. }] =
        &ann.message_store.reply(&handle, b"yes", EPOCH).unwrap()[..]
    else {
        panic!("one reply fragment");
    };
    let mut packet = vec![0; GEOMETRY.packet_bytes()];
    slot.write_packet(EPOCH, body, &mut packet, &mut SecureRng::new()).unwrap();
    ben.file(&[carry(EPOCH, 1, &mut packet).2]);
    assert_eq!(ben.read().unwrap().body, b"yes");
}
