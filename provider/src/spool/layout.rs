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

    /// A damaged one counts as busy, and so has no mail.
    pub(super) fn phase(self) -> Phase {
        match self.0 % (1 << PHASE_BITS) {
            0 => Phase::Free,
            2 => Phase::Held,
            3 => Phase::Due,
            4 => Phase::Moving,
            _ => Phase::Busy,
        }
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
            queue: if kind < Self::IN_REPLIES { Queue::Mail(owner) } else { Queue::Replies(owner) },
            content: if is_reply { Content::Reply } else { Content::Mail },
            identifier: (u128::from(high) << 64 | u128::from(low)).to_le_bytes(),
        }
    }
}
