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
// The first release discards these.
const NAMED_REQUEST: u8 = 4;
const ANONYMOUS_REQUEST: u8 = 5;
const RECEIPT: u8 = 6;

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

/// A whole message.
#[derive(Debug)]
pub(crate) enum Whole {
    /// For the application.
    Mail(Origin, Vec<u8>),
    /// Asks for a receipt for the message with this id.
    Request(Asker, [u8; 16]),
    /// Says that the message with this id has arrived. Only its recipient knows the id.
    Receipt([u8; 16]),
}

/// Where a receipt is to go.
#[derive(Debug)]
pub(crate) enum Asker {
    Named(Address),
    Anonymous(Slot),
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

/// Like a named message, whose body is the id that it asks about.
pub(crate) fn named_request(
    message: &[u8; 16],
    us: &Keys,
    to: &Address,
    about: &[u8; 16],
    rng: &mut SecureRng,
) -> Option<Vec<u8>> {
    let mut content = named(message, us, to, about, rng)?;
    content[0] = NAMED_REQUEST;
    Some(content)
}

pub(crate) fn anonymous_request(slot: &Slot, about: &[u8; 16]) -> Vec<u8> {
    [&[ANONYMOUS_REQUEST][..], &slot.encode(), about].concat()
}

pub(crate) fn receipt(about: &[u8; 16]) -> Vec<u8> {
    [&[RECEIPT][..], about].concat()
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

/// Whether it is a receipt, or a request for one.
pub(crate) fn is_about_receipt(content: &[u8]) -> bool {
    matches!(content.first(), Some(&(NAMED_REQUEST | ANONYMOUS_REQUEST | RECEIPT)))
}

/// `replier` is set if the fragments came through our reply blocks.
pub(crate) fn read(
    message: &[u8; 16],
    content: &[u8],
    replier: Option<Address>,
    us: &Keys,
    geometry: Geometry,
) -> Option<Whole> {
    let (origin, body) = match (content, replier) {
        ([kind @ (NAMED | NAMED_REQUEST), rest @ ..], None) => {
            let (sender, sealed) = rest.split_at_checked(Address::BYTES)?;
            let sender = Address::from_bytes(sender)?;
            let body = cipher::open(Some(&sender.key), &us.mail, &info(message, &sender), sealed)?;
            if *kind == NAMED_REQUEST {
                return Some(Whole::Request(Asker::Named(sender), body.try_into().ok()?));
            }
            (Origin::Named(sender), body)
        }
        ([ANONYMOUS, count, rest @ ..], None) => {
            let mut rest = rest;
            let slots: Option<_> = (0..*count).map(|_| Slot::decode(&mut rest, geometry)).collect();
            (Origin::Anonymous(slots?), rest.into())
        }
        ([REPLY, body @ ..], Some(replier)) => (Origin::Reply(replier), body.into()),
        ([ANONYMOUS_REQUEST, rest @ ..], None) => {
            let mut rest = rest;
            let slot = Slot::decode(&mut rest, geometry)?;
            return Some(Whole::Request(Asker::Anonymous(slot), rest.try_into().ok()?));
        }
        ([RECEIPT, about @ ..], _) => return about.try_into().ok().map(Whole::Receipt),
        _ => return None,
    };
    (body.len() <= MAX_MESSAGE_BYTES).then_some(Whole::Mail(origin, body))
}

/// Binds the sender's whole address, and the message id by which duplicates are detected.
fn info(message: &[u8; 16], sender: &Address) -> Vec<u8> {
    [&b"loopmix message 1"[..], message, &sender.to_bytes()].concat()
}
