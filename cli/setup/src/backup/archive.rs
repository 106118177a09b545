//! The format of a backup: a tar archive in gzip, whose checksum shows any damage.
//!
//! The entries are `loopmix-backup`, which has the format version, then `config.toml`, and then files
//! under `state/`. Version 1 has a database as its file, and version 2 as a dump.

use std::io::{self, ErrorKind, Read, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use loopmix_base::config::{self, FILE_NAME};
use loopmix_base::database::Snapshot;
use loopmix_base::disk::key_file::IDENTITY_FILE;
use loopmix_protocol::{DocumentId, Topology};

const LABEL: &str = "loopmix-backup";
const VERSION_1: &str = "loopmix-backup 1\n";
const VERSION_2: &str = "loopmix-backup 2\n";
const STATE: &str = "state/";
const DUMP: &str = ".dump";
const DAMAGED: &str = "it is damaged or cut short";

const TAR_BLOCK: u64 = 512;
/// For the label, the identity and an authority's marks.
const MAX_SMALL_FILE_BYTES: u64 = 4096;
const MAX_PADDING_BYTES: u64 = 1 << 20;
const MAX_FILES: usize = 4096;

pub(super) const MAIL_DATABASE: &str = "mail.db";
pub(super) const CLIENT_DATABASE: &str = "client.db";
pub(super) const DATABASES: [&str; 2] = [MAIL_DATABASE, CLIENT_DATABASE];
pub(super) const MARKS: [&str; 2] = ["last-signed", "last-revised"];
pub(super) const TOPOLOGY: &str = "topology";

/// Writes a backup.
pub struct Writer<W: Write>(GzEncoder<W>);

impl<W: Write> Writer<W> {
    /// Begins with the text of the member's `config`. Unless it `has_database`, any release reads it.
    pub fn start(out: W, config: &str, has_database: bool) -> io::Result<Self> {
        // Keys and mail do not compress.
        let mut writer = Self(GzEncoder::new(out, Compression::none()));
        writer.append(LABEL, if has_database { VERSION_2 } else { VERSION_1 }.as_bytes())?;
        writer.append(FILE_NAME, config.as_bytes())?;
        Ok(writer)
    }

    /// Adds the file with this `name` in the state directory.
    pub fn add(&mut self, name: &str, content: &[u8]) -> io::Result<()> {
        self.append(&format!("{STATE}{name}"), content)
    }

    /// Adds the database with this `name` there. `explain` is for the errors of the output.
    pub fn add_database(
        &mut self,
        name: &str,
        snapshot: &Snapshot,
        explain: &dyn Fn(io::Error) -> anyhow::Error,
    ) -> Result<()> {
        self.begin_entry(&format!("{STATE}{name}{DUMP}"), snapshot.bytes()).map_err(explain)?;
        // The encoder is slow with small pieces.
        let mut buffered = io::BufWriter::with_capacity(1 << 16, &mut self.0);
        snapshot.write(&mut buffered, explain)?;
        buffered.into_inner().map_err(|error| explain(error.into_error()))?;
        self.end_entry(snapshot.bytes()).map_err(explain)
    }

    /// Writes the end, with the checksum.
    pub fn finish(mut self) -> io::Result<()> {
        self.0.write_all(&[0; 2 * TAR_BLOCK as usize])?;
        self.0.finish()?.flush()
    }

    fn append(&mut self, path: &str, content: &[u8]) -> io::Result<()> {
        self.begin_entry(path, content.len() as u64)?;
        self.0.write_all(content)?;
        self.end_entry(content.len() as u64)
    }

    fn begin_entry(&mut self, path: &str, bytes: u64) -> io::Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_path(path)?;
        header.set_size(bytes);
        header.set_mode(0o600);
        header.set_cksum();
        self.0.write_all(header.as_bytes())
    }

    fn end_entry(&mut self, bytes: u64) -> io::Result<()> {
        self.0.write_all(&vec![0; (bytes.next_multiple_of(TAR_BLOCK) - bytes) as usize])
    }
}

