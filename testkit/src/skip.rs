//! Skipping a test aloud.

use std::io::Write;
use std::process::Command;
use std::sync::OnceLock;

/// Says that the current test is skipped for want of a privilege or a server, or fails it when
/// `LOOPMIX_NO_SKIP` is set.
pub fn skip(need: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(std::env::var_os("LOOPMIX_NO_SKIP").is_none(), "{test} needs {need}");
    // The harness hides `eprintln!` of a passing test, but not a direct write.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: needs {need}");
}

/// Whether network namespaces can be made. If not, the test is [skipped](skip).
pub fn have_root() -> bool {
    static ALLOWED: OnceLock<bool> = OnceLock::new();
    let allowed = *ALLOWED.get_or_init(|| {
        let probe = || Command::new("unshare").args(["--net", "ip", "link"]).output();
        nix::unistd::geteuid().is_root() && probe().is_ok_and(|out| out.status.success())
    });
    if !allowed {
        skip("root and iproute2");
    }
    allowed
}

/// Whether `name` is on the path. If not, the test is [skipped](skip).
pub fn have_program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(name).exists());
    if !found {
        skip(&format!("the program {name}"));
    }
    found
}
