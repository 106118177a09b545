//! Putting a backup in place, without ever deleting what is there.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::{FileExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::database;
use loopmix_base::disk::key_file::{self, IDENTITY_FILE};
use loopmix_base::disk::{DirLock, files};
use loopmix_os::privileges::{self, UnixUser};
use loopmix_protocol::Identity;

use super::archive::{self, DATABASES, Entry, Reader};
use super::unnamed::{self, REPLACED, Unnamed};
use crate::service;

const SQLITE_MAGIC: &[u8; 16] = b"SQLite format 3\0";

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

/// The files of a backup, each with the name that it is to have.
type Unpacked = Vec<(String, Unnamed)>;

/// Restores the `backup` as the member whose config is, or is to be, at `config_path`. Only with
/// `replace` does it move a database or another identity out of the way.
///
/// It reads the backup once, into files that get their names only when all of it has proved sound.
pub fn restore(backup: impl Read, config_path: &Path, replace: bool) -> Result<Restored> {
    // Each of an authority's documents stays open until then.
    privileges::allow_open_files()?;
    let mut reader = Reader::new(backup);
    let (text, files) = reader.start()?;
    let saved = ConfigFile::draft(config_path, &text);
    let role = saved.role().ok().context("the config in it is damaged")?;
    let wrote_config = !config_path.exists();
    let config = if wrote_config { saved } else { ConfigFile::read(config_path)? };
    ensure!(
        config.role()? == role,
        "{} is the config of a {}, and the backup is of a {role}",
        config_path.display(),
        config.role()?
    );
    let folder = config.resolve("");
    let state_dir = config.state_dir()?;
    let unix_user = config.user()?.as_deref().map(UnixUser::named).transpose()?;

    let _new_folders = NewFolders::for_paths([&state_dir, &folder]);
    fs::create_dir_all(&folder).map_err(files::explain("make the folder", &folder))?;
    if let Some((uid, gid)) = unix_user.filter(|_| !state_dir.exists()).map(UnixUser::ids) {
        files::private_dir(&state_dir)?;
        chown(&state_dir, Some(uid), Some(gid)).map_err(files::explain("hand over", &state_dir))?;
    }
    let mut unpacked = Unpacked::new();
    let _lock = UnixUser::borrow(unix_user, || {
        let lock = DirLock::acquire(&state_dir)?;
        unnamed::remove_leftovers(&state_dir);
        files.each(|entry| {
            unpacked.push((entry.name.into(), unpack(entry, &state_dir)?));
            Ok(())
        })?;
        Ok(lock)
    })?;
    reader.finish()?;
    let set_aside = UnixUser::borrow(unix_user, || place(unpacked, &state_dir, replace))?;
    if wrote_config {
        files::create(config_path, text.as_bytes())?;
        unix_user.map(|user| service::share(config_path, user)).transpose()?;
    }
    Ok(Restored { role, wrote_config, set_aside })
}

/// Folders that are about to be made. Those that are still empty go when this is dropped.
struct NewFolders(Vec<PathBuf>);

impl NewFolders {
    fn for_paths(paths: [&Path; 2]) -> Self {
        let missing = paths.into_iter().flat_map(Path::ancestors).filter(|path| !path.exists());
        Self(missing.map(Into::into).collect())
    }
}

impl Drop for NewFolders {
    fn drop(&mut self) {
        self.0.iter().for_each(|folder| _ = fs::remove_dir(folder));
    }
}

fn unpack(Entry { name, is_dump, bytes, content }: Entry<'_>, folder: &Path) -> Result<Unnamed> {
    // A file system that does not know its size says that it has no blocks.
    let disk = nix::sys::statvfs::statvfs(folder).ok().filter(|disk| disk.blocks() > 0);
    // A dump can be much larger than its database.
    if let Some(disk) = disk.filter(|_| !is_dump) {
        let free = disk.blocks_free().saturating_mul(disk.fragment_size());
        ensure!(
            bytes <= free,
            "its {name} has {bytes} bytes, and {} has room for {free}; free some space there",
            folder.display()
        );
    }
    let target = Unnamed::new(folder).map_err(files::explain("write in", folder))?;
    let mut content = BufReader::with_capacity(1 << 16, Source { content, failure: None });
    let written = match name {
        _ if is_dump => load(&mut content, folder, &target.file),
        _ if DATABASES.contains(&name) => copy_database(&mut content, &target.file),
        _ => io::copy(&mut content, &mut &target.file).map(drop),
    };
    match (written.and_then(|()| target.file.sync_all()), content.into_inner().failure) {
        (_, Some(error)) => Err(archive::unreadable(error)),
        (Err(error), _)
            if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            Err(archive::unreadable(error))
        }
        (Err(error), _) => Err(files::explain("write", &folder.join(name))(error)),
        (Ok(()), None) => Ok(target),
    }
}

