//! The limits of the HTTP server.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use loopmix_base::http::{Response, Server, StatusCode};
use loopmix_testkit::{PortBlock, eventually};

fn echo(ports: &PortBlock) -> (Server, SocketAddr) {
    let handler =
        |request: loopmix_base::http::Request| Response::text(StatusCode::OK, request.body);
    (
        Server::start(loopmix_base::http::listen(ports.address(0)).unwrap(), handler).unwrap(),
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
fn one_hosts_connections_do_not_evict_anothers() {
    let ports = PortBlock::reserve();
    let (_server, address) = echo(&ports);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 2], 0).into()).unwrap();
    let mut slow = runtime.block_on(socket.connect(address)).unwrap().into_std().unwrap();
    slow.set_nonblocking(false).unwrap();

    let idle: Vec<_> = (0..600).map(|_| TcpStream::connect(address).unwrap()).collect();
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0);
    slow.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(slow).unwrap().contains("200 OK"));
}
