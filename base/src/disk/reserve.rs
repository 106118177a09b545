//! Room that is kept for a folder of small files, which come and go, in a file `FOLDER.reserve`.
//!
//! A node needs new keys for each epoch. Without them, the users of a provider whose disk is full
//! could not even collect their mail.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const BYTES: u64 = 256 << 10;

/// A block of the usual file systems, and so the room that a small file takes.
const BLOCK: u64 = 4096;

fn open(folder: &Path, options: &mut OpenOptions) -> io::Result<File> {
    options.append(true).mode(0o600).open(folder.with_added_extension("reserve"))
}

/// Gives `folder` a reserve, as far as there is room.
pub fn keep(folder: &Path) {
    let _ = open(folder, File::options().create(true)).and_then(fill);
}

/// Takes room back, after a file of `folder` has gone.
pub(super) fn refill(folder: &Path) {
    let _ = open(folder, &mut File::options()).and_then(fill);
}

fn fill(mut reserve: File) -> io::Result<()> {
    let lacking = BYTES.saturating_sub(reserve.metadata()?.len());
    reserve.write_all(&vec![0; lacking as usize])
}

/// Gives up one block, and says whether there was any.
pub(super) fn release(folder: &Path) -> bool {
    let shorten = |reserve: File| {
        let length = reserve.metadata()?.len();
        reserve.set_len(length.saturating_sub(BLOCK)).map(|()| length > 0)
    };
    open(folder, &mut File::options()).and_then(shorten).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use loopmix_testkit::{fill_disk, on_small_disk};

    use crate::disk::files;

    #[test]
    fn keys_come_and_go_for_ever_on_a_disk_that_another_program_keeps_full() {
        let dir = tempfile::tempdir().unwrap();
        on_small_disk(dir.path(), 512, || {
            let keys = dir.path().join("keys");
            files::private_dir(&keys).unwrap();
            super::keep(&keys);
            for epoch in 0..200 {
                fill_disk(dir.path());
                files::create(&keys.join((epoch + 16).to_string()), b"secret").unwrap();
                files::erase(&keys.join(epoch.to_string())).unwrap();
            }
        });
    }
}
