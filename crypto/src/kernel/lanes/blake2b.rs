//! Keyed BLAKE2b with a 32-byte output (RFC 7693), a message in each 64-bit lane.

use super::transpose::{read_words, xor_words};
use super::vector::{Vector, unroll};

const BLOCK_BYTES: usize = 128;

/// Sequential mode, a key of 64 bytes, a digest of 32.
const PARAMETERS: u64 = 0x0101_4020;

const INITIAL: [u64; 8] = [
    0x6a09e667f3bcc908,
    0xbb67ae8584caa73b,
    0x3c6ef372fe94f82b,
    0xa54ff53a5f1d36f1,
    0x510e527fade682d1,
    0x9b05688c2b3e6c1f,
    0x1f83d9abfb41bd6b,
    0x5be0cd19137e2179,
];

const SIGMA: [[usize; 16]; 10] = [
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15],
    [14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3],
    [11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4],
    [7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8],
    [9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13],
    [2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9],
    [12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11],
    [13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10],
    [6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5],
    [10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0],
];

/// XORs into each 32-byte target the hash of its message under its 64-byte key. There are from one
/// to `LANES64` messages, of one length, and not empty.
pub(super) fn xor_hashes<V: Vector>(
    keys: &[&[u8]],
    messages: &[&mut [u8]],
    targets: &mut [&mut [u8]],
) {
    V::call(
        #[inline(always)]
        || {
            let mut state = [V::zero(); 8];
            unroll!(i < 8, {
                state[i] = V::splat64(INITIAL[i]);
            });
            state[0] = V::splat64(INITIAL[0] ^ PARAMETERS);

            let mut block = [V::zero(); 16];
            read_words::<V, 8>(keys, 0, &mut block);
            compress(&mut state, &block, BLOCK_BYTES, false);

            let length = messages[0].len();
            for start in (0..length).step_by(BLOCK_BYTES) {
                let end = length.min(start + BLOCK_BYTES);
                read_words::<V, 8>(messages, start, &mut block);
                compress(&mut state, &block, BLOCK_BYTES + end, end == length);
            }
            block[..4].copy_from_slice(&state[..4]);
            xor_words::<V, 8>(&block, targets, 0);
        },
    )
}

fn compress<V: Vector>(state: &mut [V; 8], block: &[V; 16], bytes_so_far: usize, last: bool) {
    V::call(
        #[inline(always)]
        || {
            let mut tweaked = INITIAL;
            tweaked[4] ^= bytes_so_far as u64;
            tweaked[6] ^= if last { u64::MAX } else { 0 };
            let mut work = [V::zero(); 16];
            unroll!(i < 8, {
                work[i] = state[i];
                work[i + 8] = V::splat64(tweaked[i]);
            });
            unroll!(number < 12, {
                round(&mut work, block, &SIGMA[number % 10]);
            });
            unroll!(i < 8, {
                state[i] = state[i].xor3(work[i], work[i + 8]);
            });
        },
    )
}

#[inline(always)]
fn round<V: Vector>(work: &mut [V; 16], block: &[V; 16], order: &[usize; 16]) {
    unroll!(i < 8, {
        let [a, b, c, d] = super::COLUMNS_AND_DIAGONALS[i];
        work[a] = work[a].add64(block[order[2 * i]]).add64(work[b]);
        work[d] = work[d].xor(work[a]).rotr64(32);
        work[c] = work[c].add64(work[d]);
        work[b] = work[b].xor(work[c]).rotr64(24);
        work[a] = work[a].add64(block[order[2 * i + 1]]).add64(work[b]);
        work[d] = work[d].xor(work[a]).rotr64(16);
        work[c] = work[c].add64(work[d]);
        work[b] = work[b].xor(work[c]).rotr64(63);
    });
}
