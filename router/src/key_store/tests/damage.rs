//! Flipped bits in the files of a key.

use std::os::unix::fs::FileExt;

use super::*;

/// Flips bits all over one file of a new store, each in its own store. Either the node's verdict on
/// a tag is as it would have been, or its refusal names the key's files.
fn flip_bits_in(file: &str, is_used: bool) {
    let folder = if is_used { "run" } else { "state/keys" };
    for place in 0..24 {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let store = open(&dir);
        let listed = prepare(&store, EPOCH);
        if is_used {
            see_tag(&store, &listed).unwrap();
        }
        let path = dir.path().join(folder).join(file);
        let bytes = fs::read(&path).unwrap();
        // Most of a filter is empty, and only its other bytes can let a replay through.
        let filled = Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at] != 0));
        let at = filled[place * (filled.len() - 1) / 23];
        let opened = fs::File::options().write(true).open(&path).unwrap();
        opened.write_all_at(&[bytes[at] ^ 1 << (place % 8)], at as u64).unwrap();
        match see_tag(&store, &listed) {
            Ok(verdict) => assert_eq!(verdict == Verdict::Fresh, !is_used, "{file}, byte {at}"),
            Err(error) => {
                let message = format!("{error:#}");
                assert!(message.contains(&format!("{folder}/7.")), "{file}, byte {at}: {message}");
            }
        }
    }
}

#[test]
fn a_flipped_bit_lets_no_replay_through_and_is_harmless_or_named() {
    ["7.key", "7.stamp"].into_iter().for_each(|file| flip_bits_in(file, false));
    ["7.key", "7.stamp", "7.filter"].into_iter().for_each(|file| flip_bits_in(file, true));
}
