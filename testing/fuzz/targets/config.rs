#![no_main]

use loopmix_properties::{config, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(config::seeds), |input: &[u8]| {
    config::check(input);
});
