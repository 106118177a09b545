#![no_main]

use loopmix_properties::{dump, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(dump::seeds), |input: &[u8]| {
    dump::check(input);
});
