//! UDP sockets, with the options that the standard library lacks.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{Domain, SockFilter, SockRef, Socket, Type};

use crate::errno::check;

/// A few thousand datagrams: enough for a burst, and little enough to bound the wait in overload.
pub const RECEIVE_BUFFER_BYTES: c_int = 4 << 20;

/// The kernel doubles this. It is then more than the kernel queues for a neighbour that does not
/// answer ARP, so a dead neighbour leaves room for the others.
const SEND_BUFFER_BYTES: c_int = 256 << 10;

/// Binds `count` non-blocking sockets to one address. The kernel spreads flows over them.
///
/// Fails with `AddrInUse` if any other socket has the port, even one that offers to share it.
pub fn bind_udp_listeners(address: SocketAddr, count: usize) -> io::Result<Vec<UdpSocket>> {
    let listener = || {
        let socket = uniform_socket(address)?;
        enlarge(&socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, RECEIVE_BUFFER_BYTES)?;
        io::Result::Ok(socket)
    };
    // The first offers to share only once it is bound, so that it joins nobody else's group.
    let first = listener()?;
    first.bind(&address.into())?;
    first.set_reuse_port(count > 1)?;
    let address = first.local_addr()?;
    let mut sockets = vec![first.into()];
    for _ in 1..count {
        let socket = listener()?;
        socket.set_reuse_port(true)?;
        socket.bind(&address)?;
        sockets.push(socket.into());
    }
    Ok(sockets)
}

/// Readies a listener to answer users, who may be behind a NAT or a tunnel.
///
/// What it sends may be fragmented on the way. On a wildcard, it reports the address that each
/// datagram was sent to.
pub fn serve_users(listener: &UdpSocket) -> io::Result<()> {
    let address = listener.local_addr()?;
    let socket = SockRef::from(listener);
    // Routers fragment IPv4. With IPv6 only the sender can, once it has been told the path's MTU.
    set(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_OMIT)?;
    if address.is_ipv6() {
        set(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_WANT)?;
    }
    enlarge(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, RECEIVE_BUFFER_BYTES)?;
    match address {
        _ if !address.ip().is_unspecified() => Ok(()),
        SocketAddr::V4(_) => set(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1),
        SocketAddr::V6(_) => set(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1),
    }
}

/// Binds a non-blocking socket that only sends. The kernel discards whatever comes to it.
pub fn bind_udp_sender(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = uniform_socket(address)?;
    let accept_nothing = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    socket.attach_filter(&[accept_nothing])?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// How many datagrams the kernel has dropped at this socket. The count wraps around.
pub fn udp_drops(socket: &UdpSocket) -> io::Result<u32> {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    let fd = socket.as_raw_fd();
    let out = info.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes to `out`, which has that many.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut len) })?;
    Ok(info[libc::SK_MEMINFO_DROPS as usize])
}

/// A socket whose datagrams have the same IP header as those of every other such socket.
fn uniform_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    // An unconnected socket that never fragments sends IP ID 0 instead of a counter. `PROBE` also
    // ignores path MTU messages, so a forged one cannot stop our fixed-size datagrams.
    set(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
        set(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
        set(&socket, libc::IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0)?;
    }
    enlarge(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, SEND_BUFFER_BYTES)?;
    Ok(socket)
}

/// Going beyond the host's limit takes `CAP_NET_ADMIN`. Without it, the limit is what we get.
fn enlarge(socket: &Socket, forced: c_int, limited: c_int, bytes: c_int) -> io::Result<()> {
    set(socket, libc::SOL_SOCKET, forced, bytes)
        .or_else(|_| set(socket, libc::SOL_SOCKET, limited, bytes))
}

fn set(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let fd = socket.as_raw_fd();
    let len = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes, which is the size of `value`.
    check(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) }).map(drop)
}

#[cfg(test)]
mod tests {
    use loopmix_testkit::eventually;

    use super::*;

    #[test]
    fn nothing_piles_up_at_a_sender() {
        let sender = bind_udp_sender("127.0.0.1:0".parse().unwrap()).unwrap();
        sender.send_to(b"unwanted", sender.local_addr().unwrap()).unwrap();
        eventually("the datagram is dropped", || udp_drops(&sender).unwrap() == 1);
        assert_eq!(sender.recv(&mut [0; 8]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    }
}
