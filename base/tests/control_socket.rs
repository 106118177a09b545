//! The limits of the control socket.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::os::unix::fs::MetadataExt;

use loopmix_base::sockets::control_socket::{self, Common, NotRunning};

#[test]
fn the_control_socket_is_private_and_works_at_any_depth() {
    let dir = tempfile::tempdir().unwrap();
    let state = dir.path().join("a very long folder name ".repeat(8));
    std::fs::create_dir(&state).unwrap();
    let status = || control_socket::ask::<u32>(&state, &Common::Status);
    assert!(status().unwrap_err().is::<NotRunning>());

    let server = control_socket::Server::start(&state, |_: Common| Ok(7.into())).unwrap();
    assert_eq!(status().unwrap(), 7);
    assert_eq!(state.join("control.sock").metadata().unwrap().mode() & 0o777, 0o600);
    let refusal = |request: String| control_socket::ask::<u32>(&state, &request).unwrap_err();
    assert!(refusal("dance".into()).to_string().contains("does not take this request"));
    assert!(refusal("x".repeat(2 << 20)).to_string().contains("longer than"));

    drop(server);
    assert!(status().unwrap_err().is::<NotRunning>());
}
