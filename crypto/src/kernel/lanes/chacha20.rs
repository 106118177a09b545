//! ChaCha20 with a zero nonce (RFC 8439). The lanes hold consecutive blocks of one stream, since a
//! payload alone is long enough to fill them.

use super::transpose::{words_to_rows, xor_up_to};
use super::vector::{Vector, unroll};

const BLOCK_BYTES: usize = 64;
const CONSTANT: &[u8; 16] = b"expand 32-byte k";

/// The numbers 0 to 15, as 32-bit lanes.
const LANE_NUMBERS: [u8; 64] = {
    let mut bytes = [0; 64];
    unroll!(lane < 16, {
        bytes[4 * lane] = lane as u8;
    });
    bytes
};

pub(super) fn xor_stream<V: Vector>(key: &[u8; 32], data: &mut [u8]) {
    V::call(
        #[inline(always)]
        || {
            for (number, chunk) in data.chunks_mut(V::LANES32 * BLOCK_BYTES).enumerate() {
                let mut input = [V::zero(); 16];
                unroll!(i < 4, {
                    input[i] = V::splat32(u32::from_le_bytes(CONSTANT.as_chunks().0[i]));
                });
                unroll!(i < 8, {
                    input[4 + i] = V::splat32(u32::from_le_bytes(key.as_chunks().0[i]));
                });
                input[12] = V::load(&LANE_NUMBERS).add32(V::splat32((number * V::LANES32) as u32));

                let mut work = input;
                for _ in 0..10 {
                    double_round(&mut work);
                }
                unroll!(i < 16, {
                    work[i] = work[i].add32(input[i]);
                });
                words_to_rows::<V, 4>(&mut work);
                unroll!(i < 16, {
                    xor_up_to(work[i], chunk, i * V::BYTES);
                });
            }
        },
    )
}

#[inline(always)]
fn double_round<V: Vector>(work: &mut [V; 16]) {
    unroll!(i < 8, {
        let [a, b, c, d] = super::COLUMNS_AND_DIAGONALS[i];
        work[a] = work[a].add32(work[b]);
        work[d] = work[d].xor(work[a]).rotr32(32 - 16);
        work[c] = work[c].add32(work[d]);
        work[b] = work[b].xor(work[c]).rotr32(32 - 12);
        work[a] = work[a].add32(work[b]);
        work[d] = work[d].xor(work[a]).rotr32(32 - 8);
        work[c] = work[c].add32(work[d]);
        work[b] = work[b].xor(work[c]).rotr32(32 - 7);
    });
}
