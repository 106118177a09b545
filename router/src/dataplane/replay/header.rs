//! The part of a filter's header that never changes. `docs/internals/replay-filter.md` has the layout.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use loopmix_crypto::SecureRng;
use siphasher::sip::SipHasher13;

const MAGIC: &[u8; 16] = b"loopmix replay\n\0";

/// A table of 5 TB: beyond any host, and far from overflowing any sum.
const MAX_CAPACITY: u64 = 1 << 40;

const VERSION: Range<usize> = 16..24;
const CAPACITY: Range<usize> = 24..32;
const OWNER: Range<usize> = 32..64;
const KEY: Range<usize> = 64..80;
const CHECKSUM: Range<usize> = 96..104;

/// The versions have one layout, and differ in what a Sphinx packet's tag is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    /// The tag is derived from the shared secret.
    First = 1,
    /// The tag is the header's MAC.
    Second = 2,
}

pub(super) struct Header {
    pub(super) version: Version,
    pub(super) capacity: u64,
    /// Names the Sphinx key that the filter guards.
    pub(super) owner: [u8; 32],
    /// Keys the hash, so that nobody outside can choose where a tag goes.
    pub(super) key: [u8; 16],
}

impl Header {
    pub(super) const BYTES: usize = CHECKSUM.end;

    /// Draws a new key.
    pub(super) fn new(capacity: u64, owner: [u8; 32], rng: &mut SecureRng) -> Result<Self> {
        let mut key = [0; 16];
        rng.fill_bytes(&mut key);
        Self::checked(Version::Second, capacity, owner, key)
    }

    fn checked(version: Version, capacity: u64, owner: [u8; 32], key: [u8; 16]) -> Result<Self> {
        ensure!(
            (1..=MAX_CAPACITY).contains(&capacity),
            "a replay filter holds from 1 to {MAX_CAPACITY} tags, not {capacity}"
        );
        Ok(Self { version, capacity, owner, key })
    }

    /// The length of the header and its table together.
    pub(super) fn file_bytes(&self) -> Result<usize> {
        usize::try_from(loopmix_os::sizing::filter::bytes(self.capacity))
            .context("the replay filter is too large for this processor's address space")
    }

    pub(super) fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..MAGIC.len()].copy_from_slice(MAGIC);
        bytes[VERSION].copy_from_slice(&(self.version as u64).to_le_bytes());
        bytes[CAPACITY].copy_from_slice(&self.capacity.to_le_bytes());
        bytes[OWNER].copy_from_slice(&self.owner);
        bytes[KEY].copy_from_slice(&self.key);
        let checksum = checksum(&bytes);
        bytes[CHECKSUM].copy_from_slice(&checksum);
        bytes
    }

    pub(super) fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self> {
        ensure!(bytes.starts_with(MAGIC), "it does not begin like a replay filter");
        let version = match u64::from_le_bytes(bytes[VERSION].try_into()?) {
            1 => Version::First,
            2 => Version::Second,
            other => {
                bail!("it has format version {other}, and this loopmix reads versions 1 and 2")
            }
        };
        ensure!(bytes[CHECKSUM] == checksum(bytes), "its header's checksum is wrong");
        let capacity = u64::from_le_bytes(bytes[CAPACITY].try_into()?);
        Self::checked(version, capacity, bytes[OWNER].try_into()?, bytes[KEY].try_into()?)
    }
}

fn checksum(header: &[u8; Header::BYTES]) -> [u8; 8] {
    SipHasher13::new().hash(&header[..CHECKSUM.start]).to_le_bytes()
}
