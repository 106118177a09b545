//! Skipping a test, with a line that says why.

use std::io::Write;

/// Says that the current test is skipped for want of a privilege, a program or a server. When
/// `LOOPMIX_NO_SKIP` is set, the test fails instead.
pub fn skip(need: &str) {
    assert!(std::env::var_os("LOOPMIX_NO_SKIP").is_none(), "this test needs {need}");
    skip_unsupported(need);
}

/// Says that the current test is skipped for want of a CPU or kernel feature. No package brings
/// those, so `LOOPMIX_NO_SKIP` has no effect.
pub fn skip_unsupported(need: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    // The harness hides `eprintln!` of a passing test, but not a direct write. A single write
    // keeps other tests' output out of the line.
    let _ = std::io::stderr().write_all(format!("SKIPPED {test}: needs {need}\n").as_bytes());
}
