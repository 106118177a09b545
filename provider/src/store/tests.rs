//! One suite for both stores, and then what only one of them has.

mod certificates;
mod disks;
mod servers;

use std::time::Duration;

use loopmix_base::database::Unavailable;
use loopmix_base::disk::key_file;
use loopmix_crypto::{SecretKey, SecureRng};
use loopmix_testkit::{Postgres, eventually};
use rand::RngExt;
use tempfile::TempDir;

use super::sqlite::{FILE, Sqlite};
use super::*;

const ANN: Queue = Queue::Mail(SenderId(u64::MAX));
const BEN: Queue = Queue::Mail(SenderId(1));

const SUITE: [fn(&Location); 8] = [
    replies_have_their_own_queue,
    mail_stays_in_order_until_its_owner_confirms_it,
    an_old_receipt_never_deletes_new_mail,
    old_mail_expires,
    mail_from_the_future_ages_from_when_it_is_noticed,
    a_forgotten_serial_number_is_not_used_again,
    accounts_are_added_all_or_none_and_removal_keeps_the_mail,
    usage_adds_up,
];

/// A new provider.
fn provider(url: Option<&str>) -> (TempDir, Location) {
    let dir = tempfile::tempdir().unwrap();
    let state_dir = dir.path().join("state");
    key_file::ensure_identity(&state_dir).unwrap();
    (dir, Location { url: url.map(|url| url.parse().unwrap()), ..Location::embedded(state_dir) })
}

fn key(byte: u8) -> AccountKey {
    AccountKey(SecretKey::from_bytes([byte; 32]).public())
}

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

fn before(seconds: u64) -> Expiry {
    Expiry { cutoff: at(seconds), latest: at(seconds + 1000) }
}

fn mail(user: Queue, marks: impl IntoIterator<Item = u8>) -> Vec<(Queue, StoredPacket)> {
    let piece = |mark| StoredPacket {
        content: Content::Reply,
        identifier: [mark; 16],
        payload: vec![mark; 1024],
    };
    marks.into_iter().map(|mark| (user, piece(mark))).collect()
}

fn batch(mail: Vec<(Queue, StoredPacket)>) -> Batch {
    Batch { token: SecureRng::new().random(), mail, usage: Vec::new() }
}

fn deliver(store: &mut dyn Store, mail: Vec<(Queue, StoredPacket)>, time: u64) {
    store.commit(&batch(mail), Arrival::at(at(time))).unwrap();
}

fn mailbox(store: &mut dyn Store, user: Queue) -> Vec<(Serial, StoredPacket)> {
    store.oldest(&[&Want { queue: user, count: 1000, skip: Vec::new() }]).unwrap().remove(0)
}

fn marks(store: &mut dyn Store, user: Queue) -> Vec<u8> {
    mailbox(store, user).iter().map(|(_, piece)| piece.payload[0]).collect()
}

fn add(store: &mut dyn Store, accounts: &[(&str, u8)]) -> Result<(), Clash> {
    let accounts = Vec::from_iter(accounts.iter().map(|&(name, byte)| (name.into(), key(byte))));
    store.add_accounts(&accounts, &|_| {}).map_err(|error| error.downcast().unwrap())
}

fn mail_stays_in_order_until_its_owner_confirms_it(place: &Location) {
    let store = &mut *place.open().unwrap();
    deliver(store, [mail(ANN, 1..=2), mail(BEN, [9]), mail(ANN, 3..=4)].concat(), 0);
    let all = mailbox(store, ANN);
    assert_eq!([(ANN, all[0].1.clone())][..], mail(ANN, [1]));
    let first = all[0].0;
    let want = |queue, skip| Want { queue, count: 2, skip };
    let found = store
        .oldest(&[
            &want(Queue::Mail(SenderId(7)), vec![]),
            &want(ANN, vec![first]),
            &want(ANN, vec![]),
        ])
        .unwrap();
    assert_eq!(found, [&[], &all[1..3], &all[..2]]);

    assert_eq!(store.delete(&[(BEN, first)]).unwrap(), []);
    assert_eq!(store.delete(&[(ANN, first), (ANN, first)]).unwrap(), [ANN.number()]);
    assert_eq!(
        ([marks(store, ANN), marks(store, BEN)], store.queue_sizes().unwrap()),
        ([vec![2, 3, 4], vec![9]], [(ANN.number(), 3), (BEN.number(), 1)].into())
    );
}

