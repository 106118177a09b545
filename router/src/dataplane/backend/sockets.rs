//! What the two socket backends share: the sockets themselves, and the counting.

mod answer_socket;
#[cfg(test)]
mod namespace_tests;
mod source_ports;
#[cfg(test)]
mod test_harness;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::ops::RangeInclusive;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use loopmix_os::{Frame, FrameArena, FramePool, FrameSize, udp_drops};

pub(super) use self::answer_socket::AnswerSocket;
pub(super) use self::source_ports::PortDraw;
use self::source_ports::SourcePorts;
use super::{BATCH, BackendConfig, KernelDrops};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;

/// A node's listening sockets, one for each worker, and its source ports.
pub(super) struct Sockets {
    config: BackendConfig,
    listeners: Vec<UdpSocket>,
    sources: SourcePorts,
    arena: FrameArena,
    /// Each listener's drops, widened from the kernel's 32 bits.
    drops: Mutex<Vec<u64>>,
}

impl Sockets {
    /// The backend keeps `ring_frames` of each worker's frames for itself.
    pub(super) fn bind(config: &BackendConfig, ring_frames: u32) -> Result<Self> {
        let workers = config.workers.unwrap_or(1);
        ensure!(workers > 0, "a node needs at least one worker");
        // With this much room, a datagram that was cut to fit its frame is still too long to pass.
        let longest = *config.datagram_bytes.end();
        ensure!(
            FrameSize::for_datagram(longest)
                .is_some_and(|n| n.bytes() <= config.frame_size.bytes()),
            "datagrams of {longest} bytes do not fit frames of {} bytes",
            config.frame_size.bytes()
        );
        let listeners = config.bind_listeners(workers)?;
        let sources = SourcePorts::bind(listeners[0].local_addr()?)?;
        let arena =
            config.frame_arena(config.frame_size, workers, ring_frames + 2 * BATCH as u32)?;
        Ok(Self {
            config: config.clone(),
            listeners,
            sources,
            arena,
            drops: Mutex::new(vec![0; workers]),
        })
    }

    pub(super) fn workers(&self) -> usize {
        self.listeners.len()
    }

    pub(super) fn listener(&self, worker: usize) -> Result<UdpSocket> {
        let listener = self.listeners.get(worker).with_context(|| format!("no worker {worker}"))?;
        listener.try_clone().context("cannot share the listening socket; raise the open file limit")
    }

    pub(super) fn answer_socket(&self, worker: usize) -> Result<AnswerSocket> {
        Ok(AnswerSocket::new(self.listener(worker)?, &self.config))
    }

    pub(super) fn frame_pool(&self) -> io::Result<FramePool> {
        self.arena.claim_pool()
    }

    pub(super) fn port_draw(&self) -> PortDraw {
        self.sources.draw()
    }

    pub(super) fn size_check(&self) -> SizeCheck {
        SizeCheck::new(&self.config)
    }

    pub(super) fn kernel_drops(&self) -> KernelDrops {
        let mut totals = loopmix_base::threads::lock(&self.drops);
        for (total, listener) in totals.iter_mut().zip(&self.listeners) {
            if let Ok(low_bits) = udp_drops(listener) {
                *total += u64::from(low_bits.wrapping_sub(*total as u32));
            }
        }
        KernelDrops { ring_full: totals.iter().sum(), wrong_size: 0 }
    }
}

/// The lengths that a datagram may have.
pub(super) struct SizeCheck(RangeInclusive<usize>);

impl SizeCheck {
    pub(super) fn new(config: &BackendConfig) -> Self {
        Self(config.datagram_bytes.clone())
    }

    /// Counts `frames[first..]` as received, and drops those of another length.
    pub(super) fn sift(
        &self,
        frames: &mut Vec<Frame>,
        first: usize,
        pool: &mut FramePool,
        counters: &Counters,
    ) {
        counters.received.add(frames.len() - first);
        let mut kept = first;
        for place in first..frames.len() {
            if self.0.contains(&pool.span(&frames[place]).len()) {
                frames.swap(kept, place);
                kept += 1;
            }
        }
        counters.dropped(DropReason::WrongSize).add(frames.len() - kept);
        frames.drain(kept..).for_each(|frame| pool.release(frame));
    }
}

/// Counts a datagram that the kernel would not send.
pub(super) fn count_refusal(error: &io::Error, counters: &Counters) {
    let reason = match error.kind() {
        ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable | ErrorKind::NetworkDown => {
            DropReason::NoRoute
        }
        _ => DropReason::SendFailed,
    };
    counters.dropped(reason).add(1);
}
