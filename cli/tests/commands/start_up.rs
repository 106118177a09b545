//! A process that cannot start says why, and what to do.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use loopmix_testkit::{Host, Programs, have_root};

use crate::support::net::Net;
use crate::support::{binary_path, loopmix, run};

const MIX: &str = "mix-1-1";

fn small_net() -> Net {
    Net::init("--layers 1 --mixes-per-layer 1 --providers 1")
}

/// `loopmix run` for the mix, under the space-separated `wrapper`.
fn under(programs: &Programs, wrapper: &str, net: &Net) -> Command {
    let mut words = wrapper.split(' ');
    let mut command = programs.command(words.next().unwrap());
    command.args(words).arg(binary_path()).args(["run", "--config"]).arg(net.config(MIX));
    command
}

#[test]
fn a_missing_config_a_taken_port_and_a_blocked_folder_each_come_with_a_remedy() {
    let net = small_net();
    let start = || run(&mut net.verb("run", MIX), b"");
    run(loopmix("run --config").arg(net.path("nothing.toml")), b"").failed(2, &["check the path"]);

    let occupant = UdpSocket::bind(net.ports.address(1)).unwrap();
    start().failed(1, &["UDP", "the port is in use", "ss -ulpn"]);
    drop(occupant);

    let metrics = format!("metrics = \"{}\"\nruntime_dir", net.ports.address(50));
    net.edit(MIX, "runtime_dir", &metrics);
    let _occupant = TcpListener::bind(net.ports.address(50)).unwrap();
    start().failed(1, &["TCP", "the port is in use", "ss -tlpn"]);

    fs::write(net.path("mix-1-1/a file"), "").unwrap();
    net.edit(MIX, "\"run\"", "\"a file/run\"");
    start().failed(1, &["a file/run", "move away the file"]);
}

#[test]
fn a_low_limit_on_open_files_comes_with_a_remedy() {
    let Some(programs) = Programs::find("prlimit") else { return };
    let net = small_net();
    let ran = run(&mut under(&programs, "prlimit --nofile=100", &net), b"");
    ran.failed(1, &["open files", "ulimit -n"]);
}

#[test]
fn a_missing_address_or_capability_and_a_small_mtu_each_come_with_a_remedy() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("env prlimit setpriv") else { return };
    let net = small_net();
    let host = Host::create();
    let peer = Host::create();
    let start = |wrapper| host.enter(|| run(&mut under(&programs, wrapper, &net), b""));
    host.link("wire0", &peer, "wire1", 1);
    net.edit(MIX, "listen = \"127.0.0.1", "listen = \"192.0.2.1");
    start("env").failed(1, &["no interface has this address", "ip address"]);

    host.ip("address add 192.0.2.1/24 dev wire0");
    host.ip("link set wire0 mtu 1400");
    start("env").failed(1, &["MTU of 1400", "ip link set wire0 mtu 1442"]);
    host.ip("link set wire0 mtu 1500");

    net.edit(MIX, "[dataplane]", "[dataplane]\ninterface = \"wire9\"");
    start("env").failed(1, &["no interface \"wire9\"", "ip link"]);
    net.edit(MIX, "wire9", "wire0");
    start("setpriv --bounding-set -bpf,-sys_admin").failed(1, &["CAP_BPF"]);
    start("setpriv --bounding-set -net_raw").failed(1, &["CAP_NET_RAW"]);
    start("prlimit --memlock=65536 setpriv --bounding-set -ipc_lock,-sys_resource")
        .failed(1, &["CAP_IPC_LOCK", "LimitMEMLOCK"]);
}
