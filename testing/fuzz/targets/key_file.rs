#![no_main]

use loopmix_properties::{key_file, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(key_file::seeds), |input: &[u8]| {
    key_file::check(input);
});
