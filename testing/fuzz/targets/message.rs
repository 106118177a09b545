#![no_main]

use loopmix_properties::{message, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(message::seeds), |input: &[u8]| {
    message::check(input);
});
