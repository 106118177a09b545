//! Checks the network interface: its MTU, driver, queues, offloads and interrupts.

use loopmix_node::{Remedy, Status, XdpMode};
use loopmix_os::XdpSupport;
use loopmix_xdp_prog::HeaderTemplate;

use super::examine::Case;
use super::finding::{Check, Finding, listed};
use super::nic::Nic;

/// These merge datagrams before the XDP program sees them, or keep the driver from running it.
const MERGING: [&str; 4] = ["rx-lro", "rx-gro-hw", "rx-gro-list", "rx-udp-gro-forwarding"];

pub(super) fn all(case: &Case, nic: &Nic) -> Vec<Finding> {
    let mut findings = vec![interface(case, nic), mtu(case, nic)];
    if case.is_xdp() && nic.link.mac.is_some() {
        findings.extend([driver(case, nic), xdp_mode(case, nic), queues(case, nic)]);
        findings.extend([rss(nic), offloads(nic), interrupts(case, nic), numa(case, nic)]);
    }
    findings
}

fn interface(case: &Case, nic: &Nic) -> Finding {
    let check = Check("interface");
    let name = nic.name();
    if case.is_xdp() && nic.link.mac.is_none() {
        let summary = format!("{name} is not Ethernet, which xdp needs");
        check.fail(summary, case.edit("remove `interface`"))
    } else if !nic.link.running {
        let fix = format!("ip link set {name} up  # and check the cable");
        check.fail(format!("{name} is down, or has no carrier"), fix)
    } else if case.is_xdp() && nic.link.has_xdp && !case.is_running {
        let fix = format!("ip link set dev {name} xdp off  # or stop the process that attached it");
        check.fail(format!("{name} has an XDP program already"), fix)
    } else {
        check.ok(format!("{name} is up"))
    }
}

fn mtu(case: &Case, nic: &Nic) -> Finding {
    let needed =
        HeaderTemplate::mtu_for(case.needs.listen.ip().to_canonical(), case.needs.datagram_bytes);
    let summary = format!("the MTU is {} bytes, and packets need {needed}", nic.link.mtu);
    match nic.link.mtu >= needed {
        true => Check("mtu").ok(summary),
        false => Check("mtu").fail(
            summary + " on every link of their path",
            format!("ip link set {} mtu {needed}", nic.name()),
        ),
    }
}

fn driver(case: &Case, nic: &Nic) -> Finding {
    let check = Check("driver");
    let driver = nic.device.driver_name();
    match nic.device.support {
        Some(XdpSupport::ZeroCopy) => check.ok(format!("{driver} has native XDP and zero-copy")),
        Some(XdpSupport::Native) => {
            check.ok(format!("{driver} has native XDP but no zero-copy, so frames are copied"))
        }
        Some(XdpSupport::Generic) => check.warn(
            format!("{driver} has neither native XDP nor zero-copy, so xdp gains little"),
            case.edit("remove `interface`, to use io-uring"),
        ),
        None => check.unknown(format!(
            "Linux before 6.3 does not report {driver}'s XDP support; see the running node's log"
        )),
    }
}

/// Reports a running node's mode, or predicts the mode of a stopped one.
fn xdp_mode(case: &Case, nic: &Nic) -> Finding {
    let check = Check("xdp_mode");
    let running = case.status.as_ref().filter(|status| status.xdp_mode.is_some());
    if running.is_some_and(|status| status.xdp_mode.as_deref() == Some("zero-copy")) {
        return check.ok("the node runs in zero-copy mode");
    } else if case.needs.xdp_mode == XdpMode::Copy {
        return check.ok("the config asks for copy mode");
    }

    let predicted = nic.device.foresee(case.needs.datagram_bytes, case.host.possible_cpus);
    let fix = match predicted.as_ref().map(|obstacle| &obstacle.remedy) {
        Some(Remedy::Command(command)) => format!("{command}  # while the node is stopped"),
        _ if running.is_some() && predicted.is_none() => "systemctl restart loopmix".into(),
        _ => case.edit("to accept copying, set `xdp_mode = \"copy\"`"),
    };
    let summary = match (running, predicted) {
        (Some(Status { xdp_copy_cause: Some(cause), .. }), _) => {
            format!("the node runs in copy mode: {cause}")
        }
        (Some(_), _) => "the node runs in copy mode".into(),
        (None, Some(obstacle)) => format!("zero-copy will not work: {obstacle}"),
        (None, None) if nic.device.support.is_none() => {
            return check.unknown("the mode is known only once the node runs");
        }
        (None, None) => return check.ok("zero-copy mode should work"),
    };
    let has_no_zero_copy = nic.device.support.is_some_and(|has| has != XdpSupport::ZeroCopy);
    match case.needs.xdp_mode {
        XdpMode::ZeroCopy => check.fail(summary, fix),
        // No setting can change this, and the `driver` check has reported it.
        _ if has_no_zero_copy => check.ok("copy mode, since the driver has no zero-copy"),
        _ => check.warn(summary, fix),
    }
}

