//! Keeping a second process out of a folder, with `flock`.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::disk::files::{explain, private_dir};

/// A verb that only looks into a folder holds its lock for less than this.
const PATIENCE_WITH_THE_LIVING: Duration = Duration::from_secs(1);

/// A killed process keeps its lock until the kernel has torn it down. For a node in zero-copy mode
/// that includes unpinning its frames and resetting its NIC.
const PATIENCE_WITH_THE_DYING: Duration = Duration::from_secs(60);

/// Holds a folder until dropped, or until this process dies.
#[derive(Debug)]
pub struct DirLock {
    _folder: File,
}

impl DirLock {
    /// Whether some process has `path` locked.
    pub fn is_held(path: &Path) -> bool {
        File::open(path)
            .is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Makes `path` a [private folder](private_dir) and locks it. It waits for a holder that is
    /// exiting.
    pub fn acquire(path: &Path) -> Result<Self> {
        private_dir(path)?;
        let failed = explain("lock", path);
        let folder = File::open(path).map_err(&failed)?;
        let start = Instant::now();
        let mut deadline = start + PATIENCE_WITH_THE_LIVING;
        loop {
            match folder.try_lock() {
                Ok(()) => return Ok(Self { _folder: folder }),
                Err(TryLockError::Error(error)) => return Err(failed(error)),
                Err(TryLockError::WouldBlock) => {}
            }
            if start.elapsed() < PATIENCE_WITH_THE_DYING && holder_is_exiting(&folder) {
                deadline = Instant::now() + PATIENCE_WITH_THE_LIVING;
            }
            if Instant::now() > deadline {
                bail!(
                    "another loopmix process is using {}; stop it, or give this one its own folder",
                    path.display()
                );
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

/// Finds the holder in `/proc/locks`. It goes by the inode alone, because some file systems give
/// another device number there than to `stat`. A false match only makes the caller wait longer.
fn holder_is_exiting(folder: &File) -> bool {
    let Ok(metadata) = folder.metadata() else { return false };
    let inode = format!(":{}", metadata.ino());
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    locks.lines().any(|line| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, _, pid, file, ..] => file.ends_with(&inode) && is_exiting(pid),
        _ => false,
    })
}

fn is_exiting(pid: &str) -> bool {
    const PF_EXITING: u64 = 0x4;
    const SIGKILL_BIT: u64 = 1 << 8;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    // Fields count from 1, and the second is a name in brackets that can hold anything.
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let has = |field: usize, bit: u64| {
        let value = after_name.split_whitespace().nth(field - 3).and_then(|text| text.parse().ok());
        value.is_some_and(|value: u64| value & bit != 0)
    };
    let flags = 9;
    let pending_signals = 31;
    has(flags, PF_EXITING) || has(pending_signals, SIGKILL_BIT)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::PermissionsExt;
    use std::process::Stdio;

    use loopmix_testkit::Programs;

    use super::*;

    #[test]
    fn a_folder_that_is_locked_or_open_to_others_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        let lock = DirLock::acquire(&path).unwrap();
        assert!(DirLock::acquire(&path).unwrap_err().to_string().contains("another loopmix"));
        drop(lock);
        DirLock::acquire(&path).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(DirLock::acquire(&path).unwrap_err().to_string().contains("chmod 700"));
    }

    /// A child that inherits the lock stands in for a kernel that is slow to release it.
    #[test]
    fn a_killed_holder_is_waited_for_beyond_the_usual_patience() {
        let Some(programs) = Programs::find("flock sleep") else { return };
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        private_dir(&path).unwrap();
        let mut command = programs.command("flock");
        command.arg(&path).args(["-c", "echo; sleep 2"]).stdout(Stdio::piped());
        let mut holder = command.spawn().unwrap();
        holder.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        holder.kill().unwrap();
        let acquired = DirLock::acquire(&path);
        holder.wait().unwrap();
        acquired.unwrap();
    }
}
