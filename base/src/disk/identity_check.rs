//! Noticing damage to an identity, any digits of which would make some key.
//!
//! A file beside it has a checksum of each half of the key. Damage changes one of them, and a key
//! that the operator has put in its place changes both. So the key's own file is as it always was.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::disk::files;

const FIRST_LINE: &str = "loopmix-identity-check 1";

fn checksums(seed: &[u8; 32]) -> [String; 2] {
    let add = |sum: u32, word: &[u8; 4]| sum.wrapping_add(u32::from_be_bytes(*word));
    [&seed[..16], &seed[16..]].map(|half| format!("{:08x}", half.as_chunks().0.iter().fold(0, add)))
}

/// Fails if the `seed` that was read from `key` is damaged. A new one is recorded.
pub(super) fn verify(key: &Path, seed: &[u8; 32]) -> Result<()> {
    let check = key.with_extension("check");
    let bytes = files::read_at_most(&check, 100).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let recorded = Vec::from_iter(text.trim_start_matches(FIRST_LINE).split_whitespace());
    let [left, right] = checksums(seed);
    let matches = match recorded[..] {
        // They are there twice, so that damage to the check is not blamed on the key.
        [a, b, c, d] if (a, b) == (c, d) => [a == left, b == right],
        _ => [false; 2],
    };
    ensure!(
        matches[0] == matches[1],
        "{} is damaged; restore it from a backup, or if you have edited it, delete {}",
        key.display(),
        check.display()
    );
    if !matches[0] {
        record(key, seed);
    }
    Ok(())
}

/// A key is of use without its check, so a disk that is full or read-only is no error.
pub(super) fn record(key: &Path, seed: &[u8; 32]) {
    // A file of root's would be closed to the member's user.
    if key.metadata().is_ok_and(|file| file.uid() == nix::unistd::geteuid().as_raw()) {
        let line = checksums(seed).join(" ");
        let text = format!("{FIRST_LINE}\n{line}\n{line}\n");
        let _ = files::replace(&key.with_extension("check"), text.as_bytes());
    }
}
