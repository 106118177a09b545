//! The Internet checksum (RFC 1071).
//!
//! The sum does not depend on byte order or on the width of its terms, so it is taken over native
//! 32-bit words with the carries left for the end: a loop that compilers vectorise.

/// The checksum field for the concatenation of `parts`. All but the last have an even length.
pub(crate) fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let mut sum: u64 = parts.iter().map(|part| sum_of_words(part)).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_ne_bytes()
}

fn sum_of_words(bytes: &[u8]) -> u64 {
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    let (words, rest) = bytes.as_chunks();
    let last = std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
    words.iter().map(value).sum::<u64>() + value(&last)
}
