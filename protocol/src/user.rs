//! The link between a client and its provider. Its datagrams are [sealed](crate::link) like any
//! others, and have the same size.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use loopmix_crypto::{CompactKey, Geometry, LinkKey, LinkSecret, PublicKey};
use ring::digest::{Context, SHA256};

use crate::link::SenderId;
use crate::{Epoch, HexError, NodeId, parse_hex};

/// How far from its time a client's datagram may arrive. Beyond that it was held on its way, or its
/// sender's clock is wrong, and either would mark its packet.
pub const FRESHNESS: Duration = Duration::from_secs(3);

/// The public half of a client's link key, which its provider registers.
///
/// It is not in the address, and the names that come from it cannot be linked without it. So
/// knowing an address does not help to recognise that user's datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountKey(#[doc(hidden)] pub PublicKey);

/// Names a mailbox at a provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MailboxId(pub [u8; 16]);

impl MailboxId {
    /// Stands in a payload for drop cover.
    pub const NOBODY: Self = Self([0; 16]);
}

/// Which way a datagram goes.
#[derive(Clone, Copy, Debug)]
pub enum Direction {
    /// From the client.
    Up = 0,
    /// From the provider.
    Down = 1,
}

impl AccountKey {
    /// The account's number. Version 1 of the link formats has it in every header.
    #[doc(hidden)]
    pub fn sender(&self) -> SenderId {
        SenderId(u64::from_be_bytes(self.name(b"loopmix account 1", &[])))
    }

    /// What version 2 has in its place, which an observer cannot follow from epoch to epoch.
    #[doc(hidden)]
    pub fn alias(&self, epoch: Epoch) -> SenderId {
        SenderId(u64::from_be_bytes(self.name(b"loopmix alias 2", &epoch.0.to_be_bytes())))
    }

    /// The name in the client's address.
    #[doc(hidden)]
    pub fn mailbox(&self) -> MailboxId {
        MailboxId(self.name(b"loopmix mailbox 1", &[]))
    }

    /// The name of the client's reply queue. It travels only inside reply blocks, whose holders
    /// cannot read it, so nobody can flood that queue.
    #[doc(hidden)]
    pub fn reply_mailbox(&self) -> MailboxId {
        MailboxId(self.name(b"loopmix replies 2", &[]))
    }

    fn name<const N: usize>(&self, label: &[u8], suffix: &[u8]) -> [u8; N] {
        let mut hash = Context::new(&SHA256);
        hash.update(label);
        hash.update(self.0.as_bytes());
        hash.update(suffix);
        let hash = hash.finish();
        std::array::from_fn(|i| hash.as_ref()[i])
    }
}

impl fmt::Display for AccountKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0.as_bytes()))
    }
}

impl FromStr for AccountKey {
    type Err = HexError;

    fn from_str(text: &str) -> Result<Self, HexError> {
        parse_hex(text).map(PublicKey::from_bytes).map(Self)
    }
}

/// The key for one direction, from the secret of the account key and the provider's link key.
pub fn link_key(
    secret: &LinkSecret,
    epoch: Epoch,
    provider: &NodeId,
    user: SenderId,
    direction: Direction,
) -> LinkKey {
    compact_link_key(secret, epoch, provider, user, direction).expand()
}

/// The same, for a provider that keeps many.
pub fn compact_link_key(
    secret: &LinkSecret,
    epoch: Epoch,
    provider: &NodeId,
    user: SenderId,
    direction: Direction,
) -> CompactKey {
    let epoch = epoch.0.to_be_bytes();
    let user = user.0.to_be_bytes();
    secret.compact_key(&[b"loopmix user link 1", &epoch, &provider.0, &user, &[direction as u8]])
}

/// A provider's token for one client address. Showing it proves that the address can receive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cookie(pub [u8; 16]);

/// A provider's token for one piece of mail. Sending it back deletes that piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Receipt(pub [u8; 16]);

/// A request for mail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pull {
    /// Random. The answers repeat it, so that old ones can be told from new.
    pub number: u64,
    /// The latest that the client has.
    pub cookie: Cookie,
    /// For the mail that the client has stored.
    pub receipts: Vec<Receipt>,
}

impl Pull {
    const FIXED_BYTES: usize = 8 + 16 + 1;

    /// How many receipts one pull can carry.
    pub fn most_receipts(geometry: Geometry) -> usize {
        ((geometry.packet_bytes() - Self::FIXED_BYTES) / 16).min(u8::MAX.into())
    }

    /// Fills a datagram's body. The receipts must [fit](Self::most_receipts).
    pub fn write(&self, body: &mut [u8]) {
        let fixed = [&self.number.to_be_bytes()[..], &self.cookie.0, &[self.receipts.len() as u8]];
        fill(body, fixed.into_iter().chain(self.receipts.iter().map(|receipt| &receipt.0[..])));
    }

    /// Reads a datagram's body.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let (number, cookie, receipts) = Self::parts(body)?;
        Some(Self { number, cookie, receipts: receipts.collect() })
    }

    /// The same without allocating: the number, the cookie and the receipts.
    pub fn parts(body: &[u8]) -> Option<(u64, Cookie, impl Iterator<Item = Receipt>)> {
        let (number, cookie, count, rest) = split_common(body)?;
        Some((number, cookie, rest.as_chunks().0.get(..count.into())?.iter().copied().map(Receipt)))
    }
}

/// What one datagram of an answer holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Only a cookie. It is the whole answer to a pull that had no valid one.
    Challenge = 0,
    /// Nothing: there was no more mail.
    Dummy = 1,
    /// A packet that was addressed to the mailbox.
    Mail = 2,
    /// A packet that came through one of the client's reply blocks.
    Reply = 3,
}

