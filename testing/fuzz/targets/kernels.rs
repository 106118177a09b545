#![no_main]

use loopmix_properties::{kernels, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(kernels::seeds), |input: &[u8]| {
    kernels::check(input);
});
