//! Splits a message into fragments of one packet each, and encodes and encrypts them.
//!
//! ```text
//! data:   | 1 | message id (16) | index (2) | count (2) | length (2) | data | zeros |
//! repair: | 2 | message id (16) | number (2) | the content's length (3) | shard | zeros |
//! ```
//!
//! All of this is encrypted, at full length and under a fresh key. So the recipient's provider
//! cannot tell which fragments belong together, how long a message is, or a message from a loop.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::repair::code;
use loopmix_crypto::{Geometry, PublicKey, SecretKey, SecureRng};

use super::cipher;

const DATA: u8 = 1;
/// The first release discards these.
const REPAIR: u8 = 2;
/// The room for the content's length, at the start of a repair fragment's `data`.
const LENGTH_BYTES: usize = 3;
const HEADER_BYTES: usize = 23;
const INFO: &[u8] = b"loopmix fragment 1";

/// The limit on a message together with its reply blocks.
pub(crate) const MAX_CONTENT_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    /// Random, and known only to sender and recipient, so nobody else can add to a message.
    pub(crate) message: [u8; 16],
    /// Repair fragments are numbered from `count` on.
    pub(crate) index: u16,
    /// The message's data fragments. Zero marks a loop, whose id is in `message`.
    pub(crate) count: u16,
    pub(crate) data: Vec<u8>,
}

/// The size of every fragment before encryption. Replies use it too, to keep things simple.
pub(crate) fn plain_bytes(geometry: Geometry) -> usize {
    geometry.message_bytes().saturating_sub(cipher::OVERHEAD)
}

/// The content that one fragment can carry.
pub(crate) fn capacity(geometry: Geometry) -> usize {
    plain_bytes(geometry).saturating_sub(HEADER_BYTES).max(1)
}

/// Cuts up `content`, which must be neither empty nor above [`MAX_CONTENT_BYTES`].
pub(crate) fn split(message: [u8; 16], content: &[u8], geometry: Geometry) -> Vec<Fragment> {
    let pieces = content.chunks(capacity(geometry));
    let count = pieces.len() as u16;
    (0..)
        .zip(pieces)
        .map(|(index, data)| Fragment { message, index, count, data: data.into() })
        .collect()
}

/// How many data fragments `length` bytes of content take.
pub(crate) fn count(length: usize, geometry: Geometry) -> usize {
    length.div_ceil(capacity(geometry))
}

/// The fragments at these `turns` of a message's sending: first the data, then the repair, and then
/// all again. A lone data fragment is its own repair, which the first release can read too.
pub(crate) fn for_turns(
    message: [u8; 16],
    content: &[u8],
    turns: Range<usize>,
    geometry: Geometry,
) -> Vec<Fragment> {
    let mut all = split(message, content, geometry);
    let count = all.len() as u16;
    if count > 1 && turns.end > all.len() {
        let length = &(content.len() as u32).to_be_bytes()[4 - LENGTH_BYTES..];
        let shards = code::encode(content, capacity(geometry)).unwrap_or_default();
        let repair = |(index, shard): (u16, Vec<u8>)| Fragment {
            message,
            index,
            count,
            data: [length, &shard].concat(),
        };
        all.extend((count..).zip(shards).map(repair));
    }
    all.iter().cycle().skip(turns.start).take(turns.len()).cloned().collect()
}

/// Joins the `data` of `count` different fragments of one message, given by their indices.
pub(crate) fn join(
    fragments: &[(u16, Vec<u8>)],
    count: u16,
    geometry: Geometry,
) -> Option<Vec<u8>> {
    let mut length = None;
    let mut pieces = BTreeMap::new();
    for (index, data) in fragments {
        let mut data = &data[..];
        if *index >= count {
            length = Some(take_length(&mut data)?);
        }
        pieces.insert(usize::from(*index), data);
    }
    match length {
        None => Some(pieces.into_values().flatten().copied().collect()),
        Some(length) => code::decode(length, capacity(geometry), &pieces),
    }
}

fn take_length(data: &mut &[u8]) -> Option<usize> {
    let bytes = data.split_off(..LENGTH_BYTES)?;
    Some(bytes.iter().fold(0, |length, &byte| length << 8 | usize::from(byte)))
}

impl Fragment {
    pub(crate) fn of_loop(id: [u8; 16]) -> Self {
        Self { message: id, index: 0, count: 0, data: Vec::new() }
    }

    pub(crate) fn is_loop(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn encode(&self, geometry: Geometry) -> Vec<u8> {
        let mut plain = match self.index.checked_sub(self.count).filter(|_| !self.is_loop()) {
            Some(number) => {
                [&[REPAIR][..], &self.message, &number.to_be_bytes(), &self.data].concat()
            }
            None => {
                let numbers =
                    [self.index, self.count, self.data.len() as u16].map(u16::to_be_bytes);
                [&[DATA][..], &self.message, numbers.as_flattened(), &self.data].concat()
            }
        };
        plain.resize(plain_bytes(geometry), 0);
        plain
    }

    pub(crate) fn decode(plain: &[u8], geometry: Geometry) -> Option<Self> {
        let (&kind, rest) = plain.split_first()?;
        let (&message, rest) = rest.split_first_chunk()?;
        match kind {
            DATA => Self::decode_data(message, rest),
            REPAIR => Self::decode_repair(message, rest, geometry),
            _ => None,
        }
    }

    fn decode_repair(message: [u8; 16], rest: &[u8], geometry: Geometry) -> Option<Self> {
        let (&number, rest) = rest.split_first_chunk()?;
        let data = rest.get(..LENGTH_BYTES + code::shard_bytes(capacity(geometry)))?;
        let length = take_length(&mut &data[..])
            .filter(|length| (1..=MAX_CONTENT_BYTES).contains(length))?;
        let count = u16::try_from(count(length, geometry)).ok()?;
        let number = u16::from_be_bytes(number);
        let index = count
            .checked_add(number)
            .filter(|_| usize::from(number) < code::repair_count(count.into()))?;
        Some(Self { message, index, count, data: data.into() })
    }

    fn decode_data(message: [u8; 16], rest: &[u8]) -> Option<Self> {
        let (numbers, room) = rest.split_first_chunk::<6>()?;
        let [index, count, length] =
            [0, 2, 4].map(|at| u16::from_be_bytes([numbers[at], numbers[at + 1]]));
        let too_long = usize::from(count.saturating_sub(1)) * room.len() >= MAX_CONTENT_BYTES;
        if index >= count.max(1) || too_long {
            return None;
        }
        Some(Self { message, index, count, data: room.get(..length.into())?.into() })
    }

    /// Encrypts the fragment for `to`. The result is the message of one Sphinx packet.
    pub(crate) fn seal(
        &self,
        to: &PublicKey,
        geometry: Geometry,
        rng: &mut SecureRng,
    ) -> Option<Vec<u8>> {
        cipher::seal(None, to, INFO, &self.encode(geometry), rng)
    }

    pub(crate) fn open(ours: &SecretKey, sealed: &[u8], geometry: Geometry) -> Option<Self> {
        Self::decode(&cipher::open(None, ours, INFO, sealed)?, geometry)
    }
}
