//! Putting a backup in place, without ever deleting what is there.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::disk::key_file::{self, IDENTITY_FILE};
use loopmix_base::disk::{DirLock, files};
use loopmix_os::privileges::UnixUser;

use super::archive::{self, CLIENT_DATABASE, MAIL_DATABASE, TOPOLOGY};
use crate::service;

const STAGING: &str = "restoring";

/// What [`restore`] has done.
#[derive(Debug)]
pub struct Restored {
    /// The member's role.
    pub role: Role,
    /// Whether it has written the config. One that was there is kept.
    pub wrote_config: bool,
    /// Where it has moved the files that were in the way.
    pub set_aside: Option<PathBuf>,
}

/// Restores the `backup` as the member whose config is, or is to be, at `config_path`. Only with
/// `replace` does it move a database or another identity out of the way.
pub fn restore(backup: &Path, config_path: &Path, replace: bool) -> Result<Restored> {
    let unusable = || format!("cannot restore {}", backup.display());
    let mut file = open_for_two_readings(backup).map_err(files::explain("read", backup))?;
    // The first reading only checks it, so that a bad one changes nothing.
    let text = archive::read(BufReader::new(&file), |_, _| Ok(())).with_context(unusable)?;
    file.rewind().map_err(files::explain("read", backup))?;

    let saved = ConfigFile::draft(config_path, &text);
    let role = saved.role()?;
    let wrote_config = !config_path.exists();
    let config = if wrote_config { saved } else { ConfigFile::read(config_path)? };
    ensure!(
        config.role()? == role,
        "{} is the config of a {}, and the backup is of a {role}",
        config_path.display(),
        config.role()?
    );
    let folder = config.resolve("");
    fs::create_dir_all(&folder).map_err(files::explain("make the folder", &folder))?;
    let state_dir = config.state_dir()?;
    let unix_user = config.user()?.as_deref().map(UnixUser::named).transpose()?;
    if let Some((uid, gid)) = unix_user.filter(|_| !state_dir.exists()).map(UnixUser::ids) {
        files::private_dir(&state_dir)?;
        chown(&state_dir, Some(uid), Some(gid)).map_err(files::explain("hand over", &state_dir))?;
    }
    let set_aside = UnixUser::borrow(unix_user, || {
        let _lock = DirLock::acquire(&state_dir)?;
        let staging = state_dir.join(STAGING);
        let placed = unpack(&file, &staging).and_then(|names| place(&names, &state_dir, replace));
        let _ = fs::remove_dir_all(&staging);
        placed
    })
    .with_context(unusable)?;
    if wrote_config {
        files::create(config_path, text.as_bytes())?;
        unix_user.map(|user| service::share(config_path, user)).transpose()?;
    }
    Ok(Restored { role, wrote_config, set_aside })
}

/// A pipe can be read only once, so it is copied to a file that has no name.
fn open_for_two_readings(backup: &Path) -> io::Result<File> {
    let mut file = File::open(backup)?;
    if !file.metadata()?.file_type().is_fifo() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    copy.rewind().map(|()| copy)
}

/// Returns the names of the files.
fn unpack(backup: &File, staging: &Path) -> Result<Vec<String>> {
    let _ = fs::remove_dir_all(staging);
    files::private_dir(&staging.join(TOPOLOGY))?;
    let mut names = Vec::new();
    archive::read(BufReader::new(backup), |name, content: &mut dyn Read| {
        let path = staging.join(name);
        names.push(name.to_owned());
        let mut write = || {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
            io::copy(content, &mut file).and_then(|_| file.sync_all())
        };
        write().map_err(files::explain("write", &path))
    })?;
    Ok(names)
}

/// Moves the staged files into `state_dir`. Any other file that is there already is newer, and stays.
fn place(names: &[String], state_dir: &Path, replace: bool) -> Result<Option<PathBuf>> {
    let staging = state_dir.join(STAGING);
    let in_the_way = in_the_way(names, state_dir)?;
    ensure!(
        replace || in_the_way.is_empty(),
        "{} already has {}; with --replace, that is moved aside",
        state_dir.display(),
        in_the_way.join(", ")
    );
    let mut aside = (1..).map(|number| state_dir.join(format!("replaced-{number}")));
    let aside = aside.find(|folder| !folder.exists()).filter(|_| !in_the_way.is_empty());
    let rename = |from: PathBuf, to: PathBuf| {
        to.parent().map(files::private_dir).transpose()?;
        fs::rename(&from, &to).map_err(files::explain("move", &from))?;
        files::sync_parent(&to).map_err(files::explain("write", &to))
    };
    if let Some(aside) = &aside {
        in_the_way.iter().try_for_each(|name| rename(state_dir.join(name), aside.join(name)))?;
    }
    // The identity is first in a backup. It goes last, so that half a restore cannot start.
    let mut absent = names.iter().rev().filter(|name| !state_dir.join(name).exists());
    absent.try_for_each(|name| rename(staging.join(name), state_dir.join(name)))?;
    Ok(aside)
}

/// The entries of `state_dir` that cannot stay beside the files with these `names`.
fn in_the_way(names: &[String], state_dir: &Path) -> Result<Vec<String>> {
    let restored = key_file::read_identity(&state_dir.join(STAGING))?.id();
    let present = key_file::read_identity(state_dir).ok().map(|identity| identity.id());
    let databases = [MAIL_DATABASE, CLIENT_DATABASE].map(String::from);
    let databases = Vec::from_iter(databases.iter().filter(|name| names.contains(name)));
    let is_in_the_way = |entry: &String| match present {
        Some(other) if other != restored => entry != STAGING && !entry.starts_with("replaced-"),
        None if entry == IDENTITY_FILE => true,
        _ => databases.iter().any(|name| entry == *name || entry.starts_with(&format!("{name}-"))),
    };
    let entries = fs::read_dir(state_dir).map_err(files::explain("read", state_dir))?.flatten();
    let entries = entries.filter_map(|entry| entry.file_name().into_string().ok());
    let mut entries = Vec::from_iter(entries.filter(is_in_the_way));
    entries.sort();
    Ok(entries)
}
