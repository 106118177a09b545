//! A process's use of resources, and a node's packet counters.

use std::time::Duration;

use loopmix_node::Status;
use loopmix_testkit::{Process, wait_for};
use nix::time::ClockId;
use nix::unistd::Pid;

pub(crate) fn resident_mebibytes(process: &Process) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes = line.expect("the process is alive").trim_end_matches("kB").trim();
    kibibytes.parse::<f64>().unwrap() / 1024.0
}

pub(crate) fn descriptors(process: &Process) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().count()
}

/// Of all its threads, in user and kernel mode.
pub(crate) fn cpu_time(process: &Process) -> Duration {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(process.id().cast_signed()));
    clock.and_then(ClockId::now).unwrap().into()
}

/// The packets that were dropped for any of `reasons`.
pub(crate) fn dropped(status: &Status, reasons: &[&str]) -> usize {
    reasons.iter().map(|&reason| status.dropped[reason] as usize).sum()
}

/// Waits until received + originated = forwarded + delivered + held + dropped.
///
/// A batch under way upsets the sum, and could also hide an error in it. So it must hold several
/// times running.
#[track_caller]
pub(crate) fn expect_balance(name: &str, read: impl Fn() -> Status) -> Status {
    let balances = |status: &Status| {
        let dropped: u64 = status.dropped.values().sum();
        status.received + status.originated
            == status.forwarded + status.delivered + status.held + dropped
    };
    wait_for(&format!("{name} to account for every packet"), || {
        (0..4).all(|_| balances(&read())).then(&read).filter(balances)
    })
}
