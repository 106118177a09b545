//! The network interface.

use loopmix_os::XdpSupport;
use loopmix_router::{Remedy, Status, XdpMode};
use loopmix_xdp_prog::HeaderTemplate;

use super::Case;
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
    let summary = format!("it is {}, and packets need {needed}", nic.link.mtu);
    match nic.link.mtu >= needed {
        true => Check("mtu").ok(summary),
        false => Check("mtu").fail(
            summary + " on every link of their way",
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
            "{driver}: Linux tells of XDP and zero-copy from 6.3 on; the node's log names its modes"
        )),
    }
}

/// A running node's own word counts. For one that is stopped, the mode is foreseen.
fn xdp_mode(case: &Case, nic: &Nic) -> Finding {
    let check = Check("xdp_mode");
    let running = case.status.as_ref().filter(|status| status.xdp_mode.is_some());
    if running.is_some_and(|status| status.xdp_mode.as_deref() == Some("zero-copy")) {
        return check.ok("the node runs in zero-copy mode");
    } else if case.needs.xdp_mode == XdpMode::Copy {
        return check.ok("the config asks for copy mode");
    }

    let foreseen = nic.device.foresee(case.needs.datagram_bytes, case.host.possible_cpus);
    let fix = match foreseen.as_ref().map(|obstacle| &obstacle.remedy) {
        Some(Remedy::Command(command)) => format!("{command}  # while the node is stopped"),
        _ if running.is_some() && foreseen.is_none() => "systemctl restart loopmix".into(),
        _ => case.edit("to accept copying, set `xdp_mode = \"copy\"`"),
    };
    let summary = match (running, foreseen) {
        (Some(Status { xdp_copy_cause: Some(cause), .. }), _) => {
            format!("the node runs in copy mode: {cause}")
        }
        (Some(_), _) => "the node runs in copy mode".into(),
        (None, Some(obstacle)) => format!("zero-copy will not work: {obstacle}"),
        (None, None) if nic.device.support.is_none() => {
            return check.unknown("it shows only once the node runs");
        }
        (None, None) => return check.ok("nothing is seen in the way of zero-copy"),
    };
    let has_no_zero_copy = nic.device.support.is_some_and(|has| has != XdpSupport::ZeroCopy);
    match case.needs.xdp_mode {
        XdpMode::ZeroCopy => check.fail(summary, fix),
        // Nothing on this host could change that, and the driver's finding has said so.
        _ if has_no_zero_copy => check.ok("copy mode, which is all that the driver has"),
        _ => check.warn(summary, fix),
    }
}

fn queues(case: &Case, nic: &Nic) -> Finding {
    let check = Check("queues");
    let queues = nic.device.queues;
    let workers = case.workers();
    let receive = queues.receive as usize;
    let send = queues.send as usize;
    let summary = format!("{receive} to receive and {send} to send, for {workers} worker(s)");
    if workers > queues.most as usize {
        let fix = match case.needs.workers {
            Some(_) => case.edit(&format!("run at most {} workers", queues.most)),
            None => nic.set_queues(queues.most as usize),
        };
        check.fail(summary, fix)
    } else if receive != workers || send < workers {
        check.fail(summary, nic.set_queues(workers))
    } else {
        check.ok(format!("{summary}; it can have {}", queues.most))
    }
}

fn rss(nic: &Nic) -> Finding {
    let check = Check("rss");
    let fix = |family| format!("ethtool -N {} rx-flow-hash {family} sdfn", nic.name());
    let mut blind = nic.hashing.iter().filter(|(_, hashes)| *hashes == Some(false)).map(|h| h.0);
    if nic.device.queues.receive == 1 {
        check.ok("there is one queue, and so nothing to spread")
    } else if let Some(first) = blind.next() {
        let finding =
            check.warn("UDP ports are not hashed, so a neighbour loads one worker", fix(first));
        blind.map(fix).fold(finding, Finding::and)
    } else if nic.hashing.iter().any(|(_, hashes)| hashes.is_none()) {
        check.unknown("the device has no RSS, or does not say; `top` shows how even the load is")
    } else {
        check.ok("UDP ports spread each neighbour over the queues")
    }
}

fn offloads(nic: &Nic) -> Finding {
    let on = || nic.offloads.iter().filter(|offload| MERGING.contains(&offload.as_str()));
    let switches: String = on().map(|offload| format!(" {offload} off")).collect();
    if switches.is_empty() {
        return Check("offloads").ok("none merges datagrams");
    }
    let summary = format!("{} can merge datagrams, or shut XDP out", listed(on()));
    Check("offloads").warn(summary, format!("ethtool -K {}{switches}", nic.name()))
}

fn interrupts(case: &Case, nic: &Nic) -> Finding {
    let check = Check("irq");
    let cores = case.worker_cores();
    if nic.interrupts.is_empty() {
        return check.unknown("no interrupt is named as a receive queue's");
    } else if cores.is_empty() {
        return check.ok("the workers are not pinned, so any core will do");
    } else if case.host.has_irqbalance {
        let summary = "irqbalance moves interrupts away from their workers";
        return check.warn(summary, "systemctl disable --now irqbalance");
    }
    let pairs = nic.interrupts.iter().zip(cores);
    let astray = pairs.filter(|((_, allowed), core)| *allowed != [*core]);
    let mut fixes =
        astray.map(|((irq, _), core)| format!("echo {core} > /proc/irq/{irq}/smp_affinity_list"));
    match fixes.next() {
        None => check.ok("each queue interrupts its own worker's core"),
        Some(fix) => fixes.fold(
            check.warn("queues interrupt other cores than their workers'", fix),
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
        far if far.is_empty() => check.ok("no worker is pinned far from the device"),
        far => {
            let cores = listed(near.iter().take(case.workers()));
            let summary = format!("core(s) {far} are on another NUMA node than the device");
            check.warn(summary, case.edit(&format!("set `cores = [{cores}]`")))
        }
    }
}
