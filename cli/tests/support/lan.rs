//! Network namespaces on one bridge. No route leads out of it.

use std::net::IpAddr;
use std::path::Path;

use loopmix_testkit::{Host, Process, Programs};

use super::{binary_path, run};

#[derive(Clone, Copy)]
pub(crate) enum Family {
    V4,
    V6,
}

/// A bridge in a namespace of its own, where faults between hosts are made.
pub(crate) struct Lan {
    pub(crate) switch: Host,
    family: Family,
    lan_hosts: u8,
}

/// A host whose `eth0` is plugged into the switch.
pub(crate) struct LanHost {
    pub(crate) host: Host,
    pub(crate) ip: IpAddr,
    pub(crate) mac: String,
    /// The name of the link's other end, on the switch.
    pub(crate) port: String,
}

impl Lan {
    pub(crate) fn new(family: Family) -> Self {
        let switch = Host::create();
        switch.ip("link add switch type bridge mcast_snooping 0");
        switch.ip("link set switch up");
        Self { switch, family, lan_hosts: 0 }
    }

    pub(crate) fn join(&mut self, queues: usize) -> LanHost {
        self.lan_hosts += 1;
        let host = Host::create();
        let number = self.lan_hosts;
        let port = format!("port{number}");
        let mac = format!("02:00:00:00:00:{number:02x}");
        self.switch.link(&port, &host, "eth0", queues);
        self.switch.ip(&format!("link set {port} master switch"));
        let (ip, rest) = match self.family {
            Family::V4 => (format!("192.0.2.{number}"), "24"),
            Family::V6 => (format!("2001:db8::{number}"), "64 nodad"),
        };
        host.ip(&format!("link set eth0 address {mac}"));
        host.ip(&format!("address add {ip}/{rest} dev eth0"));
        LanHost { host, ip: ip.parse().unwrap(), mac, port }
    }

    /// Replaces the nftables rules that the switch applies to every frame.
    pub(crate) fn filter(&self, programs: &Programs, rules: &[String]) {
        let script = format!(
            "flush ruleset\ntable bridge faults {{\nchain frames {{\n\
             type filter hook forward priority 0\n{}\n}}\n}}\n",
            rules.join("\n")
        );
        self.switch
            .enter(|| run(programs.command("nft").args(["-f", "-"]), script.as_bytes()))
            .text();
    }
}

impl LanHost {
    /// Starts `loopmix run` here.
    pub(crate) fn run(&self, config: &Path) -> Process {
        Process::spawn(self.host.command(binary_path()).args(["run", "--config"]).arg(config))
    }

    /// Gives this host the Ethernet address of `other` permanently, so that no packet waits for ARP.
    pub(crate) fn add_neighbour(&self, other: &Self) {
        self.host.ip(&format!("neighbour replace {} lladdr {} dev eth0", other.ip, other.mac));
    }
}