impl Content {
    /// The content with this code.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Challenge, Self::Dummy, Self::Mail, Self::Reply].get(usize::from(code)).copied()
    }
}

/// Totals of the packets for one account that never reached its client. They stop at their limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Missed {
    /// The provider had no room for them.
    pub refused: u32,
    /// They waited for too long.
    pub expired: u32,
}

impl Missed {
    /// Adds to the totals.
    pub fn add(&mut self, refused: i64, expired: i64) {
        let sum = |total: u32, more| {
            u32::try_from(i64::from(total).saturating_add(more)).unwrap_or(u32::MAX)
        };
        *self = Self { refused: sum(self.refused, refused), expired: sum(self.expired, expired) };
    }
}

/// What an answer says about the provider and the mailbox. In version 1 it is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trailer {
    /// When the pull arrived, by the provider's clock, in milliseconds since 1970.
    pub time_ms: u64,
    /// Whether the answers to this pull hold all the mail that was waiting.
    pub mail_drained: bool,
    /// Whether no reply was waiting.
    pub replies_empty: bool,
    /// Since the account began.
    pub missed: Missed,
}

impl Trailer {
    const BYTES: usize = 18;

    fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let flags = [self.mail_drained.into(), self.replies_empty.into()];
        let totals = [self.missed.refused, self.missed.expired].map(u32::to_be_bytes);
        fill(&mut bytes, [&self.time_ms.to_be_bytes()[..], &flags, totals.as_flattened()]);
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&time, rest) = bytes.split_first_chunk()?;
        let (&[mail, replies], rest) = rest.split_first_chunk()?;
        let [refused, expired] = rest.as_chunks().0.first_chunk()?.map(u32::from_be_bytes);
        Some(Self {
            time_ms: u64::from_be_bytes(time),
            mail_drained: mail == 1,
            replies_empty: replies == 1,
            missed: Missed { refused, expired },
        })
    }
}

/// One of the datagrams that answer a [`Pull`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer<'a> {
    /// The pull's.
    pub number: u64,
    /// For the next pull.
    pub cookie: Cookie,
    /// What the other fields are.
    pub content: Content,
    /// To be sent back once the payload is stored.
    pub receipt: Receipt,
    /// From the packet's last routing block.
    pub identifier: [u8; 16],
    /// The packet's payload, as the provider unwrapped it.
    pub payload: &'a [u8],
    /// The same in every answer to one pull.
    pub trailer: Trailer,
}

impl<'a> Answer<'a> {
    /// Fills a datagram's body.
    pub fn write(&self, body: &mut [u8]) {
        let Self { number, cookie, content, receipt, identifier, payload, trailer } = *self;
        fill(
            body,
            [
                &number.to_be_bytes()[..],
                &cookie.0,
                &[content as u8],
                &receipt.0,
                &identifier,
                payload,
                &trailer.encode(),
            ],
        );
    }

    /// Reads a datagram's body.
    pub fn parse(body: &'a [u8], geometry: Geometry) -> Option<Self> {
        let (number, cookie, code, rest) = split_common(body)?;
        let (receipt, rest) = rest.split_first_chunk()?;
        let (&identifier, rest) = rest.split_first_chunk()?;
        let content = Content::from_code(code)?;
        let (payload, rest) = rest.split_at_checked(geometry.payload_bytes())?;
        let trailer = Trailer::decode(rest)?;
        Some(Self {
            number,
            cookie,
            content,
            receipt: Receipt(*receipt),
            identifier,
            payload,
            trailer,
        })
    }
}

fn split_common(body: &[u8]) -> Option<(u64, Cookie, u8, &[u8])> {
    let (number, rest) = body.split_first_chunk()?;
    let (cookie, rest) = rest.split_first_chunk()?;
    let (&byte, rest) = rest.split_first()?;
    Some((u64::from_be_bytes(*number), Cookie(*cookie), byte, rest))
}

/// Writes the parts one after another, as far as they fit, and zeros after them.
pub(crate) fn fill<'a>(mut body: &mut [u8], parts: impl IntoIterator<Item = &'a [u8]>) {
    for part in parts {
        let _ = std::io::Write::write_all(&mut body, part);
    }
    body.fill(0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pull_and_an_answer_fit_even_the_smallest_packet() {
        for geometry in
            [Geometry::new(5, 33).unwrap(), Geometry::DEFAULT, Geometry::new(12, 5000).unwrap()]
        {
            let mut body = vec![0xff; geometry.packet_bytes()];
            let receipts =
                (0..Pull::most_receipts(geometry)).map(|n| Receipt([n as u8; 16])).collect();
            let pull = Pull { number: 5, cookie: Cookie([6; 16]), receipts };
            pull.write(&mut body);
            assert_eq!(Pull::parse(&body), Some(pull));
            assert!((0..300).all(|length| Pull::parse(&body[..length]).is_none()));

            let cookie = Cookie([1; 16]);
            let receipt = Receipt([2; 16]);
            let payload = &vec![3; geometry.payload_bytes()];
            let answer = Answer {
                number: 9,
                cookie,
                content: Content::Reply,
                receipt,
                identifier: [4; 16],
                payload,
                trailer: Trailer {
                    time_ms: 5,
                    mail_drained: true,
                    replies_empty: false,
                    missed: Missed { refused: 6, expired: 7 },
                },
            };
            answer.write(&mut body);
            assert_eq!(Answer::parse(&body, geometry), Some(answer));
            assert_eq!(body.last(), Some(&0));
        }
    }
}
