#![no_main]

use loopmix_properties::{voting, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(voting::seeds), |input: &[u8]| {
    voting::check(input);
});
