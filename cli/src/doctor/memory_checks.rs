//! Checks that there is enough memory for the frames (packet buffers) and the replay filters.

use caps::Capability;

use super::examine::Case;
use super::finding::{Check, Finding, mebibytes, quoted};
use super::host::Memory;

const UNLOCK: &str = "prlimit --pid $$ --memlock=unlimited  # in a unit, LimitMEMLOCK=infinity";

pub(super) fn all(case: &Case) -> [Finding; 4] {
    [memory(case), runtime_dir(case), memlock(case), huge_pages(case)]
}

/// The bytes that all workers' frames take.
fn frames(case: &Case) -> u64 {
    case.needs.frame_bytes(case.nic.as_ref().map(|nic| &nic.device)) * case.workers() as u64
}

/// With a provider's spool.
fn filters(case: &Case) -> u64 {
    case.needs.runtime_bytes()
}

/// The bytes of reserved huge pages that this node can use.
fn reserved(case: &Case) -> u64 {
    if case.is_running { case.host.memory.reserved } else { case.host.memory.reserved_free }
}

fn memory(case: &Case) -> Finding {
    let check = Check("memory");
    let memory = &case.host.memory;
    let other = case.needs.other_bytes(case.workers() as u64);
    let needed = (frames(case) + filters(case)).saturating_add(other);
    let word = if case.is_running { "total" } else { "free" };
    let spare = match case.is_running {
        true => memory.total,
        false => memory.available + reserved(case).min(frames(case)),
    };
    let summary = format!(
        "frames take {}, replay filters {} and other tables {}, of {} {word}",
        mebibytes(frames(case)),
        mebibytes(filters(case)),
        mebibytes(other),
        mebibytes(spare)
    );
    let fix = case.edit("lower `held_packets` for frames, or `max_rate` for filters");
    match needed {
        _ if memory.total == 0 => check.unknown("/proc/meminfo cannot be read"),
        needed if needed > spare => check.fail(summary, fix),
        needed if needed > spare / 10 * 9 => check.warn(summary, fix),
        _ => check.ok(summary),
    }
}

fn runtime_dir(case: &Case) -> Finding {
    let check = Check("runtime_dir");
    let needed = filters(case);
    let Some(volume) = &case.host.runtime else {
        return check.unknown(format!("{} cannot be read", case.needs.runtime_dir.display()));
    };
    let place = volume.mount_point.display();
    let room = mebibytes(volume.room);
    let to_tmpfs = case.edit("put `runtime_dir` on a tmpfs");
    // A running node's own filters may be among the files of a shared folder.
    let fits = needed <= if case.is_running { volume.size } else { volume.room };
    let shortage =
        format!("replay filters need {}, but {place} has {room} free", mebibytes(needed));
    match (volume.is_tmpfs, fits) {
        (true, true) => check.ok(format!("{place} is a tmpfs with {room} free")),
        (true, false) => {
            let size = (volume.size.saturating_sub(volume.room) + needed).div_ceil(1 << 20) + 16;
            check.fail(shortage, format!("mount -o remount,size={size}m {}", quoted(place)))
        }
        (false, true) => {
            check.warn("the folder is not on a tmpfs, so keys in use reach the disk", to_tmpfs)
        }
        (false, false) => check.fail(shortage, to_tmpfs),
    }
}

fn memlock(case: &Case) -> Finding {
    let check = Check("memlock");
    let host = &case.host;
    let Some(most) = host.most_locked else { return check.ok("locked memory is unlimited") };
    let limit = format!("locked memory is limited to {}", mebibytes(most));
    if host.capabilities.contains(&Capability::CAP_IPC_LOCK) {
        check.ok("CAP_IPC_LOCK lifts the limit on locked memory")
    } else if case.is_xdp() && most < frames(case) {
        check.fail(format!("{limit}, but xdp needs {}", mebibytes(frames(case))), UNLOCK)
    } else if host.memory.swap > 0 {
        check.warn(format!("{limit}, so keys can reach swap"), UNLOCK)
    } else {
        check.ok(format!("{limit}, which is enough as there is no swap"))
    }
}

fn huge_pages(case: &Case) -> Finding {
    let check = Check("huge_pages");
    let memory = &case.host.memory;
    let needed = frames(case);
    if reserved(case) >= needed {
        check.ok(format!("reserved huge pages cover the {} of packet frames", mebibytes(needed)))
    } else if memory.has_transparent_huge_pages {
        check.ok("packet frames can use transparent huge pages")
    } else {
        let pages = (memory.reserved + needed - reserved(case)) / Memory::HUGE_PAGE;
        let summary = "too few huge pages are reserved, and transparent huge pages are off";
        check.warn(summary, format!("sysctl -w vm.nr_hugepages={pages}"))
    }
}
