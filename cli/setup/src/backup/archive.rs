//! The format of a backup: a tar archive in gzip, whose checksum shows any damage.
//!
//! The entries are `loopmix-backup`, which has the format version, then `config.toml`, and then files
//! under `state/`.

use std::io::{self, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use loopmix_base::config::FILE_NAME;
use loopmix_base::disk::key_file::IDENTITY_FILE;
use loopmix_protocol::DocumentId;

const LABEL: &str = "loopmix-backup";
const VERSION_1: &str = "loopmix-backup 1\n";
const STATE: &str = "state/";
const MAX_CONFIG_BYTES: u64 = 4 << 20;

pub(super) const MAIL_DATABASE: &str = "mail.db";
pub(super) const CLIENT_DATABASE: &str = "client.db";
pub(super) const MARKS: [&str; 2] = ["last-signed", "last-revised"];
pub(super) const TOPOLOGY: &str = "topology";

/// Writes a backup.
pub struct Writer<W: Write>(tar::Builder<GzEncoder<W>>);

impl<W: Write> Writer<W> {
    /// Begins with the text of the member's `config`.
    pub fn start(out: W, config: &str) -> io::Result<Self> {
        // Keys and mail do not compress.
        let mut writer = Self(tar::Builder::new(GzEncoder::new(out, Compression::none())));
        writer.append(LABEL, VERSION_1.len() as u64, VERSION_1.as_bytes())?;
        writer.append(FILE_NAME, config.len() as u64, config.as_bytes())?;
        Ok(writer)
    }

    /// Adds the file with this `name` in the state directory.
    pub fn add(&mut self, name: &str, bytes: u64, content: impl Read) -> io::Result<()> {
        self.append(&format!("{STATE}{name}"), bytes, content)
    }

    fn append(&mut self, path: &str, bytes: u64, content: impl Read) -> io::Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes);
        header.set_mode(0o600);
        self.0.append_data(&mut header, path, content.take(bytes))
    }

    /// Writes the end, with the checksum.
    pub fn finish(self) -> io::Result<()> {
        self.0.into_inner()?.finish()?.flush()
    }
}

/// Reads a backup, and returns the text of its config. `take` gets each file of the state directory,
/// with a name that is known to be one of ours. None is to be trusted unless this succeeds.
pub fn read(
    backup: impl Read,
    mut take: impl FnMut(&str, &mut dyn Read) -> Result<()>,
) -> Result<String> {
    const DAMAGED: &str = "it is damaged or cut short";
    let mut archive = tar::Archive::new(GzDecoder::new(backup));
    // Raw, since the reader would keep the whole of a long name in memory.
    let mut entries = archive.entries().context(DAMAGED)?.raw(true);
    let mut text_of = |name: &str| {
        let entry = entries.next()?.ok().filter(|entry| *entry.path_bytes() == *name.as_bytes())?;
        io::read_to_string(entry.take(MAX_CONFIG_BYTES)).ok()
    };
    match text_of(LABEL) {
        Some(version) if version == VERSION_1 => {}
        Some(_) => bail!("it is from a later release; upgrade loopmix"),
        None => bail!("it is not a file that `loopmix backup` wrote"),
    }
    let config = text_of(FILE_NAME).context(DAMAGED)?;
    let mut names = Vec::new();
    for entry in entries {
        let mut entry = entry.context(DAMAGED)?;
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let name = path.strip_prefix(STATE).filter(|name| is_ours(name) && !names.contains(&path));
        take(name.context(DAMAGED)?, &mut entry)?;
        names.push(path);
    }
    // The checksum comes last.
    io::copy(&mut archive.into_inner(), &mut io::sink()).context(DAMAGED)?;
    ensure!(names.contains(&format!("{STATE}{IDENTITY_FILE}")), "it has no identity");
    Ok(config)
}

fn is_ours(name: &str) -> bool {
    let document = name.strip_prefix(TOPOLOGY).and_then(|rest| rest.strip_prefix('/'));
    [IDENTITY_FILE, MAIL_DATABASE, CLIENT_DATABASE].contains(&name)
        || MARKS.contains(&name)
        || document.and_then(DocumentId::from_file_name).is_some()
}
