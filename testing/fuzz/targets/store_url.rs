#![no_main]

use loopmix_properties::{store_url, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(store_url::seeds), |input: &[u8]| {
    store_url::check(input);
});
