//! Making and reopening the spool's file. `docs/spec/formats.md` has the layout.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, bail};
use loopmix_base::disk::files;
use loopmix_os::sizing::spool::{MOST_SLOTS, bytes};
use loopmix_os::{MappedTable, MappedWords};

use super::Spool;

const MAGIC: &[u8; 16] = b"loopmix spool\n\0\0";
const VERSION: u64 = 2;

/// The file, mapped into memory.
pub(super) struct Table(MappedWords);

impl Table {
    /// All after the header: the state of each slot, and then the slots.
    pub(super) fn words(&self) -> &[AtomicU64] {
        &self.0.words()[MappedTable::HEADER_BYTES / 8..]
    }
}

impl Spool {
    /// Opens the spool at `path`, with the mail that the last process left in it. It keeps its old
    /// number of slots if it has any.
    pub fn open(path: &Path, slots: usize, payload_bytes: usize) -> Result<Self> {
        if let Some((old, packets)) = Self::reopen(path, payload_bytes)?
            && (packets > 0 || old.slots == slots)
        {
            if old.slots != slots {
                log::warn!(
                    "the spool has mail from the last run, so it keeps its {} slots; \
                     restart once more to give it the {slots} of `users.buffer`",
                    old.slots
                );
            }
            return Ok(old);
        }
        let _ = fs::remove_file(path);
        let mut options = File::options();
        let file = options.read(true).write(true).create_new(true).mode(0o600).open(path);
        let file = file.map_err(files::explain("make", path))?;
        let spool = Self::map(&file, path, slots, payload_bytes)?;
        let numbers = [VERSION, slots as u64, payload_bytes as u64].map(u64::to_le_bytes);
        file.write_all_at(&[MAGIC, numbers.as_flattened()].concat(), 0)
            .map_err(files::explain("write", path))?;
        Ok(spool)
    }

    /// Also says how many packets it has. `None` if there is none that can be used.
    fn reopen(path: &Path, payload_bytes: usize) -> Result<Option<(Self, usize)>> {
        let file = match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(files::explain("open", path))?,
        };
        let mut header = [[0; 8]; 5];
        let is_ours = file.read_exact_at(header.as_flattened_mut(), 0).is_ok()
            && header.as_flattened().starts_with(MAGIC);
        let [.., version, slots, payload] = header.map(u64::from_le_bytes);
        if is_ours && version > VERSION {
            bail!(
                "{} is from a later release, or damaged; stop that one cleanly, and delete the file",
                path.display()
            );
        }
        let is_whole = is_ours
            && version > 0
            && (1..=MOST_SLOTS).contains(&slots)
            && payload == payload_bytes as u64
            && file.metadata()?.len() == bytes(slots, payload_bytes);
        if !is_whole {
            log::warn!(
                "{} is damaged; any mail of the last seconds before a crash is lost; check this host's memory",
                path.display()
            );
            return Ok(None);
        }
        let spool = Self::map(&file, path, slots as usize, payload_bytes)?;
        let (packets, damaged) = spool.recover(version > 1);
        if damaged > 0 {
            log::warn!(
                "{} is damaged, and has lost {damaged} packet(s) of mail; check this host's memory",
                path.display()
            );
        }
        file.write_all_at(&VERSION.to_le_bytes(), MAGIC.len() as u64)
            .map_err(files::explain("write", path))?;
        Ok(Some((spool, packets)))
    }

    fn map(file: &File, path: &Path, slots: usize, payload_bytes: usize) -> Result<Self> {
        let bytes = bytes(slots as u64, payload_bytes);
        let table = MappedTable::in_file(file, bytes as usize).with_context(|| {
            format!(
                "cannot give {} its {bytes} bytes; make room there, or lower `users.buffer`",
                path.display()
            )
        })?;
        Ok(Self { table: Table(table.into_words()), slots, payload_bytes })
    }
}
