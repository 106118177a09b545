//! The index as it grows, on real threads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use loopmix_crypto::SecureRng;

use crate::index::Index;

#[test]
fn a_reader_finds_every_key_that_was_inserted_however_the_index_grows() {
    // Half of them share their low half with another.
    let key = |place: u32| {
        (u64::from(place).wrapping_mul(0x9e37_79b9_7f4a_7c15) << 32) | u64::from(place / 2)
    };
    let index = Index::new(&mut SecureRng::new());
    let inserted = AtomicU64::new(0);
    let find =
        |wanted| index.find(key(wanted), |place| (key(place) == key(wanted)).then_some(place));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for place in 0..30_000 {
                index.insert(key(place), place);
                inserted.store(place.into(), Release);
            }
        });
        for _ in 0..30_000 {
            let last = inserted.load(Acquire) as u32;
            assert!(last == 0 || find(last) == Some(last));
        }
    });
    assert!((0..30_000).all(|place| find(place) == Some(place)));
    assert_eq!((find(30_000), index.tables().count()), (None, 4));
}
