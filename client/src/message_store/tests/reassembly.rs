//! Reassembly, with and without repair, and reply blocks.

use loopmix_protocol::Parameters;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::MAX_MESSAGE_BYTES;
use crate::status::Loss;
use crate::store::{partials, replies};

#[test]
fn any_sufficient_set_of_fragments_delivers_a_message_once() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for (size, needed) in [(0, 1), (1000, 2), (20_000, 22), (MAX_MESSAGE_BYTES, 281)] {
        let mut ann = User::new(1);
        let mut ben = User::new(2);
        let body: Vec<u8> = (0..size).map(|_| rng.random()).collect();
        let id = ann.queue(&ben.address, &body, SendOptions::default());
        let mut pieces = arrive(&ann.pass(50), EPOCH);
        assert_eq!(
            (ann.entry(id).state, ann.entry(id).packets_sent),
            (Delivery::Sent, pieces.len() as u64)
        );
        pieces.shuffle(&mut rng);
        assert_eq!(ben.file(&pieces[..needed - 1]), Filed::default());
        assert_eq!(ben.file(&pieces[needed - 1..needed]).messages, 1);
        assert!(pieces.len() > needed && ben.read().unwrap().body == body);
        assert_eq!(ben.file(&pieces), Filed::default());
    }
}

#[test]
fn messages_of_any_size_arrive_once_through_disorder_repeats_and_restarts() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for size in [0, 1, 806, 807, 5000, MAX_MESSAGE_BYTES] {
        let body: Vec<u8> = (0..size).map(|_| rng.random()).collect();
        let mut pieces = ann.write(&ben.address, &body, SendOptions::default());
        pieces.shuffle(&mut rng);
        let (last, others) = pieces.split_last().unwrap();
        ben.file(&[others, &others[..others.len().min(3)]].concat());
        assert_eq!(ben.read(), None);

        ben.restart();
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
    let messages =
        [1, 2, 3].map(|mark| ann.write(&ben.address, &[mark; 2000], SendOptions::default()));
    messages.iter().for_each(|pieces| drop(ben.file(&pieces[1..])));
    let later = now() + Duration::from_secs(1);
    let counts = |db: &mut rusqlite::Connection| {
        Ok((
            partials::stalled(db, now())?,
            partials::stalled(db, later)?,
            partials::make_room(db, 5)?,
        ))
    };
    assert_eq!(ben.message_store.database.with(counts).unwrap(), (0, 3, 1));
    ben.file(&[messages[0][0].clone(), messages[1][0].clone()]);
    assert_eq!((ben.read().unwrap().body, ben.read()), (vec![2; 2000], None));

    let mut expire = |days: u64| {
        ben.message_store
            .database
            .with(|db| partials::expire(db, now() + Duration::from_secs(days * 86_400), 100))
            .unwrap()
    };
    assert_eq!([13, 15, 16].map(&mut expire), [0, 2, 0]);
    ben.file(&messages[0]);
    assert_eq!(ben.read().unwrap().body, [1; 2000], "a discarded message can be sent again");
}

#[test]
fn an_anonymous_message_can_be_answered_for_three_epochs_within_its_blocks() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 3));
    let message = ben.read().unwrap();
    assert_eq!((message.sender, &message.body[..]), (None, &b"psst"[..]));
    let mut reply = |size, ahead| ben.reply(&blocks(&message), &vec![9; size], EPOCH.plus(ahead));
    assert!(matches!(reply(2808, 0), Err(Error::ReplyTooLong { room: 2807 })));

    for (size, ahead) in [(1500, 0), (0, 2)] {
        ann.file(&arrive(&reply(size, ahead).unwrap(), EPOCH.plus(ahead)));
        let answer = ann.read().unwrap();
        assert_eq!(
            (answer.reply_to.0, answer.body),
            (Way::Anonymously(keys(2).address), vec![9; size])
        );
    }
    assert!(matches!(reply(0, 2), Err(Error::NoReplyBlocks)));

    ben.file(&ann.write_anonymously(&ben.address, 1));
    let handle = blocks(&ben.read().unwrap());
    assert!(matches!(ben.reply(&handle, b"", EPOCH.plus(3)), Err(Error::NoReplyBlocks)));
}

#[test]
fn a_slot_carries_one_packet_even_if_its_holder_uses_it_in_two_epochs() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 1));
    let handle = blocks(&ben.read().unwrap());
    let mut outgoing = ben.reply(&handle, b"once", EPOCH).unwrap();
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
            replies::forget_blocks_before(db, replies::oldest_live_epoch(&parameters, time))?;
            db.query_row("SELECT count(*) FROM stubs", [], |row| row.get::<_, u32>(0))
        };
        ann.message_store.database.change(count).unwrap()
    };
    assert_eq!([0, 1, 2, 3].map(&mut kept_at), [3, 2, 1, 0]);
}
