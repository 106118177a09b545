//! Reads the host's CPU, kernel, clock and memory settings. Sizes are in bytes.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use caps::CapsHashSet;
use loopmix_crypto::Kernel;
use loopmix_node::HostRequirements;
use loopmix_os::privileges::real_capabilities;
use loopmix_os::{MemoryInfo, UdpRing, XdpSocket};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;
use nix::sys::utsname::uname;
use nix::unistd::Pid;

pub(super) struct Host {
    pub(super) best_kernel: &'static str,
    pub(super) linux: String,
    pub(super) has_af_xdp: bool,
    pub(super) has_io_uring: bool,
    pub(super) capabilities: CapsHashSet,
    pub(super) cores: Vec<usize>,
    /// How many CPUs Linux counts as possible, including any that are absent or offline.
    pub(super) possible_cpus: u32,
    pub(super) clock: Clock,
    pub(super) has_irqbalance: bool,
    pub(super) most_receive_buffer: Option<u64>,
    /// The hard limit on locked memory. `None` means no limit.
    pub(super) most_locked: Option<u64>,
    pub(super) memory: Memory,
    pub(super) runtime: Option<Volume>,
}

pub(super) enum Clock {
    Within(Duration),
    Adrift,
    Unknown,
}

pub(super) struct Memory {
    pub(super) total: u64,
    pub(super) available: u64,
    pub(super) swap: u64,
    /// The memory reserved as huge pages of the size that frames use.
    pub(super) reserved: u64,
    pub(super) reserved_free: u64,
    pub(super) has_transparent_huge_pages: bool,
}

/// The file system that has the replay filters.
pub(super) struct Volume {
    pub(super) mount_point: PathBuf,
    pub(super) is_tmpfs: bool,
    pub(super) size: u64,
    /// The free space, plus the space that the node's own filters take.
    pub(super) room: u64,
}

impl Host {
    pub(super) fn read(needs: &HostRequirements) -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        let most_locked = getrlimit(Resource::RLIMIT_MEMLOCK).map(|(_, hard)| hard);
        let is_irqbalance =
            |process: fs::DirEntry| text(process.path().join("comm")) == "irqbalance";
        Self {
            best_kernel: Kernel::best().name(),
            linux: uname().map(|host| host.release().to_string_lossy().into()).unwrap_or_default(),
            has_af_xdp: XdpSocket::is_supported(),
            has_io_uring: UdpRing::probe().is_ok(),
            capabilities: real_capabilities(),
            cores: (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect(),
            possible_cpus: cores_in(&text("/sys/devices/system/cpu/possible")).len().max(1) as u32,
            clock: Self::clock(),
            has_irqbalance: entries("/proc").any(is_irqbalance),
            most_receive_buffer: text("/proc/sys/net/core/rmem_max").parse().ok(),
            most_locked: most_locked.ok().filter(|&bytes| bytes != RLIM_INFINITY),
            memory: Memory::read(),
            runtime: Volume::of(&needs.runtime_dir),
        }
    }

    pub(super) fn clock() -> Clock {
        let known = |error: Option<_>| error.map_or(Clock::Adrift, Clock::Within);
        loopmix_os::clock_error().map_or(Clock::Unknown, known)
    }
}

impl Memory {
    pub(super) const HUGE_PAGE: u64 = loopmix_os::HUGE_PAGE as u64;

    fn read() -> Self {
        let info = MemoryInfo::read();
        let pages = |name: &str| {
            let count = text(format!("/sys/kernel/mm/hugepages/hugepages-2048kB/{name}"));
            count.parse().unwrap_or(0) * Self::HUGE_PAGE
        };
        let transparent = text("/sys/kernel/mm/transparent_hugepage/enabled");
        Self {
            total: info.total.unwrap_or(0),
            available: info.available.unwrap_or(0),
            swap: info.swap.unwrap_or(0),
            reserved: pages("nr_hugepages"),
            reserved_free: pages("free_hugepages").saturating_sub(pages("resv_hugepages")),
            has_transparent_huge_pages: !transparent.is_empty() && !transparent.contains("[never]"),
        }
    }
}

impl Volume {
    /// `folder` need not exist yet.
    fn of(folder: &Path) -> Option<Self> {
        let existing = folder.ancestors().find_map(|path| path.canonicalize().ok())?;
        let device = |path: &Path| nix::sys::stat::stat(path).map(|status| status.st_dev);
        let mount_point = existing.ancestors().take_while(|path| device(path) == device(&existing));
        let kind = statfs(&existing).ok()?;
        let space = statvfs(&existing).ok()?;
        let filters =
            entries(folder).filter(|file| file.path().extension() == Some("filter".as_ref()));
        let own: u64 = filters.filter_map(|file| Some(file.metadata().ok()?.len())).sum();
        Some(Self {
            mount_point: mount_point.last()?.into(),
            is_tmpfs: kind.filesystem_type() == TMPFS_MAGIC,
            size: space.blocks() * space.fragment_size(),
            room: space.blocks_available() * space.fragment_size() + own,
        })
    }
}

/// The trimmed content of a file in /proc or /sys, or an empty string if it cannot be read.
pub(super) fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

pub(super) fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = fs::DirEntry> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

/// Reads a list such as `0-3,8`.
pub(super) fn cores_in(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    list.split(',').filter_map(range).flatten().map(usize::from).collect()
}
