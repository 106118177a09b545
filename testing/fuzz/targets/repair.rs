#![no_main]

use loopmix_properties::{repair, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(repair::seeds), |input: &[u8]| {
    repair::check(input);
});
