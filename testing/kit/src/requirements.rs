//! Checks for privileges and kernel features. Each skips the test if it returns false.
//!
//! None uses loopmix's own probes, so that a bug in one of those cannot switch tests off.

use std::fs;
use std::net::{Ipv6Addr, UdpSocket};
use std::sync::OnceLock;

use io_uring::IoUring;

use crate::{Host, Programs, skip, skip_unsupported};

/// The capabilities that tests use as root, with their numbers. A container may withhold any.
const CAPABILITIES: [(&str, u32); 12] = [
    ("CAP_CHOWN", 0),
    ("CAP_DAC_OVERRIDE", 1),
    ("CAP_KILL", 5),
    ("CAP_SETGID", 6),
    ("CAP_SETUID", 7),
    ("CAP_SETPCAP", 8),
    ("CAP_NET_BIND_SERVICE", 10),
    ("CAP_NET_ADMIN", 12),
    ("CAP_NET_RAW", 13),
    ("CAP_IPC_LOCK", 14),
    ("CAP_SYS_PTRACE", 19),
    ("CAP_SYS_ADMIN", 21),
];

/// Whether the test can make [`Host`]s, join them, mount file systems and use XDP.
pub fn have_root() -> bool {
    static KERNEL_LACKS: OnceLock<Option<&str>> = OnceLock::new();
    if let Some(need) = missing_privilege() {
        skip(&need);
        return false;
    }
    let Some(programs) = Programs::find("ip mount nsenter sh unshare") else { return false };
    if !namespaces_work(&programs) {
        skip("permission to make namespaces, to mount in them and to write to /proc/sys");
        return false;
    }
    let lacking = KERNEL_LACKS.get_or_init(|| missing_kernel_feature(&programs));
    lacking.inspect(|feature| skip_unsupported(&format!("a kernel with {feature}"))).is_none()
}

/// Whether the kernel allows io_uring, with the features of Linux 6.1.
pub fn have_io_uring() -> bool {
    // Closing a ring interrupts a system call of the thread that made it.
    let probe = std::thread::spawn(|| {
        let ring: std::io::Result<IoUring> =
            IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(2);
        ring.is_ok()
    });
    supported(
        probe.join().expect("the probe ends"),
        "a kernel that allows io_uring, from Linux 6.1",
    )
}

/// Whether the loopback interface has an IPv6 address.
pub fn have_ipv6() -> bool {
    supported(UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok(), "IPv6 on loopback")
}

/// Whether the kernel has `feature`, which the shell script `probe` tries on a new [`Host`].
/// Check [`have_root`] first. `programs` must include `sh`.
pub fn have_kernel_feature(feature: &str, programs: &Programs, probe: &str) -> bool {
    supported(succeeds_on_new_host(programs, probe), &format!("a kernel with {feature}"))
}

fn supported(is_supported: bool, need: &str) -> bool {
    if !is_supported {
        skip_unsupported(need);
    }
    is_supported
}

fn missing_privilege() -> Option<String> {
    if !nix::unistd::geteuid().is_root() {
        return Some("root".into());
    }
    let users = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    if !users.is_empty() && !users.split_whitespace().eq(["0", "0", "4294967295"]) {
        return Some("root outside a user namespace".into());
    }
    let status = fs::read_to_string("/proc/self/status").expect("/proc is mounted");
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:")).expect("a CapEff line");
    let mask = u64::from_str_radix(mask.trim(), 16).expect("a hexadecimal mask");
    let missing = CAPABILITIES.iter().find(|(_, number)| mask & (1 << number) == 0);
    missing.map(|(name, _)| format!("root with {name}"))
}

/// A seccomp or AppArmor profile can forbid these even to a process with every capability.
fn namespaces_work(programs: &Programs) -> bool {
    static WORK: OnceLock<bool> = OnceLock::new();
    *WORK.get_or_init(|| {
        let script = "mount -t sysfs sysfs /sys; echo 0 > /proc/sys/net/ipv4/conf/all/arp_ignore";
        let mut command = programs.command("unshare");
        command.args(["--net", "--mount", "sh", "-ec", script]);
        command.output().expect("unshare runs").status.success()
    })
}

fn missing_kernel_feature(programs: &Programs) -> Option<&'static str> {
    let protocols = fs::read_to_string("/proc/net/protocols").unwrap_or_default();
    if !protocols.lines().any(|line| line.starts_with("XDP ")) {
        return Some("AF_XDP");
    }
    if !fs::exists("/proc/sys/net/ipv6").unwrap_or(false) {
        return Some("IPv6");
    }
    let has_link_type = |kind| succeeds_on_new_host(programs, &format!("ip link add type {kind}"));
    ["veth", "bridge"].into_iter().find(|&kind| !has_link_type(kind))
}

fn succeeds_on_new_host(programs: &Programs, script: &str) -> bool {
    let output = Host::create().enter(|| programs.command("sh").args(["-ec", script]).output());
    output.expect("sh runs").status.success()
}
