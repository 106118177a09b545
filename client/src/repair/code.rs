//! The erasure code: Reed-Solomon over GF(2^16), as the `reed-solomon-simd` crate has it.
//!
//! A message of `count` data fragments has a fixed number of repair fragments, so that a sender can
//! make more of them at any time. Any `count` fragments of either sort rebuild it.

use std::collections::BTreeMap;

/// How many repair fragments there are for `count` data fragments.
pub(crate) fn repair_count(count: usize) -> usize {
    (4 * count).max(32)
}

/// The size of a repair fragment, for data fragments of `capacity` bytes. The code needs it even.
pub(crate) fn shard_bytes(capacity: usize) -> usize {
    capacity.next_multiple_of(2)
}

fn padded(fragment: &[u8], capacity: usize) -> Vec<u8> {
    let mut shard = fragment.to_vec();
    shard.resize(shard_bytes(capacity), 0);
    shard
}

/// All repair fragments of `content`, whose data fragments have `capacity` bytes. `None` means
/// that it is empty or too long.
pub(crate) fn encode(content: &[u8], capacity: usize) -> Option<Vec<Vec<u8>>> {
    let count = content.len().div_ceil(capacity);
    let shards = content.chunks(capacity).map(|fragment| padded(fragment, capacity));
    reed_solomon_simd::encode(count, repair_count(count), shards).ok()
}

/// Rebuilds content of `length` bytes. Data fragments are numbered from zero, and repair fragments
/// follow on. `None` means that there are too few, or that they do not fit `length`.
///
/// Time and memory are about proportional to `length`, whatever the fragments hold.
pub(crate) fn decode(
    length: usize,
    capacity: usize,
    fragments: &BTreeMap<usize, &[u8]>,
) -> Option<Vec<u8>> {
    let count = length.div_ceil(capacity);
    let data = fragments.range(..count).map(|(&index, bytes)| (index, padded(bytes, capacity)));
    let mut data: BTreeMap<_, _> = data.collect();
    let repair = fragments.range(count..).map(|(&index, bytes)| (index - count, bytes));
    let known = data.iter().map(|(&index, shard)| (index, shard));
    let restored = reed_solomon_simd::decode(count, repair_count(count), known, repair).ok()?;
    data.extend(restored);
    let bytes = data.values().flat_map(|shard| shard.iter().take(capacity));
    Some(bytes.copied().take(length).collect()).filter(|content: &Vec<u8>| content.len() == length)
}

#[cfg(test)]
mod tests {
    use rand::seq::IteratorRandom;
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn any_sufficient_set_rebuilds_the_content_and_no_smaller_one_does() {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        for (length, capacity) in
            [(1_usize, 936), (937, 936), (5000, 169), (262_274, 936), (1 << 20, 168)]
        {
            let content = Vec::from_iter((0..length).map(|_| rng.random::<u8>()));
            let repair = encode(&content, capacity).unwrap();
            let all =
                || content.chunks(capacity).chain(repair.iter().map(Vec::as_slice)).enumerate();
            for _ in 0..3 {
                let mut some = BTreeMap::from_iter(all().sample(rng, length.div_ceil(capacity)));
                assert!(decode(length, capacity, &some).as_ref() == Some(&content), "{length}");
                some.pop_last();
                assert_eq!(decode(length, capacity, &some), None);
            }
        }
    }

    /// Another version of the library must not change the bytes that other clients decode.
    #[test]
    fn the_code_is_fixed() {
        let content = Vec::from_iter((0..=255).cycle().take(2000));
        let repair = encode(&content, 936).unwrap();
        let ends = [&repair[0][..4], &repair[31][932..]].concat();
        assert_eq!((repair.len(), &ends[..]), (32, &[119, 95, 129, 169, 225, 241, 205, 221][..]));
    }
}
