//! Backups: all that a member cannot get again, in one file.
//!
//! Epoch keys are left out. A restored one would have no replay filter, and a stolen one would open
//! recorded traffic.

pub mod archive;
mod deadline;
mod restore;
mod unnamed;

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::database::{self, Snapshot};
use loopmix_base::disk::files;
use loopmix_base::disk::key_file::{self, IDENTITY_FILE};
use loopmix_node::NodeConfig;

use self::archive::{CLIENT_DATABASE, MAIL_DATABASE, MARKS, TOPOLOGY, Writer};
use self::deadline::WithDeadline;
pub use self::restore::{Restored, restore};
use self::unnamed::Unnamed;
pub use self::unnamed::remove_leftovers;

/// Time enough to type a passphrase. The log of a database in use grows for as long as a backup waits.
const PATIENCE_WITH_READER: Duration = Duration::from_secs(600);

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
    unnamed::remove_temporary_files(folder);
    let draft = Unnamed::new(folder).map_err(files::explain("write in", folder))?;
    let explain = files::explain("write", path);
    let saved = write(config, &draft.file, &explain)?;
    draft.file.sync_all().and_then(|()| draft.name(path)).map_err(explain)?;
    Ok(saved)
}

/// The same to `out`, such as a pipe to a program that encrypts it.
pub fn stream(config: &ConfigFile, out: impl Write + Send + 'static) -> Result<Saved> {
    let explain = |error| anyhow::Error::new(error).context("cannot write the backup");
    write(config, WithDeadline::new(out, PATIENCE_WITH_READER)?, &explain)
}

/// `explain` is for the errors of `out`.
fn write(
    config: &ConfigFile,
    out: impl Write,
    explain: &dyn Fn(io::Error) -> anyhow::Error,
) -> Result<Saved> {
    let state_dir = config.state_dir()?;
    key_file::read_identity(&state_dir)?;
    remove_leftovers(&state_dir);
    let role = config.role()?;
    let is_in_postgres = role == Role::Provider && NodeConfig::users_of(config)?.is_in_postgres();
    let database = match role {
        Role::Provider if !is_in_postgres => Some(MAIL_DATABASE),
        Role::Client => Some(CLIENT_DATABASE),
        _ => None,
    };
    let snapshot = match database {
        Some(name) if database::exists(&state_dir.join(name))? => {
            Some((name, Snapshot::take(&state_dir.join(name))?))
        }
        _ => None,
    };
    let mut plain_files = vec![IDENTITY_FILE.to_owned()];
    if role == Role::Authority {
        plain_files.extend(signing_records(&state_dir));
    }

    let out = BufWriter::with_capacity(1 << 18, out);
    let mut writer = Writer::start(out, config.text(), snapshot.is_some()).map_err(explain)?;
    let mut names = Vec::new();
    for name in plain_files {
        let path = state_dir.join(&name);
        let limit = archive::max_bytes(&name).unwrap_or_default() as usize;
        let content = match files::read_at_most(&path, limit + 1) {
            // An authority removes its documents as they expire.
            Err(error) if error.kind() == io::ErrorKind::NotFound && name != IDENTITY_FILE => {
                continue;
            }
            read => read.map_err(files::explain("read", &path))?,
        };
        ensure!(content.len() <= limit, "{} is damaged; move it away", path.display());
        writer.add(&name, &content).map_err(explain)?;
        names.push(name);
    }
    if let Some((name, snapshot)) = snapshot {
        writer.add_database(name, &snapshot, explain)?;
        names.push(name.into());
    }
    writer.finish().map_err(explain)?;
    let caveat = is_in_postgres
        .then_some("the accounts and the mail are in PostgreSQL; back that up too, with pg_dump");
    Ok(Saved { files: names, caveat })
}

/// The names of the files with what an authority has signed.
fn signing_records(state_dir: &Path) -> impl Iterator<Item = String> + use<> {
    let documents = files::documents_in(&state_dir.join(TOPOLOGY));
    let documents = documents.map(|(id, _)| format!("{TOPOLOGY}/{}", id.file_name()));
    documents.chain(MARKS.map(String::from))
}
