//! Where the systemd service has its files. `packaging/loopmix.service` names the same places.

use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loopmix_config::Role;
use loopmix_disk::files;
use loopmix_privileges::UnixUser;

use crate::draft::CONFIG_FILE;

/// The folder of its config.
pub const FOLDER: &str = "/etc/loopmix";
pub(crate) const STATE_DIR: &str = "/var/lib/loopmix";
const RUNTIME_DIR: &str = "/run/loopmix";
const USER: &str = "loopmix";

/// The path of its config, unless this host is known to have none.
pub fn config() -> Option<PathBuf> {
    Some(Path::new(FOLDER).join(CONFIG_FILE)).filter(|path| !matches!(path.try_exists(), Ok(false)))
}

/// The lines that put a config's files in the service's places.
pub(crate) fn settings(role: Role) -> String {
    let runtime = (role != Role::Authority).then(|| format!("runtime_dir = \"{RUNTIME_DIR}\"\n"));
    format!("user = \"{USER}\"\nstate_dir = \"{STATE_DIR}\"\n{}", runtime.unwrap_or_default())
}

/// Makes the state directory, and returns the user who owns it.
pub(crate) fn prepare() -> Result<UnixUser> {
    ensure!(nix::unistd::geteuid().is_root(), "--service writes to {FOLDER}; run it as root");
    let unix_user =
        UnixUser::named(USER).context("the package, which adds this user, is not installed")?;
    let folder = Path::new(STATE_DIR);
    let (uid, gid) = unix_user.ids();
    let make = || {
        std::fs::create_dir_all(folder)?;
        std::fs::set_permissions(folder, PermissionsExt::from_mode(0o700))?;
        chown(folder, Some(uid), Some(gid))
    };
    make().map_err(files::explain("make the folder", folder))?;
    Ok(unix_user)
}

/// Lets the service read its config, which may come to hold a password, and not change it.
pub(crate) fn share(config: &Path, unix_user: UnixUser) -> Result<()> {
    chown(config, None, Some(unix_user.ids().1))
        .and_then(|()| std::fs::set_permissions(config, PermissionsExt::from_mode(0o640)))
        .map_err(files::explain("share", config))
}
