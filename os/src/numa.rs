//! Placing memory near the cores that use it.

use std::{io, ptr};

use crate::errno::check;

const MOST_NODES: usize = 1024;

/// A group of cores with its own memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NumaNode(u32);

impl NumaNode {
    /// The node on which the calling thread is running.
    pub fn current() -> Self {
        let mut node = 0u32;
        let none = ptr::null_mut::<u32>();
        // SAFETY: `node` is writable, and the other two arguments may be null.
        unsafe { libc::syscall(libc::SYS_getcpu, none, &raw mut node, none) };
        Self(node)
    }

    /// Spreads the pages that the calling thread touches first over `nodes`, from now on.
    pub fn allocate_on(nodes: &[Self]) -> io::Result<()> {
        let mut mask = [0u64; MOST_NODES / 64];
        for node in nodes.iter().map(|node| node.0 as usize).filter(|&node| node < MOST_NODES) {
            mask[node / 64] |= 1 << (node % 64);
        }
        // SAFETY: the kernel reads at most `MOST_NODES` bits, which `mask` has.
        let set = unsafe {
            libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_INTERLEAVE, mask.as_ptr(), MOST_NODES)
        };
        check(set).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_takes_the_policy() {
        let node = NumaNode::current();
        if let Err(error) = NumaNode::allocate_on(&[node]) {
            let _ = io::Write::write_all(
                &mut io::stderr(),
                format!("SKIPPED NUMA placement: {error}\n").as_bytes(),
            );
            return assert!(matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)));
        }
        let maps = std::fs::read_to_string("/proc/thread-self/numa_maps").unwrap();
        assert!(maps.contains(&format!("interleave:{}", node.0)));
    }
}
