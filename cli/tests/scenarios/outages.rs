//! Links and neighbours that fail, and come back.

use std::thread::{scope, sleep};
use std::time::Duration;

use loopmix_testkit::{Host, Process, eventually, have_root};

use crate::figure::{Figure, percent, sized};
use crate::rig::{Rig, came, plan};
use crate::support::run;
use crate::vitals::{dropped, resident_mebibytes};

const SOURCE: usize = 0;
const HEALTHY: usize = 1;
const AFFECTED: usize = 2;

/// Small, so that a leak of frames soon shows.
const POOL: usize = 2048;

/// Well within the capacity of the slowest crypto kernel.
const RATE: f64 = 4000.0;

/// Long enough that the node holds packets whenever a fault begins.
const DELAY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    DeadNeighbour,
    ChangedMac,
    FullSendRing,
    LinkDown,
    NoCarrier,
}

impl Fault {
    const ALL: [Self; 5] = [
        Self::DeadNeighbour,
        Self::ChangedMac,
        Self::FullSendRing,
        Self::LinkDown,
        Self::NoCarrier,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::DeadNeighbour => "dead neighbour",
            Self::ChangedMac => "changed MAC",
            Self::FullSendRing => "full send ring",
            Self::LinkDown => "link down",
            Self::NoCarrier => "no carrier",
        }
    }

    /// The other faults are of the node's only link.
    fn spares_others(self) -> bool {
        matches!(self, Self::DeadNeighbour | Self::ChangedMac)
    }

    fn set(self, rig: &Rig, is_on: bool) {
        let node = &rig.node().station;
        let neighbour = &rig.neighbour(AFFECTED).station;
        let lan = &rig.bed.lan;
        let state = if is_on { "down" } else { "up" };
        match (self, is_on) {
            (Self::DeadNeighbour, _) => {
                neighbour.host.ip(&format!("link set eth0 {state}"));
                if is_on {
                    // As if it had been dead for long enough that its entry has expired.
                    node.host.ip(&format!("neighbour flush to {}", neighbour.ip));
                }
            }
            // It does not announce the change, and never changes back.
            (Self::ChangedMac, true) => {
                drop(neighbour.host.ip("link set eth0 address 02:00:00:00:01:00"))
            }
            (Self::ChangedMac, false) => {}
            (Self::FullSendRing, _) => throttle(rig, is_on),
            (Self::LinkDown, _) => drop(node.host.ip(&format!("link set eth0 {state}"))),
            (Self::NoCarrier, _) => drop(lan.hub.ip(&format!("link set {} {state}", node.port))),
        }
    }
}

/// Slows the node's link to a trickle.
///
/// A token bucket fills the buffers of sockets, but AF_XDP passes it by. So the switch's port is
/// also made to empty its ring only twice a second, and veth then tells the sender that it is full.
fn throttle(rig: &Rig, is_on: bool) {
    let node = &rig.node().station;
    let neighbour = &rig.neighbour(AFFECTED).station;
    let hub = &rig.bed.lan.hub;
    let port = &node.port;
    if is_on {
        // ARP would be stuck too, and turn this into the case of a dead neighbour.
        node.introduce(neighbour);
        shell(&node.host, "tc qdisc add dev eth0 root tbf rate 8kbit burst 2k limit 200m");
        // Only with both of these does veth use that ring.
        shell(&node.host, "ethtool -K eth0 tso off");
        shell(hub, &format!("ethtool -K {port} gro on"));
    } else {
        shell(&node.host, "tc qdisc del dev eth0 root");
        node.host.ip(&format!("neighbour del {} dev eth0", neighbour.ip));
    }
    let (polls, nanoseconds) = if is_on { (1000, 500_000_000) } else { (0, 0) };
    let script = format!(
        "mount -t sysfs sysfs /sys; cd /sys/class/net/{port}
        echo {polls} > napi_defer_hard_irqs; echo {nanoseconds} > gro_flush_timeout"
    );
    shell(hub, &script);
}

/// Runs `script` on `host`, with mounts of its own.
fn shell(host: &Host, script: &str) {
    run(host.command("unshare").args(["--mount", "sh", "-ec", script]), b"").text();
}

