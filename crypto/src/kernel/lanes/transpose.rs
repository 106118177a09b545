//! Between rows of bytes, one for each lane, and vectors that hold one word of every row.
//!
//! The unit is always 16 words of each row, which is a block of SHA-256, ChaCha20 or BLAKE2b.
//! `WORD` is the size of a word in bytes, 4 or 8. Words are little-endian.

use super::vector::{Vector, unroll};

/// Reads 16 words from `offset` in each row. Past a row's end, and for lanes without a row, it
/// reads zeros.
pub(super) fn read_words<V: Vector, const WORD: usize>(
    rows: &[impl AsRef<[u8]>],
    offset: usize,
    words: &mut [V; 16],
) {
    V::call(
        #[inline(always)]
        || {
            let vectors_per_row = 16 * WORD / V::BYTES;
            let mut vectors = [V::zero(); 16];
            unroll!(i < 16, {
                let start = offset + i % vectors_per_row * V::BYTES;
                if let Some(row) = rows.get(i / vectors_per_row) {
                    vectors[i] = load_up_to(row.as_ref().get(start..).unwrap_or_default());
                }
            });
            riffle::<V, WORD>(&mut vectors, (V::BYTES / WORD).ilog2() as usize);
            unroll!(i < 16, {
                words[i] = vectors[i];
            });
        },
    )
}

/// XORs 16 words into each row from `offset`, as far as the row goes.
pub(super) fn xor_words<V: Vector, const WORD: usize>(
    words: &[V; 16],
    rows: &mut [impl AsMut<[u8]>],
    offset: usize,
) {
    V::call(
        #[inline(always)]
        || {
            let vectors_per_row = 16 * WORD / V::BYTES;
            let mut vectors = *words;
            words_to_rows::<V, WORD>(&mut vectors);
            unroll!(i < 16, {
                let start = offset + i % vectors_per_row * V::BYTES;
                if let Some(row) = rows.get_mut(i / vectors_per_row) {
                    xor_up_to(vectors[i], row.as_mut(), start);
                }
            });
        },
    )
}

/// Rearranges 16 words so that the vectors hold one lane's row after another.
#[inline(always)]
pub(super) fn words_to_rows<V: Vector, const WORD: usize>(vectors: &mut [V; 16]) {
    riffle::<V, WORD>(vectors, 4);
}

/// XORs a vector into `bytes` from `start`, as far as they go.
#[inline(always)]
pub(super) fn xor_up_to<V: Vector>(vector: V, bytes: &mut [u8], start: usize) {
    let bytes = bytes.get_mut(start..).unwrap_or_default();
    if bytes.len() >= V::BYTES {
        V::load(bytes).xor(vector).store(bytes);
    } else if !bytes.is_empty() {
        V::load_partial(bytes).xor(vector).store_partial(bytes);
    }
}

#[inline(always)]
fn load_up_to<V: Vector>(bytes: &[u8]) -> V {
    if bytes.len() >= V::BYTES {
        V::load(bytes)
    } else if bytes.is_empty() {
        // A masked load from an unmapped address is legal, but very slow.
        V::zero()
    } else {
        V::load_partial(bytes)
    }
}

/// Shuffles all the words like a deck of cards, up to four times. One shuffle rotates the bits of
/// each word's position left by one, so `n` shuffles transpose a matrix of 2^n rows.
#[inline(always)]
fn riffle<V: Vector, const WORD: usize>(vectors: &mut [V; 16], times: usize) {
    unroll!(time < 4, {
        if time < times {
            let deck = *vectors;
            unroll!(i < 8, {
                let top = deck[i];
                let bottom = deck[i + 8];
                [vectors[2 * i], vectors[2 * i + 1]] =
                    if WORD == 4 { top.zip32(bottom) } else { top.zip64(bottom) };
            });
        }
    });
}
