//! Assigns CPU cores to workers and load, and sets the memory budget of a benchmark.

use std::fs::read_to_string;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);
const GIB: u64 = 1 << 30;

/// A set of logical CPUs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cores(Vec<usize>);

/// The cores for the workers, and those for the load.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    pub(crate) workers: Cores,
    /// For generator and sink.
    pub(crate) others: Cores,
    /// Whether generator and sink compete with a worker, on its CPU or on a hyperthread of it.
    pub(crate) shares_cores: bool,
}

impl Cores {
    /// The cores that this thread may run on.
    pub(crate) fn usable() -> Result<Self> {
        let set = sched_getaffinity(THIS_THREAD).context("cannot list the usable cores")?;
        Ok(Self((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect()))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn ids(&self) -> &[usize] {
        &self.0
    }

    pub(crate) fn each(&self) -> impl Iterator<Item = Self> {
        self.0.iter().map(|&cpu| Self(vec![cpu]))
    }

    /// Keeps the calling thread, and any that it starts, on these cores.
    pub(crate) fn pin_this_thread(&self) -> Result<()> {
        let mut set = CpuSet::new();
        self.0.iter().try_for_each(|&cpu| set.set(cpu))?;
        sched_setaffinity(THIS_THREAD, &set)
            .with_context(|| format!("cannot pin a thread to cores {:?}", self.0))
    }

    /// Gives each worker a physical core if it can. It starts with the highest, since core 0
    /// handles the most interrupts.
    pub(crate) fn place(&self, workers: usize) -> Placement {
        self.place_by(workers, |cpu| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            read_to_string(path).unwrap_or_else(|_| cpu.to_string())
        })
    }

    fn place_by<Core: Eq>(&self, count: usize, core_of: impl Fn(usize) -> Core) -> Placement {
        let mut taken = Vec::new();
        let mut workers = Vec::new();
        let mut spare = Vec::new();
        let mut siblings = Vec::new();
        for &cpu in self.0.iter().rev() {
            let core = core_of(cpu);
            if taken.contains(&core) {
                siblings.push(cpu);
            } else if workers.len() < count {
                taken.push(core);
                workers.push(cpu);
            } else {
                spare.push(cpu);
            }
        }
        workers.extend(siblings.drain(..(count - workers.len()).min(siblings.len())));
        let shares_cores = spare.is_empty();
        let others = [spare, siblings].into_iter().find(|cpus| !cpus.is_empty());
        let others = others.map_or_else(|| self.clone(), Self);
        Placement { workers: Self(workers), others, shares_cores }
    }
}

/// A third of the memory that the machine and the control group have to spare, and at most 4 GiB.
pub(crate) fn memory_budget() -> usize {
    let info = loopmix_os::MemoryInfo::read();
    let spare = info.available.unwrap_or(GIB.min(info.limit.unwrap_or(GIB)));
    usize::try_from((spare / 3).min(4 * GIB)).unwrap_or(usize::MAX / 4)
}

/// A process's resident memory of one `kind`, as its status in /proc names that.
pub(crate) fn resident_bytes(process: u32, kind: &str) -> Option<u64> {
    let status = read_to_string(format!("/proc/{process}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(kind)?.strip_prefix(':'))?;
    value.split_whitespace().next()?.parse::<u64>().ok().map(|kib| kib << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hyperthreads_of_a_worker_are_used_last() {
        let place = |workers| {
            let at = Cores(vec![0, 1, 2, 3]).place_by(workers, |cpu| cpu / 2);
            (at.workers.0, at.others.0, at.shares_cores)
        };
        assert_eq!(place(1), (vec![3], vec![1, 0], false));
        assert_eq!(place(2), (vec![3, 1], vec![2, 0], true));
        assert_eq!(place(3), (vec![3, 1, 2], vec![0], true));
        assert_eq!(place(4), (vec![3, 1, 2, 0], vec![0, 1, 2, 3], true));
    }
}
