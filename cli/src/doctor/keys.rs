//! Checks the owner and permissions of a process's keys and databases.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use loopmix_base::config::ConfigFile;
use loopmix_base::disk::key_file::IDENTITY_FILE;
use loopmix_os::privileges::UnixUser;

use super::finding::{Check, Finding, quoted};
use super::host::entries;

pub(super) fn check(config: &ConfigFile) -> Result<Finding> {
    let check = Check("keys");
    let state_dir = config.state_dir()?;
    let user = config.user()?;
    let identity = state_dir.join(IDENTITY_FILE);
    let folder = quoted(state_dir.display());
    match identity.metadata().map_err(|error| error.kind()) {
        Ok(_) => {}
        Err(ErrorKind::PermissionDenied) => {
            let fix = format!("loopmix doctor --config {}", quoted(config.path().display()));
            return Ok(check.fail(format!("this user cannot read the folder {folder}"), fix));
        }
        Err(_) => {
            let path = quoted(config.path().display());
            let fix = format!("loopmix restore --config {path} BACKUP  # or `loopmix init`");
            return Ok(check.fail(format!("{} is missing", identity.display()), fix));
        }
    }
    let owner = match user.as_deref().map(|name| (name, UnixUser::named(name))) {
        None => nix::unistd::geteuid().as_raw(),
        Some((_, Ok(account))) => account.ids().0,
        Some((name, Err(cause))) => {
            let fix = format!("useradd --system {}", quoted(name));
            return Ok(check.fail(format!("{cause:#}"), fix));
        }
    };

    let secrets = [state_dir.clone(), state_dir.join("keys")].into_iter().flat_map(entries);
    let secrets: Vec<_> =
        secrets.map(|entry| entry.path()).filter(|path| is_secret(path)).collect();
    let status = |path: &Path| path.metadata().map_or((owner, 0), |file| (file.uid(), file.mode()));
    let close = format!("chmod -R go= {folder}");
    let mut paths = [&state_dir].into_iter().chain(&secrets);
    Ok(if let Some(path) = paths.find(|path| status(path).0 != owner) {
        let owner = user.map_or(owner.to_string(), quoted);
        let summary = format!("{} does not belong to the user {owner}", path.display());
        check.fail(summary, format!("chown -R {owner} {folder}"))
    } else if status(&state_dir).1 & 0o022 != 0 {
        check.fail(format!("other users can write to {folder}"), close)
    } else if let Some(path) = secrets.iter().find(|path| status(path).1 & 0o077 != 0) {
        check.warn(format!("other users may read {}", path.display()), close)
    } else {
        check.ok(format!("only their owner can read the keys in {folder}"))
    })
}

fn is_secret(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "key" || extension == "db")
}
