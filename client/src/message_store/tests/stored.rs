//! Each version of `client.db`.

use super::*;

fn user_2_with(database: &[u8]) -> User {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(store::FILE), database).unwrap();
    User::in_folder(2, dir)
}

/// The unread messages, and the fragments of incomplete ones.
fn totals(user: &mut User) -> [u32; 2] {
    let read = |row: &rusqlite::Row| Ok([row.get(0)?, row.get(1)?]);
    let sql = "SELECT unread, fragments FROM totals";
    user.message_store.database.with(|db| db.query_row(sql, [], read)).unwrap()
}

/// In the fixture, user 2 has mail from user 1: one read, one unread, one anonymous and one half.
/// It has also written to user 1 anonymously, and that is still in its outbox.
#[test]
fn version_1_opens_whole() {
    let mut ann = User::new(1);
    let mut ben = user_2_with(include_bytes!("../../../tests/fixtures/v1-client.db"));
    let waiting = ben.pass(3);
    let again =
        include_bytes!("../../../tests/fixtures/v1-payloads.bin").chunks(GEOMETRY.payload_bytes());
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
    let reply = ben.reply(&blocks(&messages[1]), b"", EPOCH).unwrap();
    assert_eq!(arrive_at(ann.address.mailbox, &reply, EPOCH).len(), 1);

    ann.file(&arrive(&waiting, EPOCH));
    let handle = blocks(&ann.read().unwrap());
    let [Outgoing { via: Via::Block(slot), body, .. }] =
        &ann.reply(&handle, b"yes", EPOCH).unwrap()[..]
    else {
        panic!("one reply fragment");
    };
    let mut packet = vec![0; GEOMETRY.packet_bytes()];
    slot.write_packet(EPOCH, body, &mut packet, &mut SecureRng::new()).unwrap();
    ben.file(&[carry(EPOCH, 1, &mut packet).2]);
    assert_eq!(ben.read().unwrap().body, b"yes");
}

/// In the fixture, user 2 has an anonymous message from user 1, and one of the two repair fragments
/// that make a named one. It has given up one message to user 1, and queued one that asks for a receipt.
#[test]
fn version_2_opens_whole() {
    let mut ann = User::new(1);
    let mut ben = user_2_with(include_bytes!("../../../tests/fixtures/v2-client.db"));
    assert_eq!(totals(&mut ben), [1, 1]);
    let payload = include_bytes!("../../../tests/fixtures/v2-payloads.bin").into();
    ben.file(&[Piece { content: Content::Mail, identifier: [0; 16], payload }]);
    let handle = blocks(&ben.read().unwrap());
    assert_eq!(ben.read().unwrap().body, [4; 1000]);

    ann.write(&ben.address, b"makes user 2 known", SendOptions::default());
    ann.file(&arrive(&ben.pass(14), EPOCH));
    assert_eq!(ann.read().unwrap().body, b"waiting");
    ben.file(&arrive(&ann.pass(90), EPOCH));
    assert_eq!(
        [1, 2].map(|id| ben.entry(OutboxId(id)).state),
        [Delivery::GivenUp, Delivery::Confirmed]
    );
    assert_eq!(arrive(&ben.reply(&handle, b"", EPOCH).unwrap(), EPOCH).len(), 1);
}

/// In the fixture, user 2 has a message from user 1, and half of another. It has sent one to user 1
/// but for its spares, and queued one with a time limit of an hour while its clock was a day slow.
#[test]
fn version_3_opens_whole() {
    let mut ann = User::new(1);
    let mut ben = user_2_with(include_bytes!("../../../tests/fixtures/v3-client.db"));
    assert_eq!(totals(&mut ben), [1, 1]);
    let payload = include_bytes!("../../../tests/fixtures/v3-payloads.bin").into();
    ben.file(&[Piece { content: Content::Mail, identifier: [0; 16], payload }]);
    assert_eq!([(); 2].map(|()| ben.read().unwrap().body), [b"unread".to_vec(), vec![4; 1000]]);
    assert_eq!(totals(&mut ben), [0, 0]);

    ann.file(&arrive(&ben.pass(60), EPOCH));
    assert_eq!([(); 2].map(|()| ann.read().unwrap().body), [b"undated".to_vec(), vec![5; 1000]]);
}