fn an_old_receipt_never_deletes_new_mail(place: &Location) {
    let store = &mut *place.open().unwrap();
    deliver(store, mail(ANN, [1]), 0);
    let receipt = [(ANN, mailbox(store, ANN)[0].0)];
    assert_eq!(store.delete(&receipt).unwrap(), [ANN.number()]);
    deliver(store, mail(ANN, [2]), 0);
    assert_eq!(store.delete(&receipt).unwrap(), []);
}

fn old_mail_expires(place: &Location) {
    let store = &mut *place.open().unwrap();
    deliver(store, mail(ANN, 1..=200), 100);
    deliver(store, mail(ANN, [201]), 200);
    assert_eq!(
        [100, 101, 200].map(|cutoff| store.expire(before(cutoff)).unwrap().len()),
        [0, 200, 0]
    );
    assert_eq!(marks(store, ANN), [201]);
}

fn mail_from_the_future_ages_from_when_it_is_noticed(place: &Location) {
    let store = &mut *place.open().unwrap();
    deliver(store, mail(ANN, [1]), 1 << 37);
    assert_eq!(
        [0, 1000, 1001].map(|cutoff| store.expire(before(cutoff)).unwrap().len()),
        [0, 0, 1]
    );
}

fn a_forgotten_serial_number_is_not_used_again(place: &Location) {
    let store = &mut *place.open().unwrap();
    let after = Serial(1_000_000);
    let last = store.commit(&batch(mail(ANN, 1..=2)), Arrival { time: at(0), after }).unwrap();
    deliver(store, mail(ANN, [3]), 0);
    let serials = Vec::from_iter(mailbox(store, ANN).iter().map(|(serial, _)| serial.0));
    assert_eq!((marks(store, ANN), last), (vec![1, 2, 3], Some(Serial(serials[1]))));
    assert!(serials[0] > after.0, "{serials:?}");
}

fn accounts_are_added_all_or_none_and_removal_keeps_the_mail(place: &Location) {
    let store = &mut *place.open().unwrap();
    add(store, &[("ann", 1)]).unwrap();
    let clash = |same_name| Err(Clash { index: 1, other: "ann".into(), same_name });
    assert_eq!(add(store, &[("cleo", 3), ("ann", 2)]), clash(true));
    assert_eq!(add(store, &[("cleo", 3), ("ben", 1)]), clash(false));
    add(store, &[("ann", 1), ("Zoë", 2)]).unwrap();
    let names = |store: &mut dyn Store, after| {
        Vec::from_iter(store.users(after, 9).unwrap().into_iter().map(|user| user.name))
    };
    assert_eq!([names(store, ""), names(store, "Zoë")], [vec!["Zoë", "ann"], vec!["ann"]]);

    deliver(store, mail(Queue::Mail(key(1).sender()), [1]), 0);
    assert_eq!([(); 2].map(|()| store.remove_account("ann").unwrap()), [Some(key(1)), None]);
    let mut keys = Vec::new();
    store.each_account(&mut |key, _| keys.push(key)).unwrap();
    add(store, &[("Anne", 1)]).unwrap();
    assert_eq!((keys, store.users("", 1).unwrap()[0].stored), (vec![key(2)], 1));
}

fn replies_have_their_own_queue(place: &Location) {
    let store = &mut *place.open().unwrap();
    add(store, &[("ann", 1)]).unwrap();
    let [mailbox, replies] = [Queue::Mail, Queue::Replies].map(|queue| queue(key(1).sender()));
    deliver(store, [mail(mailbox, 1..=3), mail(replies, 6..=7)].concat(), 0);
    assert_eq!([marks(store, mailbox), marks(store, replies)], [vec![1, 2, 3], vec![6, 7]]);
    assert_eq!(store.users("", 1).unwrap()[0].stored, 5);
}

