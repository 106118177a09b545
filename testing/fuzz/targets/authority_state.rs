#![no_main]

use loopmix_properties::{authority_state, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(authority_state::seeds), |input: &[u8]| {
    authority_state::check(input);
});