/// A file of the state directory, as a backup has it.
pub struct Entry<'a> {
    /// Known to be one of ours.
    pub name: &'a str,
    /// Whether the content is the dump of a database, and not the file itself.
    pub is_dump: bool,
    /// The length of the content.
    pub bytes: u64,
    /// What the file has.
    pub content: &'a mut dyn Read,
}

/// Reads a backup, from start to end. Nothing in it is to be trusted until all has been read.
pub struct Reader<R: Read>(tar::Archive<GzDecoder<R>>);

/// What is left of a backup after its config.
pub struct Files<'a, R: Read>(tar::Entries<'a, GzDecoder<R>>);

impl<R: Read> Reader<R> {
    /// Reads no more than the first few bytes.
    pub fn new(backup: R) -> Self {
        Self(tar::Archive::new(GzDecoder::new(backup)))
    }

    /// The text of the config, and the files after it.
    pub fn start(&mut self) -> Result<(String, Files<'_, R>)> {
        // Raw, since the reader would keep the whole of a long name in memory.
        let mut files = Files(self.0.entries().context(DAMAGED)?.raw(true));
        match files.text_of(LABEL, MAX_SMALL_FILE_BYTES) {
            Ok(version) if [VERSION_1, VERSION_2].contains(&&*version) => {}
            Ok(version) if version.starts_with(LABEL) => {
                bail!("it is from a later release; upgrade loopmix")
            }
            Err(error) if !is_damage(&error) => return Err(error.into()),
            _ => bail!(
                "it is not a file that `loopmix backup` wrote; if it is encrypted, decrypt it first"
            ),
        }
        Ok((files.text_of(FILE_NAME, config::MAX_BYTES as u64).map_err(unreadable)?, files))
    }

    /// Verifies the checksum, which comes after the files.
    pub fn finish(self) -> Result<()> {
        let mut rest = self.0.into_inner().take(MAX_PADDING_BYTES);
        io::copy(&mut rest, &mut io::sink()).map_err(unreadable)?;
        ensure!(rest.limit() > 0, DAMAGED);
        Ok(())
    }
}

impl<R: Read> Files<'_, R> {
    /// Gives each to `take`.
    pub fn each(self, mut take: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let mut names = Vec::new();
        for entry in self.0 {
            let mut entry = entry.map_err(unreadable)?;
            let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
            let name = path.strip_prefix(STATE).context(DAMAGED)?;
            let dumped = name.strip_suffix(DUMP).filter(|name| DATABASES.contains(name));
            let name = dumped.unwrap_or(name);
            let bytes = entry.size();
            ensure!(max_bytes(name).is_some_and(|limit| bytes <= limit), DAMAGED);
            ensure!(names.len() < MAX_FILES && !names.iter().any(|seen| seen == name), DAMAGED);
            take(Entry { name, is_dump: dumped.is_some(), bytes, content: &mut entry })?;
            names.push(name.to_owned());
        }
        ensure!(names.iter().any(|name| name == IDENTITY_FILE), "it has no identity");
        Ok(())
    }

    fn text_of(&mut self, name: &str, limit: u64) -> io::Result<String> {
        let entry = self.0.next().ok_or(ErrorKind::UnexpectedEof)??;
        if *entry.path_bytes() != *name.as_bytes() || entry.size() > limit {
            return Err(ErrorKind::InvalidData.into());
        }
        io::read_to_string(entry)
    }
}

/// Whether the fault is in the backup's bytes, and not in a disk or a pipe.
fn is_damage(error: &io::Error) -> bool {
    error.raw_os_error().is_none()
}

/// For an error in reading a backup.
pub(super) fn unreadable(error: io::Error) -> anyhow::Error {
    if is_damage(&error) { anyhow!(DAMAGED) } else { error.into() }
}

/// `None` if the file is not one of ours.
pub(super) fn max_bytes(name: &str) -> Option<u64> {
    match name.strip_prefix(TOPOLOGY).and_then(|rest| rest.strip_prefix('/')) {
        Some(document) => DocumentId::from_file_name(document).map(|_| Topology::MAX_BYTES as u64),
        None if DATABASES.contains(&name) => Some(u64::MAX),
        None => (name == IDENTITY_FILE || MARKS.contains(&name)).then_some(MAX_SMALL_FILE_BYTES),
    }
}
