//! How much memory there is, by `/proc/meminfo` and the control group's limit.

use std::fs;
use std::path::Path;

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
        let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::parse(&meminfo, cgroup_limit(Path::new("/sys/fs/cgroup"), &groups))
    }

    fn parse(meminfo: &str, limit: Option<u64>) -> Self {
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

/// The lowest limit of this process's control group and those above it, in either version of cgroups.
fn cgroup_limit(mount: &Path, groups: &str) -> Option<u64> {
    let limits = groups.lines().filter_map(|line| {
        let (root, file, group) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", group] => (mount.to_owned(), "memory.max", group),
            [_, "memory", group] => (mount.join("memory"), "memory.limit_in_bytes", group),
            _ => return None,
        };
        let read = |group: &Path| {
            fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok()
        };
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    });
    // Version 1 spells no limit as a number close to 2^63.
    limits.filter(|&bytes: &u64| bytes < 1 << 62).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_control_group_caps_memory_and_missing_fields_are_unknown() {
        let meminfo = "MemTotal:        8 kB\nMemAvailable:    2 kB\n";
        let capped = MemoryInfo::parse(meminfo, Some(4096));
        assert_eq!([capped.total, capped.available, capped.swap], [Some(4096), Some(2048), None]);
        assert_eq!(MemoryInfo::parse(meminfo, None).total, Some(8192));
    }

    #[test]
    fn the_lowest_limit_above_a_process_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (path, limit) in [
            ("slice/unit/memory.max", "max"),
            ("slice/memory.max", "700"),
            ("memory/memory.limit_in_bytes", "900"),
        ] {
            let path = mount.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        let limits = ["0::/slice/unit", "3:cpu:/\n4:memory:/docker/id", "0::/"];
        assert_eq!(
            limits.map(|groups| cgroup_limit(mount.path(), groups)),
            [Some(700), Some(900), None]
        );
    }
}
