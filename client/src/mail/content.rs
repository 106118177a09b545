//! Encodes a whole message before fragmentation. The first byte says which kind it is.

use loopmix_crypto::{Geometry, SecureRng};
use loopmix_protocol::Address;

use super::cipher;
use super::reply_block::Slot;
use crate::MAX_MESSAGE_BYTES;
use crate::keys::Keys;

const NAMED: u8 = 1;
const ANONYMOUS: u8 = 2;
const REPLY: u8 = 3;

/// What a reply's content has beyond its body.
pub(crate) const REPLY_OVERHEAD: usize = 1;

/// Who a message is from.
#[derive(Debug)]
pub(crate) enum Origin {
    Named(Address),
    Anonymous(Vec<Slot>),
    /// Whoever we gave the reply blocks to.
    Reply(Address),
}

/// The sender's address, then the body under HPKE's authenticated mode.
pub(crate) fn named(
    message: &[u8; 16],
    us: &Keys,
    to: &Address,
    body: &[u8],
    rng: &mut SecureRng,
) -> Option<Vec<u8>> {
    let sealed = cipher::seal(Some(&us.mail), &to.key, &info(message, &us.address), body, rng)?;
    Some([&[NAMED][..], &us.address.to_bytes(), &sealed].concat())
}

/// The number of slots, the slots, then the body.
pub(crate) fn anonymous(slots: &[Slot], body: &[u8]) -> Vec<u8> {
    let mut content = vec![ANONYMOUS, slots.len() as u8];
    content.extend(slots.iter().flat_map(Slot::encode));
    content.extend(body);
    content
}

pub(crate) fn reply(body: &[u8]) -> Vec<u8> {
    [&[REPLY], body].concat()
}

/// `replier` is set if the fragments came through our reply blocks.
pub(crate) fn read(
    message: &[u8; 16],
    content: &[u8],
    replier: Option<Address>,
    us: &Keys,
    geometry: Geometry,
) -> Option<(Origin, Vec<u8>)> {
    let (origin, body) = match (content, replier) {
        ([NAMED, rest @ ..], None) => {
            let (sender, sealed) = rest.split_at_checked(Address::BYTES)?;
            let sender = Address::from_bytes(sender)?;
            let body = cipher::open(Some(&sender.key), &us.mail, &info(message, &sender), sealed)?;
            (Origin::Named(sender), body)
        }
        ([ANONYMOUS, count, rest @ ..], None) => {
            let mut rest = rest;
            let slots: Option<_> = (0..*count).map(|_| Slot::decode(&mut rest, geometry)).collect();
            (Origin::Anonymous(slots?), rest.into())
        }
        ([REPLY, body @ ..], Some(replier)) => (Origin::Reply(replier), body.into()),
        _ => return None,
    };
    (body.len() <= MAX_MESSAGE_BYTES).then_some((origin, body))
}

/// Binds the sender's whole address, and the message id by which duplicates are detected.
fn info(message: &[u8; 16], sender: &Address) -> Vec<u8> {
    [&b"loopmix message 1"[..], message, &sender.to_bytes()].concat()
}
