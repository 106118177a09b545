//! A user's address.

use std::fmt;
use std::str::FromStr;

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Hrp};
use loopmix_crypto::PublicKey;
use ring::digest::{SHA256, digest};

use crate::NodeId;
use crate::user::MailboxId;

const PREFIX: Hrp = Hrp::parse_unchecked("loopmix");
const VERSION: u8 = 1;

/// All that it takes to send someone mail. As text it is Bech32m, and begins with `loopmix1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Address {
    /// The provider that keeps the mail.
    #[doc(hidden)]
    pub provider: NodeId,
    /// The mailbox there.
    #[doc(hidden)]
    pub mailbox: MailboxId,
    /// The key that mail is encrypted to.
    #[doc(hidden)]
    pub key: PublicKey,
}

/// Why a piece of text is not an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// It does not begin as addresses do.
    #[error("that is not a loopmix address, which begins with `loopmix1`")]
    NotAnAddress,
    /// Its checksum fails.
    #[error("the address has a typo or is incomplete: its checksum does not match")]
    Typo,
    /// The checksum holds, but the content is not understood.
    #[error("the address is of a kind that this release cannot use")]
    Unusable,
}

impl Address {
    /// The size of the binary form.
    #[doc(hidden)]
    pub const BYTES: usize = 81;

    /// Assembles an address.
    #[doc(hidden)]
    pub fn new(provider: NodeId, mailbox: MailboxId, key: PublicKey) -> Self {
        Self { provider, mailbox, key }
    }

    /// A short hash of the address, with the key that authenticates its mail, for people to compare.
    /// Anyone can make an address that shares most of its text with another, but not this.
    pub fn fingerprint(&self) -> String {
        let hash = digest(&SHA256, &[b"loopmix fingerprint 1", &self.to_bytes()[..]].concat());
        Vec::from_iter(hash.as_ref()[..12].chunks(2).map(hex::encode)).join("-")
    }

    /// The binary form.
    #[doc(hidden)]
    pub fn to_bytes(&self) -> Vec<u8> {
        [&[VERSION][..], &self.provider.0, &self.mailbox.0, self.key.as_bytes()].concat()
    }

    /// Reads the binary form.
    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (provider, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (mailbox, key) = rest.split_first_chunk()?;
        let key = Some(PublicKey::from_bytes(key.try_into().ok()?)).filter(|key| !key.is_weak())?;
        Some(Self::new(NodeId(*provider), MailboxId(*mailbox), key))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bech32::encode::<Bech32m>(PREFIX, &self.to_bytes()).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Address {
    type Err = AddressError;

    /// Letter case, and white space around the address, do not matter.
    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_lowercase();
        if !text.starts_with("loopmix1") {
            return Err(AddressError::NotAnAddress);
        }
        let checked = CheckedHrpstring::new::<Bech32m>(&text).ok().filter(|s| s.hrp() == PREFIX);
        let bytes: Vec<_> = checked.ok_or(AddressError::Typo)?.byte_iter().collect();
        // The text has two bits more than the bytes, which must not spell one address four ways.
        let address = Self::from_bytes(&bytes).filter(|address| address.to_string() == text);
        address.ok_or(AddressError::Unusable)
    }
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::SecretKey;

    use super::*;

    fn address() -> Address {
        Address::new(NodeId([1; 32]), MailboxId([2; 16]), SecretKey::from_bytes([3; 32]).public())
    }

    #[test]
    fn version_1_reads_in_any_case_and_with_spaces_around() {
        let text = include_str!("../tests/fixtures/v1.address").trim();
        assert_eq!(address().to_string(), text);
        let mixed = format!(" \t{}{}\r\n", text[..50].to_uppercase(), &text[50..]);
        assert_eq!(mixed.parse(), Ok(address()));
    }

    #[test]
    fn a_lookalike_address_has_another_fingerprint() {
        let forged = Address { key: SecretKey::from_bytes([4; 32]).public(), ..address() };
        assert_eq!(forged.to_string()[..86], address().to_string()[..86]);
        let [real, forged] = [address(), forged].map(|address| address.fingerprint());
        assert_eq!(real.len(), 29);
        assert!(real.split('-').zip(forged.split('-')).all(|(real, forged)| real != forged));
    }

    #[test]
    fn every_slip_of_one_key_is_refused() {
        let text = address().to_string();
        for at in "loopmix1".len()..text.len() {
            let before = &text[..at];
            let after = &text[at + 1..];
            let slips =
                ["", "q", "p", "1", "b", "é", "qq"].map(|slip| format!("{before}{slip}{after}"));
            for slip in slips.iter().filter(|slip| **slip != text).chain([&before.to_owned()]) {
                assert_eq!(slip.parse::<Address>(), Err(AddressError::Typo), "{slip}");
            }
        }
        assert_eq!("bob@example.org".parse::<Address>(), Err(AddressError::NotAnAddress));
    }
}