fn usage_adds_up(place: &Location) {
    let store = &mut *place.open().unwrap();
    add(store, &[("ann", 1)]).unwrap();
    let used = Usage { sent: 1 << 40, received: 2, rate_limited: 3, over_quota: 4, expired: 5 };
    for _ in 0..2 {
        store
            .commit(
                &Batch {
                    usage: vec![(key(1).sender(), used), (BEN.owner(), used)],
                    ..batch(Vec::new())
                },
                Arrival::at(at(0)),
            )
            .unwrap();
    }
    let [user] = store.users("", 9).unwrap().try_into().unwrap();
    assert_eq!([user.sent, user.received, user.rate_limited, user.over_quota], [1 << 41, 4, 6, 8]);
}

#[test]
fn the_suite_passes_on_the_embedded_store() {
    SUITE.iter().for_each(|test| test(&provider(None).1));
}

/// Each part runs as a provider of its own in one database, so this also shows them kept apart.
#[test]
fn the_suite_passes_on_postgresql() {
    let Some(server) = Postgres::start() else { return };
    SUITE.iter().for_each(|test| test(&provider(Some(&server.url())).1));
}

#[test]
fn a_full_disk_refuses_new_mail_keeps_the_old_and_expiry_frees_space() {
    let (_dir, place) = provider(None);
    let store = &mut Sqlite::open(&place.state_dir).unwrap();
    let pages = |store: &mut Sqlite| -> u32 {
        store
            .database
            .with(|db| db.pragma_query_value(None, "page_count", |row| row.get(0)))
            .unwrap()
    };
    deliver(store, mail(ANN, 1..=200), 0);
    store.database.with(|db| db.pragma_update(None, "max_page_count", 1)).unwrap();
    let error = store.commit(&batch(mail(ANN, 201..=210)), Arrival::at(at(0))).unwrap_err();
    assert!(
        error.to_string().contains("mail.db: database or disk is full; free some space")
            && !error.is::<Unavailable>()
    );
    assert_eq!(marks(store, ANN), Vec::from_iter(1..=200));

    let full = pages(store);
    store.expire(before(1)).unwrap().len();
    assert!(pages(store) < full / 4);
    deliver(store, mail(ANN, 201..=210), 2);
}

fn with_version_1(url: Option<&str>) -> (TempDir, Location) {
    let (dir, place) = provider(url);
    std::fs::write(place.state_dir.join(FILE), include_bytes!("../../tests/fixtures/v1-mail.db"))
        .unwrap();
    (dir, place)
}

fn assert_is_version_1(store: &mut dyn Store) {
    let [user] = store.users("", 10).unwrap().try_into().unwrap();
    assert_eq!((&*user.name, user.key, user.stored, user.sent), ("Zoë", key(1).to_string(), 2, 77));
    let pieces =
        mailbox(store, Queue::Mail(key(1).sender())).into_iter().map(|(_, piece)| (ANN, piece));
    assert_eq!(Vec::from_iter(pieces), mail(ANN, 1..=2));
    assert_eq!([500, 501].map(|cutoff| store.expire(before(cutoff)).unwrap().len()), [0, 2]);
}

#[test]
fn version_1_of_the_embedded_store_opens_whole() {
    assert_is_version_1(&mut *with_version_1(None).1.open().unwrap());
}

/// Beyond version 1, it has a reply, two refused packets and one that has expired.
fn assert_is_version_2(store: &mut dyn Store) {
    let id = key(1).sender();
    assert_eq!(
        [marks(store, Queue::Mail(id)), marks(store, Queue::Replies(id))],
        [vec![1, 2], vec![3]]
    );
    let mut accounts = Vec::new();
    store
        .each_account(&mut |key, missed| accounts.push((key, missed.refused, missed.expired)))
        .unwrap();
    assert_eq!(accounts, [(key(1), 2, 1)]);
}

#[test]
fn version_2_of_the_embedded_store_opens_whole_and_moves_to_postgresql() {
    let with_version_2 = |url| {
        let (dir, place) = provider(url);
        std::fs::write(
            place.state_dir.join(FILE),
            include_bytes!("../../tests/fixtures/v2-mail.db"),
        )
        .unwrap();
        (dir, place)
    };
    assert_is_version_2(&mut *with_version_2(None).1.open().unwrap());
    let Some(server) = Postgres::start() else { return };
    let url = server.url();
    let (_dir, place) = with_version_2(Some(&url));
    assert_eq!(place.migrate().unwrap(), (1, 3));
    assert_is_version_2(&mut *place.open().unwrap());
}

