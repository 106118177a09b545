#![no_main]

use loopmix_properties::{fragments, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(fragments::seeds), |input: &[u8]| {
    fragments::check(input);
});
