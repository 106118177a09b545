//! AES-128 in counter mode from zero (FIPS 197), a key in each 128-bit lane.

use super::vector::{MAX_LANES, Vector, unroll};

const ROUND_CONSTANTS: [u32; 10] = [0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36];

/// In a shuffle pattern, a byte of zero.
const Z: u8 = 0x80;
const ROTATED_LAST_WORD: [u8; 16] =
    [13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12, 13, 14, 15, 12];
const ONE_WORD_UP: [u8; 16] = [Z, Z, Z, Z, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
const TWO_WORDS_UP: [u8; 16] = [Z, Z, Z, Z, Z, Z, Z, Z, 0, 1, 2, 3, 4, 5, 6, 7];
const BIG_ENDIAN_COUNTER: [u8; 16] = [Z, Z, Z, Z, Z, Z, Z, Z, 7, 6, 5, 4, 3, 2, 1, 0];

/// A block for each lane of the widest vector.
pub(super) type LaneBlocks = [[u8; 16]; MAX_LANES / 4];

/// Fills `streams` with `blocks_each` blocks under the first key, as many under the second, and so
/// on for at most `LANES128` keys.
pub(super) fn write_streams<V: Vector>(
    keys: &LaneBlocks,
    blocks_each: usize,
    streams: &mut [[u8; 16]],
) {
    V::call(
        #[inline(always)]
        || {
            let round_keys = expand_key(V::load(keys.as_flattened()));
            for number in 0..blocks_each {
                let counter =
                    V::splat64(number as u64).shuffle_bytes(V::splat128(BIG_ENDIAN_COUNTER));
                let mut state = counter.xor(round_keys[0]);
                unroll!(round in [1 2 3 4 5 6 7 8 9] {
                    state = state.aes_round(round_keys[round]);
                });
                let mut blocks = LaneBlocks::default();
                state.aes_last_round(round_keys[10]).store(blocks.as_flattened_mut());
                for lane in 0..V::LANES128 {
                    if let Some(block) = streams.get_mut(lane * blocks_each + number) {
                        *block = blocks[lane];
                    }
                }
            }
        },
    )
}

#[inline(always)]
fn expand_key<V: Vector>(key: V) -> [V; 11] {
    let mut round_keys = [key; 11];
    unroll!(round in [0 1 2 3 4 5 6 7 8 9] {
        let key = round_keys[round];
        // With four equal columns ShiftRows does nothing, so the last round is SubWord and an XOR.
        let last_word = key.shuffle_bytes(V::splat128(ROTATED_LAST_WORD));
        let substituted = last_word.aes_last_round(V::splat32(ROUND_CONSTANTS[round]));
        let pairs = key.xor(key.shuffle_bytes(V::splat128(ONE_WORD_UP)));
        round_keys[round + 1] = substituted.xor3(pairs, pairs.shuffle_bytes(V::splat128(TWO_WORDS_UP)));
    });
    round_keys
}
