//! A provider's answer to anybody, by which a client finds out why its pulls get none.
//!
//! ```text
//! request: | "lmxecho?" | version | nonce (8) | zeros
//! answer:  | "lmxecho!" | version | nonce (8) | time (8) | serving (1) | zeros
//! ```
//!
//! It names no account, so it tells a stranger nothing about any. The answer is as long as the request.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const REQUEST: &[u8; 9] = b"lmxecho?\x01";
const ANSWER: &[u8; 9] = b"lmxecho!\x01";

/// What an answer says. It is not authentic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    /// The request's.
    pub nonce: u64,
    /// By the provider's clock.
    pub time: SystemTime,
    /// Whether the provider has keys for that time.
    pub is_serving: bool,
}

impl Echo {
    /// The least that a request can be. Every path carries that.
    pub const SMALL_BYTES: usize = 64;

    /// A request of so many `bytes`.
    pub fn request(nonce: u64, bytes: usize) -> Vec<u8> {
        let mut request = [&REQUEST[..], &nonce.to_be_bytes()].concat();
        request.resize(bytes.max(Self::SMALL_BYTES), 0);
        request
    }

    /// The nonce of `datagram`, if that is a request.
    pub fn nonce_of(datagram: &[u8]) -> Option<u64> {
        let nonce = datagram.get(..Self::SMALL_BYTES)?.strip_prefix(REQUEST)?.first_chunk()?;
        Some(u64::from_be_bytes(*nonce))
    }

    /// Fills a datagram with this answer.
    pub fn write(&self, datagram: &mut [u8]) {
        let millis = self.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let [nonce, time] = [self.nonce, millis].map(u64::to_be_bytes);
        crate::user::fill(datagram, [&ANSWER[..], &nonce, &time, &[self.is_serving.into()]]);
    }

    /// Reads an answer.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (nonce, rest) = datagram.strip_prefix(ANSWER)?.split_first_chunk()?;
        let (time, rest) = rest.split_first_chunk()?;
        Some(Self {
            nonce: u64::from_be_bytes(*nonce),
            time: UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_be_bytes(*time)))?,
            is_serving: *rest.first()? == 1,
        })
    }
}
