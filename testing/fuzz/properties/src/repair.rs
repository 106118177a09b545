//! Repair fragments. The input is a payload size, a content's length, and for each of the sender's
//! fragments in turn a byte that says what becomes of it, and two that may spoil it.

use loopmix_client::fuzzing::{fragments, recode_fragment};
use loopmix_crypto::Geometry;

use crate::fragments::STORE;
use crate::input::Input;

const RECORD_BYTES: usize = 3;
const MOST_FRAGMENTS: usize = 30;
/// What a payload has beyond a fragment's data.
const OVERHEAD: usize = 88;
const MAX_CONTENT_BYTES: usize = 1 << 20;

/// Enough intact fragments give the content, once. Spoilt ones give nothing of unbounded size.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let geometry = Geometry::new(5, 256 + usize::from(input.byte())).expect("a valid size");
    let content = Vec::from_iter((0..=250).cycle().take(1 + input.number() % 2000));
    let records = Vec::from_iter(input.0.chunks(RECORD_BYTES).take(MOST_FRAGMENTS));
    let mut arrived = Vec::new();
    let mut is_spoilt = false;
    for (mut plain, record) in fragments(&content, records.len(), geometry).into_iter().zip(records)
    {
        assert_eq!(recode_fragment(&plain, geometry).as_ref(), Some(&plain));
        let [fate, place, value] = Input(record).array();
        if fate % 8 == 7 {
            plain[usize::from(place) % 32] = value;
            is_spoilt = true;
        }
        if fate % 2 == 1 {
            arrived.push(plain);
        }
    }
    let plains = Vec::from_iter(arrived.iter().map(Vec::as_slice));
    let contents = STORE.with_borrow_mut(|(store, _)| store.run(&plains, geometry));
    let contents = contents.expect("no fragment troubles the database");
    assert!(contents.iter().all(|content| content.len() <= MAX_CONTENT_BYTES));
    let is_enough = arrived.len() >= content.len().div_ceil(geometry.payload_bytes() - OVERHEAD);
    assert!(is_spoilt || contents == Vec::from_iter(is_enough.then_some(content)));
    !contents.is_empty()
}

/// All data, all repair, half of each, and one with a spoilt length.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |fates: &[u8]| {
        [1, 2, 0].into_iter().chain(fates.iter().flat_map(|&fate| [fate, 21, 9])).collect()
    };
    [&[1, 1, 1, 1][..], &[0, 0, 0, 0, 1, 1, 1, 1], &[1, 0, 1, 0, 1, 0, 1], &[1, 1, 0, 1, 7]]
        .map(seed)
        .into()
}
