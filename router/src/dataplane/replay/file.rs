//! Making and reopening a filter's file.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use loopmix_crypto::SecureRng;
use loopmix_os::MappedTable;

use super::ReplayFilter;
use super::header::Header;
use super::integrity::Census;

/// How long a killed process may take to unmap its filter.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

impl ReplayFilter {
    /// Makes an empty filter at `path`, for the key that `owner` names.
    ///
    /// The file appears complete or not at all: it is built as `PATH.new`, which the next attempt
    /// removes. An existing filter is never replaced, since that would forget its tags.
    pub(crate) fn create(
        path: &Path,
        capacity: u64,
        owner: [u8; 32],
        rng: &mut SecureRng,
    ) -> Result<Self> {
        let draft = draft_of(path);
        // Before: a draft left by a kill. After: this one, whether it was published or not.
        let _ = fs::remove_file(&draft);
        let created = Header::new(capacity, owner, rng).and_then(|header| {
            let filter = Self::write(&draft, &header)?;
            match fs::hard_link(&draft, path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    bail!("it exists already, and may be removed only together with its key")
                }
                linked => Ok(linked.map(|()| filter)?),
            }
        });
        let _ = fs::remove_file(&draft);
        created.with_context(|| format!("cannot create the replay filter {}", path.display()))
    }

    /// Opens the filter at `path`, if it is sound, belongs to `owner`, and is not open elsewhere.
    /// Otherwise the key that it guards must not be used.
    pub(crate) fn open(path: &Path, owner: [u8; 32]) -> Result<Self> {
        Self::read(path, owner)
            .with_context(|| format!("cannot use the replay filter {}", path.display()))
    }

    fn write(path: &Path, header: &Header) -> Result<Self> {
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        lock(&file)?;
        let table = map(&file, header)?;
        file.write_all_at(&header.encode(), 0)?;
        Ok(Self::over(table, header))
    }

    fn read(path: &Path, owner: [u8; 32]) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        lock(&file)?;
        let length = file.metadata()?.len();
        ensure!(length >= Header::BYTES as u64, "its length is only {length} bytes");
        let mut bytes = [0; Header::BYTES];
        file.read_exact_at(&mut bytes, 0)?;
        let header = Header::decode(&bytes)?;
        ensure!(header.owner == owner, "it belongs to another key");
        let expected = loopmix_os::sizing::filter::bytes(header.capacity);
        ensure!(length == expected, "its length is {length} bytes instead of {expected}");

        let filter = Self::over(map(&file, &header)?, &header);
        filter.tally().reconcile(Census::of(&filter.table), filter.capacity)?;
        Ok(filter)
    }
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

fn map(file: &File, header: &Header) -> Result<MappedTable> {
    let bytes = header.file_bytes()?;
    MappedTable::in_file(file, bytes).map_err(|error| match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => anyhow!(
            "its file system has no room for {bytes} bytes; enlarge it, or configure a lower packet rate"
        ),
        _ => anyhow!(error).context(format!("cannot map its {bytes} bytes")),
    })
}

/// Counting a table that someone is writing would go wrong. A mapping keeps its file open, so the
/// lock lasts exactly as long as the table can change.
fn lock(file: &File) -> Result<()> {
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                ensure!(start.elapsed() < LOCK_PATIENCE, "it is in use; stop the node that has it");
                std::thread::sleep(Duration::from_millis(5));
            }
            locked => return locked.context("cannot lock it"),
        }
    }
}
