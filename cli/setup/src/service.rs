//! The paths and Unix user of the systemd service. They must match `packaging/loopmix.service`.

use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loopmix_base::config::{FILE_NAME, Role};
use loopmix_base::disk::files;
use loopmix_os::privileges::UnixUser;

/// The folder of the service's config.
pub const FOLDER: &str = "/etc/loopmix";
pub(crate) const STATE_DIR: &str = "/var/lib/loopmix";
const RUNTIME_DIR: &str = "/run/loopmix";
const USER: &str = "loopmix";

/// The path of the service's config, unless this host is known to have none.
pub fn config() -> Option<PathBuf> {
    Some(Path::new(FOLDER).join(FILE_NAME)).filter(|path| !matches!(path.try_exists(), Ok(false)))
}

/// The config lines that select the service's user and folders.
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

/// Lets the service read its config but not change it. Other users can do neither, since it may
/// hold a database password.
pub(crate) fn share(config: &Path, unix_user: UnixUser) -> Result<()> {
    chown(config, None, Some(unix_user.ids().1))
        .and_then(|()| std::fs::set_permissions(config, PermissionsExt::from_mode(0o640)))
        .map_err(files::explain("share", config))
}
