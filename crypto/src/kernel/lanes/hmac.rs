//! HMAC-SHA256 (RFC 2104) and HKDF-SHA256 (RFC 5869), a key in each 32-bit lane.

use super::sha256::{BLOCK_BYTES, FixedBlock, Sha256};
use super::transpose::{read_words, xor_words};
use super::vector::{MAX_LANES, Vector, unroll};

const DIGEST_BYTES: usize = 32;
/// SHA-256 pads a message with a byte 0x80, zeros, and 8 bytes of length.
const LEAST_PADDING: usize = 9;

/// The two hashes of HMAC, each past its block of padded key.
pub(super) struct Hmac<V> {
    inner: Sha256<V>,
    outer: Sha256<V>,
}

impl<V: Vector> Hmac<V> {
    /// Takes a key of at most 64 bytes for each lane.
    #[inline(always)]
    pub(super) fn new(keys: &[&[u8]]) -> Self {
        let mut block = [V::zero(); 16];
        read_words::<V, 4>(keys, 0, &mut block);
        swap_bytes(&mut block);
        Self::from_block(&mut block)
    }

    #[inline(always)]
    fn from_block(key: &mut [V; 16]) -> Self {
        let mut hmac = Self { inner: Sha256::new(), outer: Sha256::new() };
        for (hash, pad) in
            [(&mut hmac.inner, 0x3636_3636), (&mut hmac.outer, 0x3636_3636 ^ 0x5c5c_5c5c)]
        {
            unroll!(i < 16, {
                key[i] = key[i].xor(V::splat32(pad));
            });
            hash.compress(key);
        }
        hmac
    }

    /// XORs into each target as much of its message's tag as fits, which is at most 32 bytes.
    #[inline(always)]
    pub(super) fn xor_tags(&self, messages: &[&[u8]], targets: &mut [impl AsMut<[u8]>]) {
        let mut block = widen(&self.sign(messages));
        swap_bytes(&mut block);
        xor_words::<V, 4>(&block, targets, 0);
    }

    /// There are from one to `LANES32` messages, of one length.
    #[inline(always)]
    fn sign(&self, messages: &[&[u8]]) -> Sha256<V> {
        let length = messages[0].len();
        let blocks = (length + LEAST_PADDING).div_ceil(BLOCK_BYTES);
        let mut inner = self.inner;
        let mut block = [V::zero(); 16];
        for number in 0..blocks {
            read_words::<V, 4>(messages, number * BLOCK_BYTES, &mut block);
            swap_bytes(&mut block);
            if number == length / BLOCK_BYTES {
                let word = &mut block[length % BLOCK_BYTES / 4];
                *word = word.or(V::splat32(0x8000_0000 >> (length % 4 * 8)));
            }
            if number == blocks - 1 {
                block[15] = V::splat32(bits_with_key(length));
            }
            inner.compress(&block);
        }
        self.finish(&inner)
    }

    #[inline(always)]
    fn finish(&self, inner: &Sha256<V>) -> Sha256<V> {
        let mut block = widen(inner);
        block[8] = V::splat32(0x8000_0000);
        block[15] = V::splat32(bits_with_key(DIGEST_BYTES));
        let mut outer = self.outer;
        outer.compress(&block);
        outer
    }
}

/// HKDF for one salt, info and output size, with all that follows from those worked out ahead.
pub(super) struct Hkdf<V> {
    salt: Hmac<V>,
    /// For each digest of output, the parts of its message that hold no secret.
    messages: Vec<Message>,
}

/// The message of one HKDF digest: the digest before, the info, a counter and SHA-256's padding.
struct Message {
    /// What shares a block with the digest before. The first message has none.
    after_digest: Option<[u32; 8]>,
    fixed_blocks: Vec<FixedBlock>,
}

impl Message {
    fn new<V: Vector>(info: &[u8], counter: u8) -> Self {
        let digest: &[u8] = if counter == 1 { &[] } else { &[0; DIGEST_BYTES] };
        let mut padded = [digest, info, &[counter]].concat();
        let length = padded.len();
        padded.push(0x80);
        padded.resize((length + LEAST_PADDING).next_multiple_of(BLOCK_BYTES) - 4, 0);
        padded.extend(bits_with_key(length).to_be_bytes());

        let mut blocks = padded.as_chunks::<BLOCK_BYTES>().0.iter();
        let with_digest = if digest.is_empty() { None } else { blocks.next() };
        let second_half = |block: &[u8; BLOCK_BYTES]| {
            std::array::from_fn(|i| u32::from_be_bytes(block.as_chunks().0[8 + i]))
        };
        Self {
            after_digest: with_digest.map(second_half),
            fixed_blocks: blocks.map(FixedBlock::new::<V>).collect(),
        }
    }
}

impl<V: Vector> Hkdf<V> {
    /// The salt has at most 64 bytes.
    pub(super) fn new(salt: &[u8], info: &[u8], output_bytes: usize) -> Self {
        let counters = 1..=output_bytes.div_ceil(DIGEST_BYTES) as u8;
        Self {
            salt: V::call(
                #[inline(always)]
                || Hmac::new(&[salt; MAX_LANES]),
            ),
            messages: counters.map(|counter| Message::new::<V>(info, counter)).collect(),
        }
    }

    /// XORs into each target the expansion of its secret. There are from one to `LANES32`.
    pub(super) fn xor_expansions(&self, secrets: &[&[u8]], targets: &mut [impl AsMut<[u8]>]) {
        V::call(
            #[inline(always)]
            || {
                let hmac = Hmac::from_block(&mut widen(&self.salt.sign(secrets)));
                let mut chained = [V::zero(); 16];

                // Digests leave in pairs, since a transposition takes 16 words.
                let mut pair = [V::zero(); 16];
                for (number, message) in self.messages.iter().enumerate() {
                    let mut inner = hmac.inner;
                    if let Some(words) = &message.after_digest {
                        unroll!(i < 8, {
                            chained[i + 8] = V::splat32(words[i]);
                        });
                        inner.compress(&chained);
                    }
                    for block in &message.fixed_blocks {
                        inner.compress_fixed(block);
                    }
                    let digest = hmac.finish(&inner);
                    unroll!(i < 8, {
                        chained[i] = digest.0[i];
                        pair[number % 2 * 8 + i] = digest.0[i];
                    });
                    if number % 2 == 1 || number + 1 == self.messages.len() {
                        swap_bytes(&mut pair);
                        xor_words::<V, 4>(&pair, targets, number / 2 * BLOCK_BYTES);
                    }
                }
            },
        )
    }
}

/// The length that SHA-256 is told for a short message that follows a block of key.
fn bits_with_key(message_bytes: usize) -> u32 {
    8 * (BLOCK_BYTES + message_bytes) as u32
}

/// A digest followed by zeros.
#[inline(always)]
fn widen<V: Vector>(digest: &Sha256<V>) -> [V; 16] {
    let mut block = [V::zero(); 16];
    unroll!(i < 8, {
        block[i] = digest.0[i];
    });
    block
}

#[inline(always)]
fn swap_bytes<V: Vector>(words: &mut [V; 16]) {
    let pattern = V::splat128([3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12]);
    unroll!(i < 16, {
        words[i] = words[i].shuffle_bytes(pattern);
    });
}
