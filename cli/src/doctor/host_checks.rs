//! Checks the CPU, the Linux version, capabilities, the socket buffer and the clock.

use std::time::Duration;

use caps::Capability;
use loopmix_node::BackendChoice;

use super::examine::Case;
use super::finding::{Check, Finding, listed, mebibytes, quoted};
use super::host::Clock;

/// A third of the skew that networks allow by default, since two clocks can err in opposite ways.
const TOLERABLE_ERROR: Duration = Duration::from_secs(10);
const RECEIVE_BUFFER: u64 = loopmix_os::RECEIVE_BUFFER_BYTES as u64;
const NEWER_LINUX: &str = "apt install linux-image-amd64 && reboot  # or your distribution's way";

pub(super) fn all(case: &Case) -> Vec<Finding> {
    let mut findings = vec![cpu(case), cores(case), linux(case), capabilities(case)];
    findings.extend((!case.is_xdp()).then(|| socket_buffer(case)));
    findings.push(clock(&case.host.clock));
    findings
}

fn cpu(case: &Case) -> Finding {
    let check = Check("cpu");
    let used = case.needs.kernel.name();
    let best = case.host.best_kernel;
    if used != best {
        let summary = format!("the {used} crypto kernel is in use, but this CPU can run {best}");
        check.warn(summary, case.edit("remove `kernel`"))
    } else if used == "portable" {
        check.warn(
            "this CPU lacks AVX2, so the portable crypto kernel runs, at a quarter of the speed",
            "virt-xml GUEST --edit --cpu host-passthrough  # on a hypervisor that hides it",
        )
    } else {
        check.ok(format!("the {used} crypto kernel is in use"))
    }
}

fn cores(case: &Case) -> Finding {
    let check = Check("cores");
    let usable = &case.host.cores;
    let workers = case.workers();
    let mut cores = case.worker_cores();
    if let Some(core) = cores.iter().find(|core| !usable.contains(core)) {
        let fix = case.edit(&format!("take `cores` from {}", listed(usable)));
        return check.fail(format!("core {core} does not exist, or may not be used"), fix);
    }
    cores.sort_unstable();
    cores.dedup();
    let count = if cores.is_empty() { usable.len() } else { cores.len() };
    if count < workers {
        let fix = match case.nic.as_ref().filter(|_| case.is_xdp() && case.needs.workers.is_none())
        {
            Some(nic) => nic.set_queues(count),
            None => case.edit(&format!("run at most {} workers, on a core each", usable.len())),
        };
        return check.warn(format!("{workers} workers share {count} core(s)"), fix);
    }
    check.ok(match &cores[..] {
        [] => format!("{workers} worker(s), not pinned, on {count} core(s)"),
        cores => format!("{workers} worker(s), pinned to core(s) {}", listed(cores)),
    })
}

fn linux(case: &Case) -> Finding {
    let check = Check("linux");
    let release = &case.host.linux;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    let version: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    if case.is_xdp() {
        return match (version >= (5, 11), case.host.has_af_xdp) {
            (true, true) => check.ok(format!("Linux {release} has AF_XDP")),
            (true, false) => {
                check.fail(format!("Linux {release} lacks CONFIG_XDP_SOCKETS"), NEWER_LINUX)
            }
            (false, _) => {
                check.fail(format!("Linux {release} is too old: xdp needs 5.11"), NEWER_LINUX)
            }
        };
    }
    let (summary, fix) = match version >= (6, 1) {
        true => (
            format!("io_uring is disabled in Linux {release}"),
            "sysctl -w kernel.io_uring_disabled=0",
        ),
        false => (format!("Linux {release} is too old: io-uring needs 6.1"), NEWER_LINUX),
    };
    match case.needs.backend {
        BackendChoice::Mio => check.ok(format!("Linux {release} supports the mio backend")),
        _ if case.host.has_io_uring => check.ok(format!("Linux {release} has io_uring")),
        BackendChoice::IoUring => check.fail(summary, fix),
        _ => check.warn(summary + ", so the mio backend will be used", fix),
    }
}

fn capabilities(case: &Case) -> Finding {
    let needed = [
        ("CAP_BPF", Capability::CAP_BPF, case.is_xdp()),
        ("CAP_NET_ADMIN", Capability::CAP_NET_ADMIN, case.is_xdp()),
        ("CAP_NET_RAW", Capability::CAP_NET_RAW, case.is_xdp()),
        ("CAP_NET_BIND_SERVICE", Capability::CAP_NET_BIND_SERVICE, case.needs.listen.port() < 1024),
    ];
    let needed = || needed.iter().filter(|(.., is_needed)| *is_needed);
    let missing =
        needed().filter(|(_, capability, _)| !case.host.capabilities.contains(capability));
    let check = Check("capabilities");
    let all = listed(needed().map(|(name, ..)| name));
    match listed(missing.map(|(name, ..)| name)) {
        _ if all.is_empty() => check.ok("this config needs no capabilities"),
        missing if missing.is_empty() => check.ok(format!("this user has {all}")),
        missing => {
            let program = std::env::current_exe().unwrap_or("loopmix".into());
            check.fail(
                format!("this user lacks {missing}; root and the service have them"),
                format!("setcap {}+ep {}", all.to_lowercase(), quoted(program.display())),
            )
        }
    }
}

fn socket_buffer(case: &Case) -> Finding {
    let check = Check("socket_buffer");
    let is_exempt = case.host.capabilities.contains(&Capability::CAP_NET_ADMIN);
    match case.host.most_receive_buffer.filter(|_| !is_exempt) {
        Some(most) if most < RECEIVE_BUFFER => check.warn(
            format!("net.core.rmem_max is {most} bytes, so bursts will be dropped"),
            format!("sysctl -w net.core.rmem_max={RECEIVE_BUFFER}"),
        ),
        None if !is_exempt => check.unknown("net.core.rmem_max cannot be read here"),
        _ => check.ok(format!("each worker gets a {} receive buffer", mebibytes(RECEIVE_BUFFER))),
    }
}

pub(super) fn clock(clock: &Clock) -> Finding {
    let check = Check("clock");
    let fix = "apt install chrony  # or, with timesyncd: timedatectl set-ntp true";
    match clock {
        Clock::Within(error) if *error <= TOLERABLE_ERROR => {
            check.ok(format!("synchronised to within {} ms", error.as_millis()))
        }
        Clock::Unknown => check.unknown("a sandbox hides whether the clock is synchronised"),
        _ => check.warn("the clock is not synchronised, and keys change by the clock", fix),
    }
}
