//! The versions of the link formats, and what each can do.

use serde::{Deserialize, Serialize};

use super::SenderId;
use crate::Epoch;
use crate::user::AccountKey;

/// The number by which documents name a link format. It may be that of a later release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Version(pub u8);

impl Version {
    /// That of the first release.
    pub const FIRST: Self = LinkFormat::V1.version();
    /// The latest that this release has.
    pub const LATEST: Self = LinkFormat::LATEST.version();

    /// What a document that names no version means.
    pub fn first() -> Self {
        Self::FIRST
    }

    /// The format with this number, if this release has it.
    pub fn format(self) -> Option<LinkFormat> {
        LinkFormat::ALL.into_iter().find(|format| format.version() == self)
    }

    /// The best format that this release shares with a member that has this version.
    pub fn common_format(self) -> LinkFormat {
        let shared = LinkFormat::ALL.into_iter().rfind(|format| format.version() <= self);
        shared.unwrap_or(LinkFormat::V1)
    }
}

/// A link format that this release can read and write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkFormat {
    /// That of the first release.
    V1 = 1,
    /// Encrypts all that could mark a packet.
    V2 = 2,
}

impl LinkFormat {
    /// All of them, oldest first.
    pub const ALL: [Self; 2] = [Self::V1, Self::V2];
    /// The one that this release prefers.
    pub const LATEST: Self = Self::ALL[Self::ALL.len() - 1];

    /// Its number.
    pub const fn version(self) -> Version {
        Version(self as u8)
    }

    /// Whether it shows an observer what later formats hide. Status names those who still use one.
    pub fn is_outdated(self) -> bool {
        self == Self::V1
    }

    /// The name by which the user of `account` goes in the headers of `epoch`.
    pub fn user_name(self, account: AccountKey, epoch: Epoch) -> SenderId {
        if self.has_aliases() { account.alias(epoch) } else { account.sender() }
    }

    /// Whether a datagram has a whole, encrypted [`Label`](super::Label). Otherwise an observer sees
    /// the packet's epoch, and a client gives neither a first delay nor the time of sending.
    pub fn has_label(self) -> bool {
        self >= Self::V2
    }

    /// Whether a user's name in headers changes with each epoch.
    pub fn has_aliases(self) -> bool {
        self >= Self::V2
    }

    /// Whether answers to pulls end in a [`Trailer`](crate::user::Trailer).
    pub fn has_trailer(self) -> bool {
        self >= Self::V2
    }

    /// Whether a provider looks for the mailbox in the payload, where no altered packet shows it.
    pub fn has_mailbox_in_payload(self) -> bool {
        self >= Self::V2
    }

    /// Whether a provider keeps a user's replies apart from other mail.
    pub fn has_reply_queue(self) -> bool {
        self >= Self::V2
    }

    /// Whether a provider answers an [`Echo`](crate::Echo).
    pub fn has_echo(self) -> bool {
        self >= Self::V2
    }

    /// Whether a node that has it always reports its [`Health`](crate::Health).
    pub fn has_health_reports(self) -> bool {
        self >= Self::V2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_of_any_version_gets_a_format_that_both_have() {
        let common = |number| Version(number).common_format();
        assert_eq!([0, 1, 2].map(common), [LinkFormat::V1, LinkFormat::V1, LinkFormat::V2]);
        assert_eq!([Version::LATEST.0 + 1, u8::MAX].map(common), [LinkFormat::LATEST; 2]);
        assert_eq!(Version(Version::LATEST.0 + 1).format(), None);
    }
}
