//! Whole messages and their reply blocks. The input is a byte of options, an epoch, and the content.

use std::sync::LazyLock;

use loopmix_client::fuzzing::{ReplySlot, User};
use loopmix_crypto::Geometry;
use loopmix_protocol::Epoch;

use crate::input::Input;
use crate::rng;

const GEOMETRY: Geometry = Geometry::DEFAULT;
const BLOCK_BYTES: usize = 4 + 32 + GEOMETRY.header_bytes();

/// The content came through our reply blocks.
const AS_REPLY: u8 = 1;
/// The content is a body, to be sealed by its sender first.
const SEAL: u8 = 2;

/// It has the size of an id, so that it can be a request for a receipt too.
const BODY: &[u8; 16] = b"sixteen of bytes";

static SENDER: LazyLock<User> = LazyLock::new(|| User::new(1));
static READER: LazyLock<User> = LazyLock::new(|| User::new(2));
static SEALED: LazyLock<Vec<u8>> = LazyLock::new(|| seal(BODY));

/// No sender is invented, no byte is lost, and a reply block makes a packet that its maker can open.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let options = input.byte();
    let epoch = Epoch(u32::from_be_bytes(input.array()));
    let replier = (options & AS_REPLY != 0).then(|| SENDER.address());
    if options == SEAL {
        let (sender, _, body) = READER.read(&seal(input.0), None, GEOMETRY).expect("it is valid");
        assert_eq!((sender, &body[..]), (Some(SENDER.address()), input.0));
        return true;
    }

    let content = input.0;
    if let Some(id) = READER.read_id(content, replier, GEOMETRY) {
        assert!(if content[0] == 4 {
            content[1..] == SEALED[1..] && id == *BODY
        } else {
            content.ends_with(&id)
        });
        return true;
    }
    let Some((sender, slots, body)) = READER.read(content, replier, GEOMETRY) else { return false };
    if replier.is_some() {
        assert_eq!((sender, content), (replier, &[&[3], &body[..]].concat()[..]));
    } else if sender.is_some() {
        assert_eq!((sender, content), (Some(SENDER.address()), &SEALED[..]), "a forgery");
    } else {
        let encoded: Vec<_> = slots.iter().flat_map(ReplySlot::encode).collect();
        assert_eq!([&[2, slots.len() as u8][..], &encoded, &body].concat(), content);
        slots.into_iter().for_each(|slot| check_slot(slot, epoch, Input(&body).take(100)));
    }
    true
}

fn check_slot(slot: ReplySlot, epoch: Epoch, data: &[u8]) {
    let encoded = slot.encode();
    let block = encoded[1..].chunks(BLOCK_BYTES).find(|b| b.starts_with(&epoch.0.to_be_bytes()));
    let packet = slot.answer(epoch, data, GEOMETRY);
    assert_eq!(packet.is_some(), block.is_some());
    let Some((packet, block)) = packet.zip(block) else { return };
    let mut block = Input(&block[4..]);
    let key = block.array();
    let (header, payload) = packet.split_at(GEOMETRY.header_bytes());
    assert_eq!(header, block.0);
    assert_eq!(READER.open_reply(key, payload).as_deref(), Some(data));
    assert_eq!(READER.open_reply(key, &payload[..data.len()]), None);
}

fn seal(body: &[u8]) -> Vec<u8> {
    SENDER.write(&READER.address(), body, &mut rng()).expect("the reader's key is sound")
}

/// A message of each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |options, content: &[u8]| [&[options, 0, 0, 0, 9], content].concat();
    let block = |epoch| [&[0, 0, 0, epoch][..], &[epoch; BLOCK_BYTES - 4]].concat();
    let slots = [vec![2, 2, 2], block(8), block(9), vec![1], block(30), b"psst".into()].concat();
    vec![
        seed(0, &SEALED),
        seed(SEAL, b"hello"),
        seed(0, &slots),
        seed(0, b"\x02\0psst"),
        seed(0, &[&[4], &SEALED[1..]].concat()),
        seed(0, &[&[5, 1][..], &block(9), &[7; 16]].concat()),
        seed(AS_REPLY, &[6; 17]),
        seed(AS_REPLY, b"\x03yes"),
    ]
}
