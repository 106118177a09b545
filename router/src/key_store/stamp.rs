//! Telling a key's file from a copy of it, by what no copy can keep: the times that the file system
//! itself records. They are written to a file beside it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use loopmix_base::disk::{files, key_file};
use loopmix_protocol::parse_hex;

const KIND: &str = "key-stamp";

/// Tells one boot of a host from every other.
#[derive(Clone, Copy, Debug)]
pub struct BootId(pub [u8; 32]);

impl BootId {
    /// That of this host, as Linux gives it.
    pub fn read() -> Result<Self> {
        const PATH: &str = "/proc/sys/kernel/random/boot_id";
        let text =
            std::fs::read_to_string(PATH).context(format!("cannot read {PATH}; mount /proc"))?;
        parse_hex(&format!("{:0<64}", text.trim().replace('-', ""))).map(Self).context(PATH)
    }
}

/// Where a key's file comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// This node wrote it, or saw it before its epoch, since the host booted.
    ThisBoot,
    /// The same before that. A disk that was rolled back to a snapshot looks like this too.
    EarlierBoot,
    /// It was put there by something else.
    Copy,
}

/// What is recorded of one key's files.
pub(super) struct Stamp {
    path: PathBuf,
    times: [u8; 32],
}

impl Stamp {
    /// A waiting key is removed when it is used, so a restored one is always a new file.
    pub(super) fn of_waiting(key: &Path) -> Result<Self> {
        Ok(Self::new(key, [birth(&inspect(key)?), 0]))
    }

    /// A key in use may have been overwritten where it was. Its filter changes all the time. The
    /// key's last change decides only where a [tripwire](super::tripwire) cannot.
    pub(super) fn of_moved(key: &Path, filter: &Path) -> Result<Self> {
        let filter = inspect(filter)?;
        let filter_origin = filter.created().map_or(filter.ino().into(), |_| birth(&filter));
        Ok(Self::new(key, [last_change(&inspect(key)?), filter_origin]))
    }

    fn new(key: &Path, times: [u128; 2]) -> Self {
        Self { path: path_of(key), times: pair(times) }
    }

    pub(super) fn write(&self, BootId(boot): &BootId) -> Result<()> {
        let _ = std::fs::remove_file(&self.path);
        key_file::create(&self.path, KIND, &[boot, &self.times])
    }

    /// `None` if nothing was recorded, as by the first release.
    pub(super) fn compare(&self, BootId(boot): &BootId) -> Option<Provenance> {
        self.path.exists().then(|| match key_file::read(&self.path, KIND).as_deref() {
            Ok([then, times]) if *times == self.times && then == boot => Provenance::ThisBoot,
            Ok([_, times]) if *times == self.times => Provenance::EarlierBoot,
            _ => Provenance::Copy,
        })
    }

    /// For a key in use: whether its filter is still the file that was stamped in this boot.
    pub(super) fn has_recorded_filter(&self, BootId(boot): &BootId) -> bool {
        let recorded = key_file::read(&self.path, KIND);
        matches!(recorded.as_deref(), Ok([then, times]) if then == boot && times[16..] == self.times[16..])
    }
}

/// Erases a key, and then its stamp.
pub(super) fn erase_with_key(key: &Path) -> Result<()> {
    files::erase(key)?;
    let _ = std::fs::remove_file(path_of(key));
    Ok(())
}

fn path_of(key: &Path) -> PathBuf {
    key.with_extension("stamp")
}

fn inspect(path: &Path) -> Result<Metadata> {
    path.metadata().map_err(files::explain("inspect", path))
}

/// Two numbers, as one value of a key file.
pub(super) fn pair([first, second]: [u128; 2]) -> [u8; 32] {
    let mut value = [0; 32];
    value[..16].copy_from_slice(&first.to_be_bytes());
    value[16..].copy_from_slice(&second.to_be_bytes());
    value
}

/// In nanoseconds, if the file system records it.
pub(super) fn recorded_birth(file: &Metadata) -> Option<u128> {
    Some(file.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos())
}

/// Where a file system does not record it, the last change stands in.
fn birth(file: &Metadata) -> u128 {
    recorded_birth(file).unwrap_or_else(|| last_change(file))
}

fn last_change(file: &Metadata) -> u128 {
    u128::from(file.ctime().cast_unsigned()) * 1_000_000_000
        + u128::from(file.ctime_nsec().cast_unsigned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_whole() {
        let folder = tempfile::tempdir().unwrap();
        let key = folder.path().join("7.key");
        files::create(&path_of(&key), include_bytes!("../../tests/fixtures/v1-key.stamp")).unwrap();
        let born = 1_800_000_000_000_000_000;
        let compare = |born, boot| Stamp::new(&key, [born, 0]).compare(&BootId([boot; 32]));
        assert_eq!(compare(born, 3), Some(Provenance::ThisBoot));
        assert_eq!(compare(born, 4), Some(Provenance::EarlierBoot));
        assert_eq!(compare(born + 1, 3), Some(Provenance::Copy));
    }
}
