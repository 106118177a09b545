//! Disks that can really be full.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use nix::sched::{CloneFlags, unshare};

use crate::{Programs, have_root};

/// Runs `work` while `folder`, with all that is in it, is on a tmpfs of this size. Only `work` and
/// what it starts see that mount. Without root, the test is skipped.
pub fn on_small_disk(folder: &Path, kibibytes: u32, work: impl FnOnce() + Send) {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("cp mount sh") else { return };
    let script = r#"mount --make-rprivate /
        cd "$0"; mount -t tmpfs -o "size=$1k,mode=700" none "$0"; cp -a . "$0""#;
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            unshare(CloneFlags::CLONE_NEWNS).expect("a new mount namespace");
            let mut mount = programs.command("sh");
            mount.args(["-ec", script]).arg(folder).arg(kibibytes.to_string());
            assert!(mount.status().expect("sh runs").success());
            work();
        });
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Takes all the room that is left on a [small disk](on_small_disk), for the file `filler`.
pub fn fill_disk(folder: &Path) {
    let filler = File::options().append(true).create(true).open(folder.join("filler"));
    let mut filler = filler.expect("the filler opens");
    let is_full = (0..1 << 16).any(|_| filler.write_all(&[1; 4096]).is_err());
    assert!(is_full, "{} is not on a small disk", folder.display());
}
