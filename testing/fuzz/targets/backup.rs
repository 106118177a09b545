#![no_main]

use loopmix_properties::{backup, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(backup::seeds), |input: &[u8]| {
    backup::check(input);
});
