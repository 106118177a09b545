#![no_main]

use loopmix_properties::{routing, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(routing::seeds), |input: &[u8]| {
    routing::check(input);
});
