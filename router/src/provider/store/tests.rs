use std::time::Duration;

use loopmix_crypto::SecretKey;
use tempfile::TempDir;

use super::*;

const ANN: SenderId = SenderId(u64::MAX);
const BEN: SenderId = SenderId(1);

fn open() -> (TempDir, Store) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path()).unwrap();
    (dir, store)
}

fn key(byte: u8) -> AccountKey {
    AccountKey(SecretKey::from_bytes([byte; 32]).public())
}

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

fn mail(user: SenderId, marks: impl IntoIterator<Item = u8>) -> Vec<(SenderId, Piece)> {
    let piece =
        |mark| Piece { content: Content::Reply, identifier: [mark; 16], payload: vec![mark; 1024] };
    marks.into_iter().map(|mark| (user, piece(mark))).collect()
}

fn marks(store: &mut Store, user: SenderId) -> Vec<u8> {
    store.oldest(user, 1000, &[]).unwrap().iter().map(|(_, piece)| piece.payload[0]).collect()
}

#[test]
fn mail_stays_in_order_until_its_owner_confirms_it() {
    let (_dir, mut store) = open();
    store.deliver(&[mail(ANN, 1..=2), mail(BEN, [9]), mail(ANN, [3])].concat(), 10, at(0)).unwrap();
    let [(first, piece)] = store.oldest(ANN, 1, &[]).unwrap().try_into().unwrap();
    assert_eq!([(ANN, piece)][..], mail(ANN, [1]));
    assert_eq!(store.oldest(ANN, 2, &[first]).unwrap()[1].1.payload[0], 3);

    assert_eq!(store.delete(&[(BEN, first)]).unwrap(), 0);
    assert_eq!(store.delete(&[(ANN, first), (ANN, first)]).unwrap(), 1);
    assert_eq!([marks(&mut store, ANN), marks(&mut store, BEN)], [vec![2, 3], vec![9]]);
}

#[test]
fn an_old_receipt_never_deletes_new_mail() {
    let (_dir, mut store) = open();
    for expected in [1, 0] {
        store.deliver(&mail(ANN, [1]), 10, at(0)).unwrap();
        assert_eq!(store.delete(&[(ANN, Serial(1))]).unwrap(), expected);
    }
}

#[test]
fn a_full_mailbox_refuses_new_mail_and_keeps_the_old_across_restarts() {
    let (dir, mut store) = open();
    assert_eq!(store.deliver(&[mail(ANN, 1..=5), mail(BEN, [9])].concat(), 3, at(0)).unwrap(), 4);
    let mut store = Store::open(dir.path()).unwrap();
    assert_eq!(store.deliver(&mail(ANN, [6]), 3, at(0)).unwrap(), 0);
    store.delete(&[(ANN, Serial(2))]).unwrap();
    assert_eq!(store.deliver(&mail(ANN, 7..=8), 3, at(0)).unwrap(), 1);
    assert_eq!(marks(&mut store, ANN), [1, 3, 7]);
}

#[test]
fn a_full_disk_refuses_new_mail_keeps_the_old_and_recovers() {
    let (_dir, mut store) = open();
    store.deliver(&mail(ANN, 1..=20), 100, at(0)).unwrap();
    store.database.with(|db| db.pragma_update(None, "max_page_count", 1)).unwrap();
    let message = store.deliver(&mail(ANN, 21..=30), 30, at(0)).unwrap_err().to_string();
    assert!(message.contains("mail.db") && message.contains("free some space"), "{message}");
    assert_eq!(marks(&mut store, ANN), Vec::from_iter(1..=20));

    store.delete(&Vec::from_iter((1..=20).map(|serial| (ANN, Serial(serial))))).unwrap();
    assert_eq!(store.deliver(&mail(ANN, 21..=30), 10, at(0)).unwrap(), 10);
}

#[test]
fn old_mail_expires_and_frees_its_quota_and_its_pages() {
    let (_dir, mut store) = open();
    let pages = |store: &mut Store| -> u32 {
        store
            .database
            .with(|db| db.pragma_query_value(None, "page_count", |row| row.get(0)))
            .unwrap()
    };
    store.deliver(&mail(ANN, 1..=200), 201, at(100)).unwrap();
    store.deliver(&mail(ANN, [201]), 201, at(200)).unwrap();
    let full = pages(&mut store);
    assert_eq!([100, 101, 200].map(|cutoff| store.expire(at(cutoff)).unwrap()), [0, 200, 0]);
    assert!(pages(&mut store) < full / 4);
    store.deliver(&mail(ANN, [202]), 2, at(300)).unwrap();
    assert_eq!(marks(&mut store, ANN), [201, 202]);
}

#[test]
fn names_and_keys_are_unique_and_removal_keeps_the_mail() {
    let (_dir, mut store) = open();
    store.add_account("ann", &key(1)).unwrap();
    store.add_account("ann", &key(1)).unwrap();
    assert!(store.add_account("ann", &key(2)).unwrap_err().to_string().contains("another key"));
    assert!(store.add_account("ben", &key(1)).unwrap_err().to_string().contains("as \"ann\""));
    store.deliver(&mail(key(1).sender(), [1]), 1, at(0)).unwrap();
    assert_eq!([(); 2].map(|()| store.remove_account("ann").unwrap()), [Some(key(1)), None]);
    store.add_account("anne", &key(1)).unwrap();
    assert_eq!(store.users("", 10).unwrap()[0].stored, 1);
}

#[test]
fn version_1_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(FILE), include_bytes!("../../../tests/fixtures/v1-mail.db"))
        .unwrap();
    let mut store = Store::open(dir.path()).unwrap();
    let [user] = store.users("", 10).unwrap().try_into().unwrap();
    assert_eq!((&*user.name, user.key, user.stored), ("Zoë", key(1).to_string(), 2));
    let pieces = store.oldest(key(1).sender(), 10, &[]).unwrap().into_iter();
    assert_eq!(Vec::from_iter(pieces.map(|(_, piece)| (ANN, piece))), mail(ANN, 1..=2));
    assert_eq!([500, 501].map(|cutoff| store.expire(at(cutoff)).unwrap()), [0, 2]);
}