#[test]
fn postgresql_takes_a_migration_once_a_batch_once_and_no_later_format() {
    let Some(mut server) = Postgres::start() else { return };
    let (_dir, place) = with_version_1(Some(&server.url()));
    assert!(place.open().err().unwrap().to_string().contains("user migrate"));
    assert_eq!(place.migrate().unwrap(), (1, 2));
    let store = &mut *place.open().unwrap();
    assert_is_version_1(store);
    std::fs::rename(place.state_dir.join("mail.db.migrated"), place.state_dir.join(FILE)).unwrap();
    assert!(format!("{:#}", place.migrate().unwrap_err()).contains("nothing was moved"));

    // As if the connection had broken before the commit could be confirmed.
    let twice = batch(mail(ANN, 1..=3));
    store.commit(&twice, Arrival::at(at(0))).unwrap();
    server.crash();
    assert!(store.commit(&twice, Arrival::at(at(0))).unwrap_err().is::<Unavailable>());
    server.resume();
    eventually("the retry", || store.commit(&twice, Arrival::at(at(0))).is_ok());
    assert_eq!(marks(store, ANN), [1, 2, 3]);

    server.sql("INSERT INTO loopmix_versions VALUES (2)");
    assert!(provider(Some(&server.url())).1.open().err().unwrap().to_string().contains("upgrade"));
}

#[test]
fn postgresql_counts_a_batch_that_a_killed_process_has_left_it_to_commit() {
    let Some(server) = Postgres::start() else { return };
    let (_dir, place) = provider(Some(&server.url()));
    let store = &mut *place.open().unwrap();
    let mut killed = server.session();
    let unfinished = "BEGIN; UPDATE loopmix_providers SET last_batch = 1;
        INSERT INTO loopmix_mail (account, received, provider, content, identifier, payload)
        SELECT 1, 0, id, 1, 'sixteen bytes...', '' FROM loopmix_providers";
    killed.run(unfinished);
    std::thread::scope(|scope| {
        let sizes = scope.spawn(|| store.queue_sizes().unwrap());
        let is_waiting =
            || server.sql("SELECT 'waits' FROM pg_locks WHERE NOT granted").contains("waits");
        eventually("the count to wait or end", || sizes.is_finished() || is_waiting());
        killed.run("COMMIT");
        assert_eq!(sizes.join().unwrap(), [(BEN.number(), 1)].into());
    });
}

#[test]
fn each_version_of_the_postgresql_store_opens_whole() {
    let first = include_str!("../../tests/fixtures/v1-postgres.sql");
    let addition = include_str!("../../tests/fixtures/addition-1-postgres.sql");
    for (later, check) in
        [("", assert_is_version_1 as fn(&mut dyn Store)), (addition, assert_is_version_2)]
    {
        let Some(server) = Postgres::start() else { return };
        let (_dir, place) = provider(Some(&server.url()));
        let identity = key_file::read_identity(&place.state_dir).unwrap().id().to_string();
        server.sql(&(first.replace("IDENTITY_IN_HEX", &identity) + later));
        check(&mut *place.open().unwrap());
    }
}

#[test]
fn tls_verifies_the_server_and_no_message_shows_the_password() {
    let Some(server) = Postgres::start() else { return };
    let (_dir, mut place) = provider(Some(&format!("{}?sslmode=require", server.url())));
    let refusal = place.open().err().unwrap().to_string();
    assert!(
        refusal.contains("certificate")
            && refusal.contains(":***@")
            && !refusal.contains(Postgres::PASSWORD),
        "{refusal}"
    );
    place.ca_file = Some(server.certificate());
    let _store = place.open().unwrap();
    assert_eq!(server.sql("SELECT count(*) FROM pg_stat_ssl WHERE ssl").trim(), "1");
    assert!(
        "postgres://u@db.example.org/d"
            .parse::<StoreUrl>()
            .unwrap()
            .to_string()
            .ends_with("sslmode=require")
    );
}
