//! The time of arrival, which the filter writes into each frame that it takes.
//!
//! It is the low 32 bits of the kernel's monotonic nanoseconds, in place of the destination's
//! Ethernet address. With it, a packet's delay runs while its worker sleeps or unwraps others.

use std::time::Duration;

/// An Ethernet header starts two bytes past an aligned address, so this is aligned.
pub(crate) const OFFSET: usize = 2;

/// How long before `now_nanos` the filter took `frame`. That time must have been read after the
/// frame came. A stamp that is seconds old may give too little, but never too much.
pub fn time_since_arrival(frame: &[u8], now_nanos: u64) -> Duration {
    let stamp = frame.get(OFFSET..).and_then(|rest| rest.first_chunk().copied());
    let age = stamp.map_or(0, |stamp| (now_nanos as i32).wrapping_sub(i32::from_ne_bytes(stamp)));
    Duration::from_nanos(age.try_into().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_age_is_exact_across_a_wrap_and_never_too_large() {
        let stamped = (7_u64 << 32) - 10;
        let frame = [&[0; OFFSET][..], &(stamped as u32).to_ne_bytes()].concat();
        for (now, age) in [(stamped + 30, 30), (stamped - 1, 0), (stamped + 3_000_000_000, 0)] {
            assert_eq!(time_since_arrival(&frame, now), Duration::from_nanos(age));
        }
        assert_eq!(time_since_arrival(&frame[..5], stamped + 30), Duration::ZERO);
    }
}
