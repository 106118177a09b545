//! The limits of the HTTP server and the control socket.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;

use loopmix_daemon::control_socket::{self, Common, NotRunning};
use loopmix_daemon::http::{Response, Server, StatusCode};
use loopmix_testkit::{PortBlock, eventually};

fn echo(ports: &PortBlock) -> (Server, SocketAddr) {
    let handler =
        |request: loopmix_daemon::http::Request| Response::text(StatusCode::OK, request.body);
    (
        Server::start(loopmix_daemon::http::listen(ports.address(0)).unwrap(), handler).unwrap(),
        ports.address(0),
    )
}

fn exchange(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut answer = String::new();
    // A refusal can close the connection while the request is still being written.
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_string(&mut answer);
    answer
}

#[test]
fn an_oversized_request_is_refused_without_being_read() {
    let ports = PortBlock::reserve();
    let (_server, address) = echo(&ports);
    let post = |length| {
        exchange(address, &format!("POST / HTTP/1.1\r\ncontent-length: {length}\r\n\r\nhi"))
    };
    assert!(post(2).ends_with("\r\n\r\nhi"));
    assert!(post(1 << 30).starts_with("HTTP/1.1 413"));
    let long_head = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(20_000));
    assert!(!exchange(address, &long_head).contains("200 OK"));
}

#[test]
fn idle_connections_lock_nobody_out() {
    let ports = PortBlock::reserve();
    let (_server, address) = echo(&ports);
    let idle: Vec<_> = (0..600).map(|_| TcpStream::connect(address).unwrap()).collect();
    // Being told to slow down is an answer too, so the first request must not hang.
    assert!(exchange(address, "GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1"));
    eventually("service", || exchange(address, "GET / HTTP/1.1\r\n\r\n").contains("200 OK"));
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0);
}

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
