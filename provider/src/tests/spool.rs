//! The spool through crashes, and with several threads at once.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use loopmix_base::clock::Moment;
use loopmix_crypto::{PublicKey, SecureRng};
use loopmix_os::sizing::spool::HOLD;
use loopmix_protocol::user::{AccountKey, Content, Missed};
use loopmix_router::Mail;

use crate::account::Account;
use crate::accounts::Accounts;
use crate::entries::Entries;
use crate::packet_id::PacketId;
use crate::spool::{Cursor, Spool};
use crate::store::Queue;

const PAYLOAD_BYTES: usize = 21;

fn open(dir: &Path, slots: usize) -> Spool {
    Spool::open(&dir.join("mail.spool"), slots, PAYLOAD_BYTES).unwrap()
}

fn accounts(count: u8) -> Accounts {
    let accounts = Accounts::new(&mut SecureRng::new());
    for user in 0..count {
        accounts.push(Account::new(
            AccountKey(PublicKey::from_bytes([user + 9; 32])),
            Missed::default(),
        ));
    }
    accounts
}

/// Every byte of the packet depends on its `number`.
fn put(
    spool: &Spool,
    cursor: &mut Cursor,
    account: &Account,
    number: u32,
    for_pulls: bool,
) -> bool {
    let payload = &[number as u8; PAYLOAD_BYTES];
    let mail =
        Mail { content: Content::Mail, identifier: u128::from(number).to_le_bytes(), payload };
    spool.put(
        cursor,
        (account, account.mail()),
        &mail,
        Moment::from_nanos(number.into()),
        for_pulls,
    )
}

fn confirm(spool: &Spool, account: &Account, queue: Queue, id: PacketId) -> bool {
    let PacketId::Spooled(id) = id else { panic!("the spool gave a serial number") };
    spool.confirm(account, queue, id)
}

fn number_of(identifier: [u8; 16], payload: &[u8]) -> u32 {
    let number = u128::from_le_bytes(identifier) as u32;
    assert_eq!(payload, [number as u8; PAYLOAD_BYTES], "a torn packet");
    number
}

fn moving(spool: &Spool, now: Moment) -> Vec<u32> {
    let packets = spool.start_moving(1, now, usize::MAX).into_iter();
    packets.map(|(_, _, packet)| number_of(packet.identifier, &packet.payload)).collect()
}

#[test]
fn mail_of_an_online_user_is_held_for_a_while_and_all_of_it_outlives_a_crash() {
    let dir = tempfile::tempdir().unwrap();
    let accounts = accounts(1);
    let account = accounts.iter().next().unwrap();
    let spool = open(dir.path(), 8);
    let cursor = &mut spool.cursor(0, 1);
    assert!(
        [(1, true), (2, false), (3, true), (4, true)]
            .iter()
            .all(|&(n, held)| put(&spool, cursor, account, n, held))
    );
    let mut entries = Entries::new(PAYLOAD_BYTES);
    assert_eq!(spool.copy_out(account, account.mail(), &mut entries, 2), 2);
    let (queue, receipt, _) = entries.iter().nth(1).unwrap();
    assert_eq!([(); 2].map(|()| confirm(&spool, account, queue, receipt)), [true, false]);
    assert_eq!(moving(&spool, Moment::from_nanos(5)), [2]);
    assert_eq!(moving(&spool, Moment::from_nanos(2).plus(HOLD)), [1]);

    drop(spool);
    let spool = open(dir.path(), 16);
    assert_eq!((spool.slots, moving(&spool, Moment::default())), (8, vec![1, 2, 4]));
}

#[test]
fn version_1_opens_whole_and_a_damaged_file_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let fixture = include_bytes!("../../tests/fixtures/v1-mail.spool");
    let mut wrong_slots = *fixture;
    wrong_slots[24..32].fill(0xff);
    for (bytes, expected) in
        [(&fixture[..], &[1, 2][..]), (&fixture[..200], &[]), (&wrong_slots, &[]), (&[], &[])]
    {
        std::fs::write(dir.path().join("mail.spool"), bytes).unwrap();
        assert_eq!(moving(&open(dir.path(), 4), Moment::default()), expected);
    }
}

