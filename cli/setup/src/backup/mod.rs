//! Backups: all that a member cannot get again, in one file.
//!
//! Epoch keys are left out. A restored one would have no replay filter, and a stolen one would open
//! recorded traffic.

pub mod archive;
mod restore;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::disk::{files, key_file};
use loopmix_node::NodeConfig;
use tempfile::NamedTempFile;

use self::archive::{CLIENT_DATABASE, MAIL_DATABASE, MARKS, TOPOLOGY, Writer};
pub use self::restore::{Restored, restore};

/// What [`save`] or [`stream`] has done.
#[derive(Debug)]
pub struct Saved {
    /// The files of the state directory that are in the backup.
    pub files: Vec<String>,
    /// What else the operator must back up.
    pub caveat: Option<&'static str>,
}

/// Writes a backup of the member with this config to `path`, which must be new. It may be running.
pub fn save(config: &ConfigFile, path: &Path) -> Result<Saved> {
    ensure!(!path.exists(), "{} exists; choose another name, or remove it first", path.display());
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let folder = folder.unwrap_or(Path::new("."));
    let draft = scratch_file(folder)?;
    let saved = write(config, draft.as_file(), folder, &files::explain("write", path))?;
    draft.as_file().sync_all().map_err(files::explain("write", path))?;
    draft.persist_noclobber(path).with_context(|| format!("cannot write {}", path.display()))?;
    File::open(folder)
        .and_then(|folder| folder.sync_all())
        .map_err(files::explain("write in", folder))?;
    Ok(saved)
}

/// The same to `out`, such as a pipe to a program that encrypts it.
pub fn stream(config: &ConfigFile, out: impl Write) -> Result<Saved> {
    let explain = |error| anyhow::Error::new(error).context("cannot write the backup");
    write(config, out, &config.state_dir()?, &explain)
}

/// Its name says what it is, if the process is killed before it can remove it.
fn scratch_file(folder: &Path) -> Result<NamedTempFile> {
    NamedTempFile::with_prefix_in("unfinished-backup-", folder)
        .map_err(|error| files::explain("write in", folder)(error.kind().into()))
}

/// A database is first copied into `scratch_folder`. `explain` is for the errors of `out`.
fn write(
    config: &ConfigFile,
    out: impl Write,
    scratch_folder: &Path,
    explain: &dyn Fn(io::Error) -> anyhow::Error,
) -> Result<Saved> {
    let state_dir = config.state_dir()?;
    key_file::read_identity(&state_dir)?;
    let mut sources =
        vec![(key_file::IDENTITY_FILE.to_owned(), state_dir.join(key_file::IDENTITY_FILE))];
    let role = config.role()?;
    let is_in_postgres = role == Role::Provider && NodeConfig::users_of(config)?.is_in_postgres();
    let database = match role {
        Role::Provider if !is_in_postgres => Some(MAIL_DATABASE),
        Role::Client => Some(CLIENT_DATABASE),
        _ => None,
    };
    let copy = scratch_file(scratch_folder)?;
    if let Some(name) = database
        && loopmix_base::database::exists(&state_dir.join(name))?
    {
        loopmix_base::database::snapshot(&state_dir.join(name), copy.path())?;
        sources.push((name.into(), copy.path().into()));
    }
    if role == Role::Authority {
        sources.extend(signing_records(&state_dir));
    }

    let mut writer = Writer::start(BufWriter::new(out), config.text()).map_err(explain)?;
    let mut names = Vec::new();
    for (name, source) in sources {
        // An authority removes its documents as they expire.
        let file = match File::open(&source) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && role == Role::Authority => {
                continue;
            }
            opened => opened.map_err(files::explain("read", &source))?,
        };
        writer.add(&name, file.metadata()?.len(), file).map_err(explain)?;
        names.push(name);
    }
    writer.finish().map_err(explain)?;
    let caveat = is_in_postgres
        .then_some("the accounts and the mail are in PostgreSQL; back that up too, with pg_dump");
    Ok(Saved { files: names, caveat })
}

/// What an authority has signed.
fn signing_records(state_dir: &Path) -> Vec<(String, PathBuf)> {
    let documents = files::documents_in(&state_dir.join(TOPOLOGY));
    let documents = documents.map(|(id, _)| format!("{TOPOLOGY}/{}", id.file_name()));
    let names = documents.chain(MARKS.map(String::from));
    names.map(|name| (name.clone(), state_dir.join(name))).collect()
}
