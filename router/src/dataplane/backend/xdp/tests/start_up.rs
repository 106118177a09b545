//! Starting, refusing to start, and leaving nothing behind.

use std::io;

use caps::{CapSet, Capability};
use loopmix_os::{FramePool, FrameSize, Netlink, XdpOptions, XdpSocket};
use loopmix_testkit::have_root;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::*;
use crate::XdpMode;

#[track_caller]
fn assert_refused<T>(outcome: anyhow::Result<T>, remedy: &str) {
    let message = format!("{:#}", outcome.err().expect("a refusal"));
    assert!(message.contains(remedy), "{message}");
}

#[test]
fn an_unfit_host_is_refused_with_the_remedy() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(2);
    let good = config(NODE[1]);
    for (name, remedy) in [("eth9", "`ip link` lists"), ("", "`ip link` lists"), ("lo", "Ethernet")]
    {
        assert_refused(veth.node.enter(|| XdpBackend::new(&good, name)), remedy);
    }
    let one_worker = BackendConfig { workers: Some(1), ..good.clone() };
    assert_refused(veth.backend(&one_worker), "ethtool -L eth0 combined 1");
    assert_refused(veth.backend(&config("127.0.0.1:4000")), "an address of that interface");
    assert_refused(veth.backend(&config(PEER[0])), "use one that `ip address` lists");

    let unprivileged = veth.node.enter(|| {
        drop_capabilities().unwrap();
        XdpBackend::new(&good, "eth0")
    });
    assert_refused(unprivileged, "CAP_BPF");

    veth.node.ip("link set eth0 mtu 1460");
    assert_refused(veth.backend(&good), "ip link set eth0 mtu 1461");
    assert!(!veth.node.ip("link show eth0").contains("xdp"));

    let _first = veth.backend(&config(NODE[0])).unwrap();
    assert_refused(veth.backend(&config(NODE[0])), "the port is in use");
    assert_refused(veth.backend(&config("192.0.2.1:4001")), "already has an XDP program");
}

#[test]
fn a_low_memlock_limit_is_named() {
    if !have_root() {
        return;
    }
    // The limit is the whole process's, but the other tests have the capability that lifts it.
    let (soft, hard) = getrlimit(Resource::RLIMIT_MEMLOCK).unwrap();
    setrlimit(Resource::RLIMIT_MEMLOCK, soft.min(8 << 20), hard).unwrap();

    let veth = VethPair::new(1);
    let backend = veth.backend(&BackendConfig { held_frames: 8192, ..config(NODE[0]) }).unwrap();
    let opened = veth.node.enter(|| {
        caps::drop(None, CapSet::Effective, Capability::CAP_IPC_LOCK).unwrap();
        backend.open(0, Arc::new(Doorbell::new().unwrap())).map(drop)
    });
    assert_refused(opened, "ulimit -l");
}

#[test]
fn a_node_can_restart_at_once_and_takes_its_program_with_it() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let sink = socket(&veth.peer, PEER[0]);
    for _ in 0..3 {
        veth.start(&config(NODE[0])).reach(&sink);
    }
    eventually("the program to go", || !veth.node.ip("link show eth0").contains("xdp"));
    let successor = wait_for("the port", || veth.node.enter(|| UdpSocket::bind(NODE[0])).ok());
    successor.set_nonblocking(true).unwrap();
    sink.send_to(&[1; BYTES], NODE[0]).unwrap();
    assert_eq!(read(&successor).0, [1; BYTES]);
}

#[test]
fn copy_mode_is_explained_unless_it_was_asked_for_and_refused_if_zero_copy_is_required() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let in_mode = |xdp_mode| BackendConfig { xdp_mode, ..config(NODE[0]) };
    let required = veth.backend(&in_mode(XdpMode::ZeroCopy)).and_then(|backend| {
        veth.node.enter(|| backend.open(0, Arc::new(Doorbell::new().unwrap())).map(drop))
    });
    assert_refused(required, "requires zero-copy, but veth");

    let cause_in = |mode| veth.start(&in_mode(mode)).backend.copy_cause().map(ToString::to_string);
    assert!(cause_in(XdpMode::Auto).is_some_and(|cause| cause.starts_with("veth")));
    assert_eq!(cause_in(XdpMode::Copy), None);
}

#[test]
fn a_socket_whose_driver_refuses_zero_copy_keeps_the_reason_and_copies() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let socket = veth.node.enter(|| {
        let interface = Netlink::new().unwrap().interface_named("eth0").unwrap().unwrap().index;
        let options =
            XdpOptions { interface, queue: 0, receive_frames: 1, send_frames: 1, zero_copy: true };
        XdpSocket::open(FramePool::new(FrameSize::LARGEST, 2).unwrap(), options).unwrap()
    });
    assert!(!socket.is_zero_copy());
    assert_eq!(socket.zero_copy_refusal().map(io::Error::kind), Some(io::ErrorKind::Unsupported));
}
