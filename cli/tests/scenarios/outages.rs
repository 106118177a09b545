//! Links and neighbours that fail, and come back.

use std::thread::{scope, sleep};
use std::time::Duration;

use loopmix_testkit::{Host, Process, Programs, eventually, have_kernel_feature};

use crate::accounting::{dropped, resident_mebibytes};
use crate::figure::{Figure, Target, percent, sized};
use crate::rig::{Rig, count_arrivals, mix_options};
use crate::support::run;
use crate::support::testbed::have_testbed;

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

    fn set(self, rig: &Rig, programs: &Programs, is_on: bool) {
        let node = &rig.node().lan_host;
        let neighbour = &rig.neighbour(AFFECTED).lan_host;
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
            (Self::FullSendRing, _) => throttle(rig, programs, is_on),
            (Self::LinkDown, _) => drop(node.host.ip(&format!("link set eth0 {state}"))),
            (Self::NoCarrier, _) => drop(lan.switch.ip(&format!("link set {} {state}", node.port))),
        }
    }
}

/// Slows the node's link to 8 kbit/s.
///
/// A token bucket fills the buffers of sockets, but AF_XDP passes it by. So the switch's port is
/// also made to empty its ring only twice a second, and veth then tells the sender that it is full.
fn throttle(rig: &Rig, programs: &Programs, is_on: bool) {
    let node = &rig.node().lan_host;
    let neighbour = &rig.neighbour(AFFECTED).lan_host;
    let switch = &rig.bed.lan.switch;
    let port = &node.port;
    if is_on {
        // ARP would be stuck too, and turn this into the case of a dead neighbour.
        node.add_neighbour(neighbour);
        shell(
            programs,
            &node.host,
            "tc qdisc add dev eth0 root tbf rate 8kbit burst 2k limit 200m",
        );
        // Only with both of these does veth use that ring.
        shell(programs, &node.host, "ethtool -K eth0 tso off");
        shell(programs, switch, &format!("ethtool -K {port} gro on"));
    } else {
        shell(programs, &node.host, "tc qdisc del dev eth0 root");
        node.host.ip(&format!("neighbour del {} dev eth0", neighbour.ip));
    }
    let (polls, nanoseconds) = if is_on { (1000, 500_000_000) } else { (0, 0) };
    let script = format!(
        "mount -t sysfs sysfs /sys; cd /sys/class/net/{port}
        echo {polls} > napi_defer_hard_irqs; echo {nanoseconds} > gro_flush_timeout"
    );
    shell(programs, switch, &script);
}

/// Runs `script` on `host`, with mounts of its own.
fn shell(programs: &Programs, host: &Host, script: &str) {
    host.enter(|| run(&mut programs.shell_with_private_mounts(script), b"")).text();
}

/// The kernel takes up to a minute to re-probe a neighbour's address. This makes it about two seconds.
fn shorten_arp_timers(rig: &Rig) {
    let timers = "base_reachable 1000 delay_probe 500 retrans 200";
    rig.node().lan_host.host.ip(&format!("ntable change name arp_cache dev eth0 {timers}"));
}

/// Makes the fault in the middle of traffic to both neighbours.
fn interrupt(rig: &Rig, programs: &Programs, name: &str, fault: Fault) {
    let count = sized(1000, 8000);
    let supply = rig.supply(SOURCE, count, |place| ([HEALTHY, AFFECTED][place % 2], DELAY));
    let sender = rig.sender(SOURCE);
    let sink = rig.sink(HEALTHY);
    let before = rig.settle();
    // The second half waits for the fault, however long a starved machine takes to make it.
    let (first_half, second_half) = supply.datagrams.split_at(supply.datagrams.len() / 2);
    scope(|scope| {
        scope.spawn(|| sender.send(first_half, RATE));
        sleep(2 * DELAY);
        fault.set(rig, programs, true);
    });
    sender.send(second_half, RATE);
    if fault.spares_others() {
        let after = rig.settle_after(&before, count);
        let lost = count / 2 - count_arrivals(&supply, &sink.take());
        let loss = percent(lost, count / 2);
        Figure::new(format!("{name}: other traffic lost"), loss, "%")
            .report_against(Target::AtMost(1.0));
        // The short run's packets fit every queue. At full size, a starved node can fall behind.
        let shed = |status| dropped(status, &["receive_ring_full", "overload", "pool_full"]);
        let excused = sized(0, shed(&after) - shed(&before));
        assert!(lost <= excused, "{name}: {lost} lost: {after:?}");
    }
}

/// Sends into a link that takes nearly nothing, until the node has had to refuse packets.
fn fill_send_ring(rig: &Rig, programs: &Programs) {
    let refused = || dropped(&rig.node().status(), &["send_failed", "pool_full", "pool_crowded"]);
    let sender = rig.sender(SOURCE);
    let enough = refused() + sized(100, 10_000);
    Fault::FullSendRing.set(rig, programs, true);
    // The socket backends' 128 send buffers take about 30,000 datagrams.
    let has_filled = (0..100).any(|_| {
        let supply = rig.supply(SOURCE, POOL / 2, |_| (AFFECTED, Duration::ZERO));
        sender.send(&supply.datagrams, f64::INFINITY);
        eventually("the node to catch up", || rig.node().status().waiting == 0);
        refused() >= enough
    });
    assert!(has_filled, "the node never ran out of room: {:?}", rig.node().status());
}

fn inject_and_recover(rig: &Rig, programs: &Programs, backend: &str, fault: Fault) {
    let name = format!("{}, {backend}", fault.name());
    match fault {
        Fault::FullSendRing => fill_send_ring(rig, programs),
        _ => interrupt(rig, programs, &name, fault),
    }
    fault.set(rig, programs, false);
    let recovery = rig.await_service(AFFECTED);
    Figure::new(format!("{name}: service returns after"), recovery.as_secs_f64(), "s")
        .report_against(Target::AtMost(5.0));
    rig.await_service(HEALTHY);
}

/// Shows that the node has frames to receive, hold and send as many packets as at first.
fn expect_no_loss(rig: &Rig, process: &Process) -> f64 {
    let sink = rig.sink(AFFECTED);
    for _ in 0..sized(1, 8) {
        let supply = rig.supply(SOURCE, POOL / 2, |_| (AFFECTED, DELAY));
        let status = rig.send_and_settle(&supply.datagrams);
        assert_eq!(count_arrivals(&supply, &sink.take()), POOL / 2, "{status:?}");
    }
    resident_mebibytes(process)
}

fn outages(backend: &'static str) {
    if !have_testbed(&[backend]) {
        return;
    }
    let Some(programs) = Programs::find("ethtool mount sh tc unshare") else { return };
    let probe = "tc qdisc add dev lo root tbf rate 8kbit burst 2k limit 2k";
    if !have_kernel_feature("the tbf queueing discipline", &programs, probe) {
        return;
    }
    let rig = Rig::new(mix_options(backend, POOL));
    shorten_arp_timers(&rig);
    let process = rig.node().start();
    rig.await_service(HEALTHY);
    rig.await_service(AFFECTED);
    let before = expect_no_loss(&rig, &process);
    Fault::ALL.into_iter().for_each(|fault| inject_and_recover(&rig, &programs, backend, fault));
    let growth = expect_no_loss(&rig, &process) - before;
    Figure::new(format!("all outages, {backend}: growth in memory"), growth, "MiB")
        .report_against(Target::AtMost(1.0));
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
