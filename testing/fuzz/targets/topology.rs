#![no_main]

use loopmix_properties::{topology, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(topology::seeds), |input: &[u8]| {
    topology::check(input);
});
