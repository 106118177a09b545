//! Clients behind tunnels and NATs or with wrong clocks, and what they say of a silent provider.

use loopmix_testkit::{Host, Process, Programs, have_root};

use crate::support::net::{Net, TINY_NET, says};
use crate::support::run;

fn nft(programs: &Programs, host: &Host, rule: &str) {
    let script = format!(
        "flush ruleset\ntable ip test {{\nchain arrivals {{\ntype filter hook prerouting priority -500\n{rule}\n}}\n}}\n"
    );
    host.enter(|| run(programs.command("nft").args(["-f", "-"]), script.as_bytes())).text();
}

fn start_on(net: &mut Net, name: &str, host: &Host) {
    let process = host.enter(|| Process::spawn(&mut net.verb("run", name)));
    net.adopt(name, process);
}

/// The provider is on `edge`, and the client at `home`. The router between them has all else.
#[test]
fn a_client_behind_a_tunnel_and_a_nat_reaches_a_second_address_on_every_backend() {
    let Some(programs) = Programs::find("ip nft nsenter").filter(|_| have_root()) else { return };
    let [edge, router, home] = [(); 3].map(|()| Host::create());
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    net.put_on_xdp("provider-1", &edge, &router);
    let port = net.ports.address(2).port();
    let second = format!("listen = '0.0.0.0:{port}'\naddress = '192.0.2.9:{port}' # not \"");
    net.edit("provider-1", "listen = \"", &second);
    net.edit("provider-1", "interface =", "backend = 'xdp'\ninterface =");
    edge.ip("addr add 192.0.2.9/24 dev edge0");
    edge.ip("route add default via 192.0.2.2");
    router.link("tunnel0", &home, "home0", 1);
    router.ip("addr add 198.51.100.1/24 dev tunnel0");
    home.ip("addr add 198.51.100.2/24 dev home0");
    home.ip("route add default via 198.51.100.1");
    router.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
    // As a NAT does, it lets in only what comes from the address that was asked.
    nft(&programs, &home, "ip protocol udp ip saddr != 192.0.2.9 drop");
    let set_mtu = |mtu| {
        router.ip(&format!("link set tunnel0 mtu {mtu}"));
        home.ip(&format!("link set home0 mtu {mtu}"));
    };
    for (name, host) in [("authority", &router), ("mix-1-1", &router), ("client-1", &home)] {
        start_on(&mut net, name, host);
    }

    for (last, backend) in [("xdp", "io-uring"), ("io-uring", "mio"), ("mio", "xdp")] {
        net.edit("provider-1", &format!("'{last}'"), &format!("'{backend}'"));
        start_on(&mut net, "provider-1", &edge);
        assert_eq!(net.status("provider-1")["backend"], backend);
        for mtu in [1420, 1500] {
            set_mtu(mtu);
            net.see_loops_return("client-1", 3);
        }
        if backend != "xdp" {
            net.kill("provider-1");
        }
    }

    set_mtu(1420);
    nft(&programs, &router, "ip frag-off & 0x3fff != 0 drop");
    net.until("client-1", "the MTU as the cause", |s| says(s, "its MTU is below 1442"));
    nft(&programs, &router, "iif tunnel0 ip protocol udp drop");
    net.until("client-1", "silence as the cause", |s| says(s, "nothing comes back"));
}

#[test]
fn a_client_hears_from_its_providers_host_that_nothing_listens() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    net.start_all_but(&["client-1"]);
    net.kill("provider-1");
    net.start("client-1");
    net.until("client-1", "the cause", |s| says(s, "the provider is down"));
}

#[test]
fn a_node_whose_clock_is_wrong_learns_by_how_much_from_a_real_server() {
    let Some(programs) = Programs::find("faketime sh") else { return };
    let library =
        run(programs.command("faketime").args(["-f", "+0", "sh", "-c", "echo $LD_PRELOAD"]), b"");
    let mut net = Net::init(TINY_NET);
    net.start("authority");
    let mut command = net.verb("run", "mix-1-1");
    command.env("LD_PRELOAD", library.text().trim()).env("FAKETIME", "+2h");
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("FAKETIME_FORCE_MONOTONIC_FIX", "0");
    net.adopt("mix-1-1", Process::spawn(&mut command));
    net.until("mix-1-1", "the cause", |s| says(s, "clock is 120 minutes ahead"));
}