/// The fixture is version 1 after a start, with two packets in its four slots.
#[test]
fn version_2_opens_whole_and_a_flipped_bit_loses_a_packet_only_if_it_is_counted() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("mail.spool");
    std::fs::write(&path, include_bytes!("../../tests/fixtures/v1-mail.spool")).unwrap();
    drop(open(dir.path(), 4));
    let fixture = include_bytes!("../../tests/fixtures/v2-mail.spool");
    assert_eq!(std::fs::read(&path).unwrap(), fixture);
    let packets = |spool: &Spool| {
        let moving = spool.start_moving(1, Moment::default(), usize::MAX).into_iter();
        let mut packets = Vec::from_iter(moving.map(|(_, queue, packet)| (queue, packet)));
        packets.sort_by_key(|(_, packet)| packet.identifier);
        packets
    };
    let spool = open(dir.path(), 4);
    let whole = packets(&spool);
    assert_eq!(whole.len(), 2);
    let words = spool.table.words();
    let before = Vec::from_iter(words.iter().map(|word| word.load(Acquire)));
    for bit in 0..64 * words.len() {
        words.iter().zip(&before).for_each(|(word, &value)| word.store(value, Release));
        words[bit / 64].fetch_xor(1 << (bit % 64), Release);
        // The fixture's packets came in the first nanoseconds, so that one flip could make it none.
        words[..2].iter().for_each(|state| _ = state.fetch_or(3 << 40, Release));
        let (_, damaged) = spool.recover(true);
        let found = packets(&spool);
        assert!(found.iter().all(|packet| whole.contains(packet)), "bit {bit}");
        assert!(found == whole || (found.len(), damaged) == (1, 1), "bit {bit}");
    }
}

/// The spool is so small that each slot is reused all the time, by both users in turn.
#[test]
fn racing_workers_and_the_writer_lose_no_packet_settle_none_twice_and_show_none_to_another_user() {
    const EACH: u32 = 5000;
    let dir = tempfile::tempdir().unwrap();
    let spool = open(dir.path(), 16);
    let accounts = accounts(2);
    let owner = |number: u32| accounts.iter().nth(number as usize % 2).unwrap();
    let work = |worker: u32| {
        let mut cursor = spool.cursor(worker as usize, 2);
        let mut entries = Entries::new(PAYLOAD_BYTES);
        let mut collected = Vec::new();
        for number in worker * EACH..(worker + 1) * EACH {
            while !put(&spool, &mut cursor, owner(number), number, true) {
                std::thread::yield_now();
            }
            let puller = owner(number / 3);
            entries.clear();
            spool.copy_out(puller, puller.mail(), &mut entries, 12);
            for (queue, id, mail) in entries.iter() {
                let number = number_of(mail.identifier, mail.payload);
                assert_eq!(owner(number).number, puller.number);
                collected.extend(confirm(&spool, puller, queue, id).then_some(number));
            }
        }
        collected
    };
    let is_done = AtomicBool::new(false);
    let write = || {
        let mut stored = Vec::new();
        let mut is_last_round = false;
        while !is_last_round {
            is_last_round = is_done.load(Acquire);
            for (slot, queue, packet) in spool.start_moving(2, Moment::default().plus(2 * HOLD), 16)
            {
                stored.push(number_of(packet.identifier, &packet.payload));
                spool.finish_moving(slot, queue, &accounts);
            }
            std::thread::yield_now();
        }
        stored
    };
    let settled = std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        let workers =
            [0, 1].map(|worker| scope.spawn(move || work(worker))).map(|thread| thread.join());
        is_done.store(true, Release);
        [workers.map(Result::unwrap).concat(), writer.join().unwrap()].concat()
    });
    assert_eq!([settled.len(), BTreeSet::from_iter(&settled).len()], [2 * EACH as usize; 2]);
    assert!(accounts.iter().all(|account| account.backlog(account.mail()).spooled.get() == 0));
}
