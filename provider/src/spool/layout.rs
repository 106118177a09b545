//! A slot's state and label, and how the spool's file has them.

use loopmix_base::clock::Moment;
use loopmix_os::sizing::spool::SLOT_HEADER_WORDS;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Content;

use crate::store::Queue;

/// The low bits of a state. The others are the time of arrival.
const PHASE_BITS: u32 = 3;

/// The numbers are those in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Free = 0,
    /// A worker is filling or freeing it.
    Busy = 1,
    /// A pull can fetch it.
    Held = 2,
    /// It waits for the store writer.
    Due = 3,
    /// The store writer has it in a batch.
    Moving = 4,
}

/// A phase and a time of arrival, which no two packets of a slot share. States sort by that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct State(pub(super) u64);

impl State {
    pub(super) const FREE: Self = Self(Phase::Free as u64);
    pub(super) const BUSY: Self = Self(Phase::Busy as u64);

    pub(super) fn new(phase: Phase, arrival: Moment) -> Self {
        Self(arrival.as_nanos() << PHASE_BITS | phase as u64)
    }

    pub(super) fn phase(self) -> Phase {
        match self.0 % (1 << PHASE_BITS) {
            0 => Phase::Free,
            2 => Phase::Held,
            3 => Phase::Due,
            4 => Phase::Moving,
            _ => Phase::Busy,
        }
    }

    /// Only a slot with mail has a time of arrival, so this holds even if its phase is damaged.
    pub(super) fn has_mail(self) -> bool {
        self.arrival() != Moment::default()
    }

    pub(super) fn arrival(self) -> Moment {
        Moment::from_nanos(self.0 >> PHASE_BITS)
    }

    pub(super) fn in_phase(self, phase: Phase) -> Self {
        Self::new(phase, self.arrival())
    }
}

/// Who a packet is for, and what it is.
pub(super) struct Label {
    pub(super) queue: Queue,
    pub(super) content: Content,
    pub(super) identifier: [u8; 16],
}

impl Label {
    /// In the word that has the content.
    const IN_REPLIES: u64 = 1 << 8;

    pub(super) fn encode(&self) -> [u64; SLOT_HEADER_WORDS] {
        let identifier = u128::from_le_bytes(self.identifier);
        let kind = match self.queue {
            Queue::Mail(_) => self.content as u64,
            Queue::Replies(_) => self.content as u64 | Self::IN_REPLIES,
        };
        [self.queue.owner().0, kind, identifier as u64, (identifier >> 64) as u64]
    }

    pub(super) fn decode([owner, kind, low, high]: [u64; SLOT_HEADER_WORDS]) -> Self {
        let owner = SenderId(owner);
        let is_reply = kind as u8 == Content::Reply as u8;
        Self {
            queue: if kind & Self::IN_REPLIES == 0 {
                Queue::Mail(owner)
            } else {
                Queue::Replies(owner)
            },
            content: if is_reply { Content::Reply } else { Content::Mail },
            identifier: (u128::from(high) << 64 | u128::from(low)).to_le_bytes(),
        }
    }
}

/// The `header` of a slot, with the checksum of all the slot in the upper half of its second word.
///
/// Each word has an odd weight, so no change to a single half of one leaves the sum as it was. It starts
/// at 1, so that a slot which was never used does not pass.
pub(super) fn with_checksum(
    mut header: [u64; SLOT_HEADER_WORDS],
    payload: impl Iterator<Item = u64>,
) -> [u64; SLOT_HEADER_WORDS] {
    header[1] &= u64::from(u32::MAX);
    let add = |sum: u32, (word, weight): (u64, u32)| {
        sum.wrapping_add((word as u32 ^ (word >> 32) as u32).wrapping_mul(2 * weight + 1))
    };
    header[1] |= u64::from(header.into_iter().chain(payload).zip(0..).fold(1, add)) << 32;
    header
}