/// Keeps an error of the backup apart from those of the file that it is copied to.
struct Source<'a> {
    content: &'a mut dyn Read,
    failure: Option<io::Error>,
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.content.read(buffer).or_else(|error| {
            self.failure = Some(error);
            Ok(0)
        })
    }
}

fn copy_database(content: &mut impl Read, mut target: &File) -> io::Result<()> {
    let mut magic = [0; SQLITE_MAGIC.len()];
    content.read_exact(&mut magic)?;
    if magic != *SQLITE_MAGIC {
        return Err(ErrorKind::InvalidData.into());
    }
    io::copy(&mut magic.chain(content), &mut target).map(drop)
}

/// SQLite opens a file only by its name, and one that has lost its name cannot get another. So the
/// database is built in one file, and moved to the `target` from the end, which takes little more room.
fn load(dump: &mut impl Read, folder: &Path, target: &File) -> io::Result<()> {
    const STEP: u64 = 1 << 20;
    let (built, name) = unnamed::temporary_file(folder)?.into_parts();
    let path = name.to_path_buf();
    database::load(dump, &path, || name.close())?;
    let mut end = built.metadata()?.len();
    while end > 0 {
        let start = (end - 1) / STEP * STEP;
        let mut piece = vec![0; (end - start) as usize];
        built.read_exact_at(&mut piece, start)?;
        built.set_len(start)?;
        target.write_all_at(&piece, start)?;
        end = start;
    }
    Ok(())
}

/// Gives the files their names in `state_dir`. Any other file that is there already is newer, and stays.
fn place(unpacked: Unpacked, state_dir: &Path, replace: bool) -> Result<Option<PathBuf>> {
    let in_the_way = in_the_way(&unpacked, state_dir)?;
    // A database's log outlasts it, and is of no use alone.
    let is_log = |name: &String| name.ends_with(".db-wal") || name.ends_with(".db-shm");
    ensure!(
        replace || in_the_way.iter().all(is_log),
        "{} already has {}; with --replace, that is moved aside",
        state_dir.display(),
        in_the_way.join(", ")
    );
    let mut aside = (1..).map(|number| state_dir.join(format!("{REPLACED}{number}")));
    let aside = aside.find(|folder| !folder.exists()).filter(|_| !in_the_way.is_empty());
    if let Some(aside) = &aside {
        files::private_dir(aside)?;
        for name in in_the_way {
            let (from, to) = (state_dir.join(&name), aside.join(&name));
            fs::rename(&from, &to).map_err(files::explain("move", &from))?;
            files::sync_parent(&to).map_err(files::explain("write", &to))?;
        }
    }
    // The identity is first in a backup. It goes last, so that half a restore cannot start.
    for (name, file) in unpacked.into_iter().rev() {
        let path = state_dir.join(name);
        if !path.exists() {
            path.parent().map(files::private_dir).transpose()?;
            file.name(&path).map_err(files::explain("write", &path))?;
        }
    }
    Ok(aside)
}

/// The entries of `state_dir` that cannot stay beside the `unpacked` files.
fn in_the_way(unpacked: &Unpacked, state_dir: &Path) -> Result<Vec<String>> {
    let find = |wanted| unpacked.iter().find(|(name, _)| name == wanted).map(|(_, file)| file);
    let seed = find(IDENTITY_FILE).and_then(|file| key_file::read(&file.path(), "identity").ok());
    let [seed] = seed.as_deref().context("the identity in it is damaged")?;
    let restored = Identity::from_seed(seed).id();
    let present = key_file::read_identity(state_dir).ok().map(|identity| identity.id());
    let databases = Vec::from_iter(DATABASES.into_iter().filter(|name| find(name).is_some()));
    let is_in_the_way = |entry: &String| match present {
        Some(other) if other != restored => {
            !unnamed::is_temporary(entry) && !entry.starts_with(REPLACED)
        }
        None if entry == IDENTITY_FILE => true,
        _ => databases.iter().any(|name| entry == name || entry.starts_with(&format!("{name}-"))),
    };
    let entries = fs::read_dir(state_dir).map_err(files::explain("read", state_dir))?.flatten();
    let entries = entries.filter_map(|entry| entry.file_name().into_string().ok());
    let mut entries = Vec::from_iter(entries.filter(is_in_the_way));
    entries.sort();
    Ok(entries)
}
