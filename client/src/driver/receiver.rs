//! The receiving thread, which also gives the core its time-outs, and so waits for the disk.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::Ordering;

use loopmix_protocol::link::datagram_bytes;

use super::{Driver, MAX_WAIT, socket};
use crate::link::BURST;
use crate::sans_io::EchoRequest;

/// The most echoes that are read at a time, so that a flood of them cannot hold the thread.
const MOST_ECHOES: usize = 10;

/// Runs until the client stops.
pub(crate) fn run(driver: &Driver) {
    let Driver { core, network_clock, .. } = driver;
    let mut buffer = vec![0; datagram_bytes(core.network().geometry) + 1];
    let mut echo_socket = None;
    while !driver.stopping.load(Ordering::Acquire) {
        listen(driver, &mut buffer);
        if core.handle_timeout(driver.now()) {
            driver.new_mail.notify();
        }
        network_clock.step(core.clock_offset_ms() - network_clock.offset_ms());
        if !core.is_probing() {
            echo_socket = None;
        } else if let Err(error) = exchange_echoes(driver, &mut echo_socket, &mut buffer) {
            core.handle_echo(Err(error), driver.now());
        }
    }
}

fn listen(driver: &Driver, buffer: &mut [u8]) {
    let Driver { core, socket, stopwatch, .. } = driver;
    let start = stopwatch.now();
    loop {
        // Even after a slow disk has made the time-out overdue, the socket gets its turn.
        let end = core.next_timeout().clamp(start.plus(BURST), start.plus(MAX_WAIT));
        let wait = end.since(stopwatch.now());
        if wait.is_zero() {
            return;
        }
        match socket.set_read_timeout(Some(wait)).and_then(|()| socket.recv(buffer)) {
            Ok(length) => core.handle_datagram(&mut buffer[..length], driver.now()),
            Err(_) => return,
        }
    }
}

/// It never waits.
fn exchange_echoes(
    driver: &Driver,
    socket: &mut Option<UdpSocket>,
    buffer: &mut [u8],
) -> io::Result<()> {
    while let Some(EchoRequest { to, bytes }) = driver.core.poll_echo_request() {
        let socket = match socket {
            Some(socket) => socket,
            None => socket.insert(connect(driver.listen, to)?),
        };
        socket.send(&bytes)?;
    }
    let Some(socket) = socket else { return Ok(()) };
    for _ in 0..MOST_ECHOES {
        let length = match socket.recv(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            received => received?,
        };
        driver.core.handle_echo(Ok(&buffer[..length]), driver.now());
    }
    Ok(())
}

fn connect(listen: Option<SocketAddr>, to: SocketAddr) -> io::Result<UdpSocket> {
    let source = listen.map(|address| SocketAddr::new(address.ip(), 0));
    let socket = socket::open(source).map_err(io::Error::other)?;
    socket.set_nonblocking(true)?;
    socket.connect(to)?;
    Ok(socket)
}
