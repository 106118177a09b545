//! The io_uring backend: one system call takes in a batch, and one sends a batch.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use loopmix_os::{Doorbell, Frame, FramePool, UdpRing};

use super::sockets::{AnswerSocket, PortDraw, SizeCheck, Sockets, count_refusal};
use super::{BATCH, Backend, BackendConfig, KernelDrops, Outgoing, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;

pub(crate) struct UringBackend(Sockets);

impl UringBackend {
    /// Fails before it binds anything if [`probe`](Self::probe) does.
    pub(crate) fn new(config: &BackendConfig) -> Result<Self> {
        Self::probe()?;
        Sockets::bind(config, UdpRing::FRAMES).map(Self)
    }

    /// Whether this host lets this process use io_uring, and if not, why.
    pub(crate) fn probe() -> Result<()> {
        UdpRing::probe().map_err(explain)
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    let cause = match error.kind() {
        ErrorKind::PermissionDenied => "a seccomp profile or kernel.io_uring_disabled forbids it",
        ErrorKind::Unsupported => "the kernel lacks it, or a sandbox hides it",
        ErrorKind::InvalidInput => "it needs Linux 6.1 or later",
        ErrorKind::OutOfMemory => "memory is short, or the limit on locked memory is too low",
        _ => "the kernel refused to make a ring",
    };
    anyhow!(error)
        .context(format!("cannot use io_uring: {cause}; the mio backend works without it"))
}

impl Backend for UringBackend {
    fn name(&self) -> &'static str {
        "io-uring"
    }

    fn workers(&self) -> usize {
        self.0.workers()
    }

    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        let pool = self.0.frame_pool()?;
        let ring = UdpRing::new(self.0.listener(worker)?, doorbell, &pool).map_err(explain)?;
        Ok(Box::new(UringQueue {
            ring,
            pool,
            answers: self.0.answer_socket(worker)?,
            ports: self.0.port_draw(),
            sizes: self.0.size_check(),
        }))
    }

    #[cfg(test)]
    fn address(&self) -> std::net::SocketAddr {
        self.0.listener(0).unwrap().local_addr().unwrap()
    }

    fn kernel_drops(&self) -> KernelDrops {
        self.0.kernel_drops()
    }
}

struct UringQueue {
    ring: UdpRing,
    pool: FramePool,
    answers: AnswerSocket,
    ports: PortDraw,
    sizes: SizeCheck,
}

impl UringQueue {
    fn count_ended_sends(&mut self, counters: &Counters) {
        for outcome in self.ring.outcomes() {
            match outcome {
                Ok(()) => counters.forwarded.add(1),
                Err(error) => count_refusal(&error, counters),
            }
        }
    }
}

impl Queue for UringQueue {
    fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        let first = frames.len();
        self.ring.receive(&mut self.pool, frames, BATCH).context("cannot receive from io_uring")?;
        self.sizes.sift(frames, first, &mut self.pool, counters);
        self.count_ended_sends(counters);
        Ok(())
    }

    fn room(&mut self) -> usize {
        self.ring.room().min(BATCH)
    }

    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        for (frame, socket) in frames.drain(..).zip(self.ports.sockets()) {
            if let Err(frame) = self.ring.queue_send(socket, &self.pool, frame) {
                counters.dropped(DropReason::SendFailed).add(1);
                self.pool.release(frame);
            }
        }
        self.ring.submit(&mut self.pool).context("cannot send through io_uring")?;
        self.count_ended_sends(counters);
        Ok(())
    }

    fn in_flight(&self) -> usize {
        self.ring.in_flight()
    }

    fn answer(&mut self, answer: Outgoing, counters: &Counters) {
        self.answers.send(answer, counters);
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        self.ring.wait(&mut self.pool, timeout).context("cannot wait in io_uring")
    }
}
