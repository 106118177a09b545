#![no_main]

use loopmix_properties::{link, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(link::seeds), |input: &[u8]| {
    link::check(input);
});
