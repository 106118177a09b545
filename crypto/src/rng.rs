//! The cryptographic generator behind keys, nonces, paths, delays and padding.

use std::convert::Infallible;
use std::fmt;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use rand::{TryCryptoRng, TryRng};
use ring::rand::{SecureRandom, SystemRandom};

use crate::wipe::wipe;

const KEY_BYTES: usize = 32;
const BUFFER_BYTES: usize = 1024;

/// A ChaCha20 generator that neither allocates nor calls the system once it is made.
///
/// Each refill replaces the key, and output is erased as it is handed out. So whoever captures
/// the state cannot recompute earlier output, such as the key of a past epoch.
pub struct SecureRng {
    /// The next key, then output.
    buffer: [u8; BUFFER_BYTES],
    unread: usize,
}

impl SecureRng {
    /// A generator seeded by the operating system.
    ///
    /// # Panics
    ///
    /// If the system refuses to give randomness, without which nothing is safe to do.
    pub fn new() -> Self {
        let mut rng = Self::from_seed([0; KEY_BYTES]);
        SystemRandom::new()
            .fill(&mut rng.buffer[..KEY_BYTES])
            .expect("the system gives no randomness: allow the getrandom system call");
        rng
    }

    /// A generator whose output follows from `seed`, and is as secret as the seed is.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        let mut buffer = [0; BUFFER_BYTES];
        buffer[..KEY_BYTES].copy_from_slice(&seed);
        Self { buffer, unread: BUFFER_BYTES }
    }

    /// Fills `bytes` with random bytes.
    pub fn fill_bytes(&mut self, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            if self.unread == BUFFER_BYTES {
                self.refill();
            }
            let (now, later) = bytes.split_at_mut(bytes.len().min(BUFFER_BYTES - self.unread));
            let output = &mut self.buffer[self.unread..][..now.len()];
            now.copy_from_slice(output);
            output.fill(0);
            self.unread += now.len();
            bytes = later;
        }
    }

    fn refill(&mut self) {
        let key = self.buffer.first_chunk::<KEY_BYTES>().expect("the buffer holds a key");
        ChaCha20::new(key.into(), &[0; 12].into()).write_keystream(&mut self.buffer);
        self.unread = KEY_BYTES;
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        match self.buffer[self.unread..].first_chunk_mut() {
            Some(output) => {
                std::mem::swap(output, &mut bytes);
                self.unread += N;
            }
            None => self.fill_bytes(&mut bytes),
        }
        bytes
    }
}

impl Default for SecureRng {
    fn default() -> Self {
        Self::new()
    }
}

impl TryRng for SecureRng {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(u32::from_le_bytes(self.array()))
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(u64::from_le_bytes(self.array()))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.fill_bytes(bytes);
        Ok(())
    }
}

impl TryCryptoRng for SecureRng {}

impl Drop for SecureRng {
    fn drop(&mut self) {
        wipe(&mut self.buffer, 0);
    }
}

impl fmt::Debug for SecureRng {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecureRng(hidden)")
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;

    #[test]
    fn output_is_chacha20_after_the_next_key() {
        // Bytes 32 to 48 of the first test vector in appendix A.1 of RFC 8439.
        let output: [u8; 16] = SecureRng::from_seed([0; 32]).array();
        assert_eq!(hex::encode(output), "da41597c5157488d7724e03fb8d84a37");
    }

    #[test]
    fn output_does_not_depend_on_how_it_is_read() {
        let whole: [u8; 3300] = SecureRng::from_seed([1; 32]).array();
        let mut rng = SecureRng::from_seed([1; 32]);
        for piece in whole.chunks(11) {
            assert_eq!(rng.next_u64().to_le_bytes(), piece[..8]);
            assert_eq!(rng.array::<3>(), piece[8..]);
        }
    }

    #[test]
    fn the_state_forgets_the_seed_and_past_output() {
        let mut rng = SecureRng::from_seed([7; 32]);
        let key = crate::SecretKey::generate(&mut rng);
        let word = rng.next_u64().to_le_bytes();
        assert!(rng.buffer.windows(32).all(|held| held != key.expose() && held != [7; 32]));
        assert!(rng.buffer.windows(8).all(|held| held != word));
    }

    #[test]
    fn system_seeds_differ() {
        assert_ne!(SecureRng::new().array::<32>(), SecureRng::new().array::<32>());
    }
}
