#![no_main]

use loopmix_properties::{user_list, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(user_list::seeds), |input: &[u8]| {
    user_list::check(input);
});
