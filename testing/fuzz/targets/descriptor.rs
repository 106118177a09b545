#![no_main]

use loopmix_properties::{descriptor, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(descriptor::seeds), |input: &[u8]| {
    descriptor::check(input);
});
