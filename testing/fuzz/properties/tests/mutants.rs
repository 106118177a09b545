//! Each fuzz target on its seeds, and on a fixed series of their mutants.

use std::panic;

use loopmix_crypto::SecureRng;
use loopmix_properties::*;
use rand::RngExt;
use rand::seq::IndexedRandom;

fn mutate(input: &mut Vec<u8>, rng: &mut SecureRng) {
    if input.is_empty() {
        return;
    }
    let at = rng.random_range(0..input.len());
    let end = input.len().min(at + rng.random_range(1..40));
    match rng.random_range(0..10) {
        0..3 => input[at] ^= 1 << rng.random_range(0..8),
        3 => input[at] = rng.random(),
        4 => input[at..end].fill(if rng.random() { 0 } else { 0xff }),
        5 => input.truncate(at),
        6 => drop(input.drain(at..end)),
        7 => drop(input.splice(at..at, input[at..end].to_vec())),
        // Most other changes to text only break its syntax.
        _ => {
            let Some(offset) = input[at..].iter().position(u8::is_ascii_digit) else { return };
            let digits = (0..rng.random_range(0..12)).map(|_| rng.random_range(b'0'..=b'9'));
            input.splice(at + offset..=at + offset, digits);
        }
    }
}

fn run(check: fn(&[u8]) -> bool, seeds: &[Vec<u8>], mutants: usize) {
    let check = |input: &[u8]| {
        let verdict = panic::catch_unwind(|| check(input));
        verdict.unwrap_or_else(|_| panic!("the input was {}", hex::encode(input)))
    };
    for (number, seed) in seeds.iter().enumerate() {
        assert!(check(seed), "seed {number} is refused");
    }
    assert!(!check(&[]));

    let mut rng = SecureRng::from_seed([1; 32]);
    let mut accepted = 0;
    for _ in 0..mutants {
        let mut input = seeds.choose(&mut rng).expect("there are seeds").clone();
        for _ in 0..rng.random_range(1..=3) {
            mutate(&mut input, &mut rng);
        }
        accepted += usize::from(check(&input));
    }
    assert!(0 < accepted && accepted < mutants, "{accepted} of {mutants} mutants are accepted");
}

macro_rules! targets {
    ($($target:ident: $mutants:literal,)*) => {$(
        #[test]
        fn $target() {
            run($target::check, &$target::seeds(), $mutants);
        }
    )*};
}

targets! {
    address: 2000,
    authority_state: 300,
    backup: 500,
    config: 1000,
    database: 60,
    descriptor: 1000,
    dump: 300,
    fragments: 1000,
    frame: 5000,
    kernels: 150,
    key_file: 1000,
    link: 5000,
    message: 1000,
    repair: 300,
    routing: 1000,
    store_url: 3000,
    topology: 1000,
    user_list: 2000,
    voting: 1000,
}