/// The kernel takes up to a minute to doubt a neighbour's address. This makes it about two seconds.
fn hasten_arp(rig: &Rig) {
    let timers = "base_reachable 1000 delay_probe 500 retrans 200";
    rig.node().station.host.ip(&format!("ntable change name arp_cache dev eth0 {timers}"));
}

/// Makes the fault in the middle of traffic to both neighbours.
fn interrupt(rig: &Rig, name: &str, fault: Fault) {
    let count = sized(1000, 8000);
    let supply = rig.supply(SOURCE, count, |place| ([HEALTHY, AFFECTED][place % 2], DELAY));
    let sender = rig.sender(SOURCE);
    let sink = rig.sink(HEALTHY);
    let before = rig.settle();
    scope(|scope| {
        scope.spawn(|| sender.send(&supply.datagrams, RATE));
        sleep(2 * DELAY);
        fault.set(rig, true);
    });
    if fault.spares_others() {
        let after = rig.settle_after(&before, count);
        let lost = count / 2 - came(&supply, &sink.take());
        let loss = percent(lost, count / 2);
        Figure::new(format!("{name}: other traffic lost"), loss, "%").at_most(1.0);
        // A starved node can fall behind, but the fault must cost the others nothing.
        let shed = |status| dropped(status, &["receive_ring_full", "overload", "pool_full"]);
        assert!(lost <= shed(&after) - shed(&before), "{name}: {lost} lost: {after:?}");
    }
}

/// Sends into a link that takes nearly nothing, until the node has had to refuse packets.
fn jam(rig: &Rig) {
    let refused = || dropped(&rig.node().status(), &["send_failed", "pool_full", "pool_crowded"]);
    let sender = rig.sender(SOURCE);
    let enough = refused() + sized(100, 10_000);
    Fault::FullSendRing.set(rig, true);
    // The socket backends' 128 send buffers take about 30,000 datagrams.
    let has_filled = (0..100).any(|_| {
        let supply = rig.supply(SOURCE, POOL / 2, |_| (AFFECTED, Duration::ZERO));
        sender.send(&supply.datagrams, f64::INFINITY);
        eventually("the node to catch up", || rig.node().status().waiting == 0);
        refused() >= enough
    });
    assert!(has_filled, "the node never ran out of room: {:?}", rig.node().status());
}

fn suffer(rig: &Rig, backend: &str, fault: Fault) {
    let name = format!("{}, {backend}", fault.name());
    match fault {
        Fault::FullSendRing => jam(rig),
        _ => interrupt(rig, &name, fault),
    }
    fault.set(rig, false);
    let recovery = rig.await_service(AFFECTED);
    Figure::new(format!("{name}: service returns after"), recovery.as_secs_f64(), "s").at_most(5.0);
    rig.await_service(HEALTHY);
}

/// Shows that the node has frames to receive, hold and send as many packets as at first.
fn expect_no_loss(rig: &Rig, process: &Process) -> f64 {
    let sink = rig.sink(AFFECTED);
    for _ in 0..sized(1, 8) {
        let supply = rig.supply(SOURCE, POOL / 2, |_| (AFFECTED, DELAY));
        let status = rig.feed(&supply.datagrams);
        assert_eq!(came(&supply, &sink.take()), POOL / 2, "{status:?}");
    }
    resident_mebibytes(process)
}

fn outages(backend: &'static str) {
    if !have_root() {
        return;
    }
    let rig = Rig::new(plan(backend, POOL));
    hasten_arp(&rig);
    let process = rig.node().start();
    rig.await_service(HEALTHY);
    rig.await_service(AFFECTED);
    let before = expect_no_loss(&rig, &process);
    Fault::ALL.into_iter().for_each(|fault| suffer(&rig, backend, fault));
    let growth = expect_no_loss(&rig, &process) - before;
    Figure::new(format!("all outages, {backend}: growth in memory"), growth, "MiB").at_most(1.0);
}

#[test]
fn service_returns_on_xdp() {
    outages("xdp");
}

#[test]
fn service_returns_on_io_uring() {
    outages("io-uring");
}

#[test]
fn service_returns_on_mio() {
    outages("mio");
}
