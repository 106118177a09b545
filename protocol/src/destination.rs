//! What the last hop does with a packet.

use crate::user::MailboxId;

const VERSION: u8 = 1;

/// The meaning of the 32-byte destination field in a final Sphinx routing block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Cover traffic, which a provider discards. For a provider of the first release.
    Drop,
    /// A loop, back at the node that sent it.
    Loop,
    /// Mail for a provider of the first release to keep.
    Mailbox(MailboxId),
    /// Mail that was sent through a reply block, so only its recipient can check the payload.
    Reply(MailboxId),
    /// Mail or drop cover. The payload starts with the mailbox, or with zeros for drop cover, so a
    /// packet that was garbled on its way names nobody.
    InPayload,
}

impl Destination {
    /// The field's bytes.
    pub fn encode(self) -> [u8; 32] {
        let (kind, mailbox) = match self {
            Self::Drop => (1, [0; 16]),
            Self::Loop => (2, [0; 16]),
            Self::Mailbox(mailbox) => (3, mailbox.0),
            Self::Reply(mailbox) => (4, mailbox.0),
            Self::InPayload => (5, [0; 16]),
        };
        let mut field = [0; 32];
        field[..2].copy_from_slice(&[VERSION, kind]);
        field[2..18].copy_from_slice(&mailbox);
        field
    }

    /// Reads the field. `None` is an unknown version or kind.
    pub fn decode(field: &[u8; 32]) -> Option<Self> {
        let mailbox = MailboxId(*field[2..].first_chunk()?);
        match field {
            [VERSION, 1, ..] => Some(Self::Drop),
            [VERSION, 2, ..] => Some(Self::Loop),
            [VERSION, 3, ..] => Some(Self::Mailbox(mailbox)),
            [VERSION, 4, ..] => Some(Self::Reply(mailbox)),
            [VERSION, 5, ..] => Some(Self::InPayload),
            _ => None,
        }
    }
}
