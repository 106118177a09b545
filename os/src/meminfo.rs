//! How much memory there is, by `/proc/meminfo` and the control group's limit.

use std::fs;

/// Sizes in bytes. What the kernel does not tell is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryInfo {
    /// All that this process could have.
    pub total: Option<u64>,
    /// What it could have now, without swapping.
    pub available: Option<u64>,
    /// The size of the swap space.
    pub swap: Option<u64>,
    /// The control group's limit, which the first two already respect.
    pub limit: Option<u64>,
}

impl MemoryInfo {
    /// Reads the present values.
    pub fn read() -> Self {
        let text = |path| fs::read_to_string(path).unwrap_or_default();
        Self::parse(&text("/proc/meminfo"), &text("/sys/fs/cgroup/memory.max"))
    }

    fn parse(meminfo: &str, cgroup_limit: &str) -> Self {
        let limit = cgroup_limit.trim().parse().ok();
        let field = |name: &str| {
            let line = meminfo.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
        };
        let limited = |name| field(name).map(|bytes| bytes.min(limit.unwrap_or(u64::MAX)));
        Self {
            total: limited("MemTotal:"),
            available: limited("MemAvailable:"),
            swap: field("SwapTotal:"),
            limit,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_control_group_caps_memory_and_missing_fields_are_unknown() {
        let meminfo = "MemTotal:        8 kB\nMemAvailable:    2 kB\n";
        let capped = MemoryInfo::parse(meminfo, "4096\n");
        assert_eq!([capped.total, capped.available, capped.swap], [Some(4096), Some(2048), None]);
        assert_eq!(MemoryInfo::parse(meminfo, "max\n").total, Some(8192));
    }
}
