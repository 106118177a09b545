//! What must hold for every input to the parsers of loopmix.
//!
//! Each public module serves one fuzz target. Its `check` panics if an input breaks a property, and
//! says whether the parser accepted the input. Its `seeds` are inputs that the parser accepts.

#![forbid(unsafe_code)]

pub mod address;
pub mod authority_state;
pub mod backup;
pub mod config;
pub mod database;
pub mod descriptor;
pub mod dump;
pub mod fragments;
pub mod frame;
mod input;
pub mod kernels;
pub mod key_file;
pub mod link;
pub mod message;
pub mod repair;
pub mod routing;
mod sender;
mod signer;
pub mod store_url;
pub mod topology;
pub mod user_list;
pub mod voting;

use std::path::PathBuf;
use std::{env, fs};

use loopmix_crypto::SecureRng;

/// Writes seeds to the folder that `LOOPMIX_SEEDS` names, if it is set.
pub fn write_seeds(seeds: fn() -> Vec<Vec<u8>>) {
    let Some(folder) = env::var_os("LOOPMIX_SEEDS").map(PathBuf::from) else { return };
    fs::create_dir_all(&folder).expect("LOOPMIX_SEEDS is a folder");
    for (number, seed) in seeds().iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), seed).expect("LOOPMIX_SEEDS is writable");
    }
}

/// The same every time, so that an input that fails once fails again.
fn rng() -> SecureRng {
    SecureRng::from_seed([1; 32])
}