fn queues(case: &Case, nic: &Nic) -> Finding {
    let check = Check("queues");
    let queues = nic.device.queues;
    let workers = case.workers();
    let receive = queues.receive as usize;
    let send = queues.send as usize;
    let summary = format!("{receive} receive and {send} send queue(s) for {workers} worker(s)");
    if workers > queues.most as usize {
        let fix = match case.needs.workers {
            Some(_) => case.edit(&format!("run at most {} workers", queues.most)),
            None => nic.set_queues(queues.most as usize),
        };
        check.fail(summary, fix)
    } else if receive != workers || send < workers {
        check.fail(summary, nic.set_queues(workers))
    } else {
        check.ok(format!("{summary}; the device allows {}", queues.most))
    }
}

fn rss(nic: &Nic) -> Finding {
    let check = Check("rss");
    let fix = |family| format!("ethtool -N {} rx-flow-hash {family} sdfn", nic.name());
    let mut unhashed = nic.hashing.iter().filter(|(_, hashes)| *hashes == Some(false)).map(|h| h.0);
    if nic.device.queues.receive == 1 {
        check.ok("there is one receive queue, so there is no traffic to spread")
    } else if let Some(first) = unhashed.next() {
        let finding = check
            .warn("RSS ignores UDP ports, so each neighbour loads only one worker", fix(first));
        unhashed.map(fix).fold(finding, Finding::and)
    } else if nic.hashing.iter().any(|(_, hashes)| hashes.is_none()) {
        check
            .unknown("the device reports no RSS; `loopmix top` shows how even the workers' load is")
    } else {
        check.ok("RSS hashes UDP ports, which spreads each neighbour's traffic over the queues")
    }
}

fn offloads(nic: &Nic) -> Finding {
    let on = || nic.offloads.iter().filter(|offload| MERGING.contains(&offload.as_str()));
    let switches: String = on().map(|offload| format!(" {offload} off")).collect();
    if switches.is_empty() {
        return Check("offloads").ok("no offload that merges datagrams is on");
    }
    let summary = format!("{} can merge datagrams, or keep XDP from running", listed(on()));
    Check("offloads").warn(summary, format!("ethtool -K {}{switches}", nic.name()))
}

fn interrupts(case: &Case, nic: &Nic) -> Finding {
    let check = Check("irq");
    let cores = case.worker_cores();
    if nic.interrupts.is_empty() {
        return check.unknown("the receive queues' interrupts cannot be identified by name");
    } else if cores.is_empty() {
        return check.ok("the workers are not pinned, so any core may take interrupts");
    } else if case.host.has_irqbalance {
        let summary = "irqbalance moves interrupts away from their workers";
        return check.warn(summary, "systemctl disable --now irqbalance");
    }
    let pairs = nic.interrupts.iter().zip(cores);
    let misplaced = pairs.filter(|((_, allowed), core)| *allowed != [*core]);
    let mut fixes = misplaced
        .map(|((irq, _), core)| format!("echo {core} > /proc/irq/{irq}/smp_affinity_list"));
    match fixes.next() {
        None => check.ok("each queue interrupts its own worker's core"),
        Some(fix) => fixes.fold(
            check.warn("some queues interrupt a core that is not their worker's", fix),
            Finding::and,
        ),
    }
}

fn numa(case: &Case, nic: &Nic) -> Finding {
    let check = Check("numa");
    let Some(near) = nic.near_cores.as_ref().filter(|near| !near.is_empty()) else {
        return check.ok("the device is equally near to all cores");
    };
    match listed(case.worker_cores().iter().filter(|core| !near.contains(core))) {
        far if far.is_empty() => check.ok("no worker is pinned outside the device's NUMA node"),
        far => {
            let cores = listed(near.iter().take(case.workers()));
            let summary = format!("core(s) {far} are on another NUMA node than the device");
            check.warn(summary, case.edit(&format!("set `cores = [{cores}]`")))
        }
    }
}
