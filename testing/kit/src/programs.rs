//! The outside programs that tests run.

use std::ffi::OsStr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::skip;

/// On each line, a Debian package and its programs.
const PACKAGES: &str = include_str!("../programs.txt");

/// The programs that one test has declared.
///
/// Its commands get a `PATH` that holds only these. So a script that calls an undeclared program
/// fails on every machine, and not only on one that lacks the program.
#[derive(Debug)]
pub struct Programs(TempDir);

impl Programs {
    /// Finds the space-separated `names`, or [skips](skip) the test if one is missing.
    #[track_caller]
    pub fn find(names: &str) -> Option<Self> {
        let programs = Self(tempfile::tempdir().expect("a scratch folder"));
        for name in names.split_whitespace() {
            programs.add(name, locate_or_skip(name)?);
        }
        Some(programs)
    }

    /// Puts a program of the project's own on the `PATH`, as `name`.
    pub fn add(&self, name: &str, path: impl AsRef<Path>) {
        let path = std::path::absolute(path).expect("a path that is not empty");
        symlink(path, self.0.path().join(name)).expect("each program is named once");
    }

    /// A command for a declared program, or for the file at an absolute path.
    #[track_caller]
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let path = self.0.path().join(program.as_ref());
        assert!(path.exists(), "{:?} was not declared", program.as_ref());
        let mut command = Command::new(path);
        command.env("PATH", self.0.path());
        command
    }

    /// A command that runs `script` with `sh -e` in a new mount namespace. It needs `unshare`, `sh`
    /// and root.
    #[track_caller]
    pub fn shell_with_private_mounts(&self, script: &str) -> Command {
        let mut command = self.command("unshare");
        command.args(["--mount", "sh", "-ec", script]);
        command
    }
}

/// Whether `name` is on the `PATH`. If not, the test is [skipped](skip).
#[track_caller]
pub fn have_program(name: &str) -> bool {
    locate_or_skip(name).is_some()
}

#[track_caller]
pub(crate) fn locate_or_skip(name: &str) -> Option<PathBuf> {
    let package = package_of(name);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(is_executable);
    if found.is_none() {
        skip(&format!("the program {name}, from Debian's {package} package"));
    }
    found
}

fn is_executable(path: &impl AsRef<Path>) -> bool {
    let metadata = path.as_ref().metadata();
    metadata.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

#[track_caller]
fn package_of(name: &str) -> &'static str {
    let lines = PACKAGES.lines().filter(|line| !line.starts_with('#'));
    let mut packages = lines.filter_map(|line| line.split_once(' '));
    match packages.find(|(_, programs)| programs.split(' ').any(|program| program == name)) {
        Some((package, _)) => package,
        None => panic!("add {name} to testing/kit/programs.txt, so that .ci/run installs it"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_can_run_only_the_declared_programs() {
        let Some(programs) = Programs::find("sh cat") else { return };
        let status = |script| programs.command("sh").args(["-c", script]).output().unwrap().status;
        assert_eq!(status("cat /dev/null").code(), Some(0));
        assert_eq!(status("ls").code(), Some(127));
    }

    #[test]
    #[should_panic = "programs.txt"]
    fn a_program_without_a_package_is_refused() {
        Programs::find("unlisted");
    }
}
