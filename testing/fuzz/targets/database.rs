#![no_main]

use loopmix_properties::{database, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(database::seeds), |input: &[u8]| {
    database::check(input);
});
