#![no_main]

use loopmix_properties::{address, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(address::seeds), |input: &[u8]| {
    address::check(input);
});
