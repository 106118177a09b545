//! The SHA-256 compression function (FIPS 180-4), a message in each 32-bit lane.

use super::vector::{Vector, unroll};

pub(super) const BLOCK_BYTES: usize = 64;

const INITIAL: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
];

const ROUND_CONSTANTS: [u32; 64] = [
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
];

/// A hash in progress, or a finished digest, as big-endian words.
#[derive(Clone, Copy)]
pub(super) struct Sha256<V>(pub(super) [V; 8]);

/// The message schedule of a block that is the same in every lane and every call, with the round
/// constants added. It saves a third of a compression.
pub(super) struct FixedBlock([u32; 64]);

impl FixedBlock {
    pub(super) fn new<V: Vector>(block: &[u8; BLOCK_BYTES]) -> Self {
        let mut schedule = ROUND_CONSTANTS;
        V::call(
            #[inline(always)]
            || {
                let mut words = [V::zero(); 16];
                for (word, bytes) in words.iter_mut().zip(block.as_chunks().0) {
                    *word = V::splat32(u32::from_be_bytes(*bytes));
                }
                for (round, sum) in schedule.iter_mut().enumerate() {
                    let mut first_lane = [0; 4];
                    words[round % 16].store_partial(&mut first_lane);
                    *sum = sum.wrapping_add(u32::from_le_bytes(first_lane));
                    advance_schedule(&mut words, round % 16);
                }
            },
        );
        Self(schedule)
    }
}

impl<V: Vector> Sha256<V> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        let mut state = [V::zero(); 8];
        unroll!(i < 8, {
            state[i] = V::splat32(INITIAL[i]);
        });
        Self(state)
    }

    pub(super) fn compress(&mut self, block: &[V; 16]) {
        V::call(
            #[inline(always)]
            || {
                let mut state = self.0;
                let mut words = *block;
                let (early, last) = ROUND_CONSTANTS.split_at(48);
                for constants in early.as_chunks::<16>().0 {
                    unroll!(i < 16, {
                        round(&mut state, words[i].add32(V::splat32(constants[i])));
                        advance_schedule(&mut words, i);
                    });
                }
                unroll!(i < 16, {
                    round(&mut state, words[i].add32(V::splat32(last[i])));
                });
                self.feed_forward(&state);
            },
        )
    }

    pub(super) fn compress_fixed(&mut self, block: &FixedBlock) {
        V::call(
            #[inline(always)]
            || {
                let mut state = self.0;
                for inputs in block.0.as_chunks::<8>().0 {
                    unroll!(i < 8, {
                        round(&mut state, V::splat32(inputs[i]));
                    });
                }
                self.feed_forward(&state);
            },
        )
    }

    #[inline(always)]
    fn feed_forward(&mut self, state: &[V; 8]) {
        unroll!(i < 8, {
            self.0[i] = self.0[i].add32(state[i]);
        });
    }
}

#[inline(always)]
fn round<V: Vector>(state: &mut [V; 8], input: V) {
    let [a, b, c, d, e, f, g, h] = *state;
    let sigma0 = a.rotr32(2).xor3(a.rotr32(13), a.rotr32(22));
    let sigma1 = e.rotr32(6).xor3(e.rotr32(11), e.rotr32(25));
    let t1 = h.add32(input).add32(e.choose(f, g)).add32(sigma1);
    let t2 = sigma0.add32(a.majority(b, c));
    *state = [t1.add32(t2), a, b, c, d.add32(t1), e, f, g];
}

/// Replaces word `i` of the schedule with the one 16 rounds later.
#[inline(always)]
fn advance_schedule<V: Vector>(words: &mut [V; 16], i: usize) {
    let older = words[(i + 1) % 16];
    let newer = words[(i + 14) % 16];
    let sigma0 = older.rotr32(7).xor3(older.rotr32(18), older.shr32(3));
    let sigma1 = newer.rotr32(17).xor3(newer.rotr32(19), newer.shr32(10));
    words[i] = words[i].add32(sigma0).add32(words[(i + 9) % 16]).add32(sigma1);
}
