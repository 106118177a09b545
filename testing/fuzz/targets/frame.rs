#![no_main]

use loopmix_properties::{frame, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(frame::seeds), |input: &[u8]| {
    frame::check(input);
});
