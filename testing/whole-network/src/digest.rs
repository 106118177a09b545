//! A summary of all that has happened in a run.

use std::fmt;
use std::hash::Hasher;

use loopmix_base::clock::Moment;
use siphasher::sip::SipHasher13;

/// A hash of every datagram, request and response, with its time and its host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(u64);

impl Digest {
    pub(crate) fn add(&mut self, time: Moment, host: usize, bytes: &[u8]) {
        let mut hasher = SipHasher13::new_with_keys(self.0, time.as_nanos());
        hasher.write(&(host as u64).to_le_bytes());
        hasher.write(bytes);
        self.0 = hasher.finish();
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
