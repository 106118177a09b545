//! For benchmarks: a backend that reads datagrams from memory, and sends them nowhere.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use loopmix_os::{Doorbell, Frame, FrameArena, FramePool, wait_readable};

use super::{BATCH, Backend, BackendConfig, KernelDrops, Outgoing, Queue};
use crate::dataplane::counters::Counters;

const SOURCE: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9));

/// A provider is fed no more pulls while this many wait for their answers.
const UNANSWERED: u64 = 12_000;

/// Worker `n` of `workers` takes every batch whose number leaves that remainder.
#[derive(Clone)]
pub struct MemoryBackend {
    config: BackendConfig,
    arena: Arc<FrameArena>,
    datagrams: Arc<OnceLock<Arc<Vec<u8>>>>,
}

impl MemoryBackend {
    /// Where every datagram seems to come from.
    pub const SOURCE: SocketAddr = SOURCE;

    /// Nothing comes in until it is fed.
    pub fn new(config: BackendConfig) -> Result<Self> {
        let workers = config.workers.unwrap_or(1);
        let arena = config.frame_arena(config.frame_size, workers, 2 * BATCH as u32)?;
        Ok(Self { config, arena: arena.into(), datagrams: Arc::default() })
    }

    /// Lets in `datagrams`, which lie end to end. Only the first call counts.
    pub fn feed(&self, datagrams: Arc<Vec<u8>>) {
        let _ = self.datagrams.set(datagrams);
    }
}

struct MemoryQueue {
    source: MemoryBackend,
    pool: FramePool,
    doorbell: Arc<Doorbell>,
    next_batch: usize,
    turn: u64,
    answered: u64,
}

impl Backend for MemoryBackend {
    fn name(&self) -> &'static str {
        "memory"
    }

    fn workers(&self) -> usize {
        self.config.workers.unwrap_or(1)
    }

    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        let pool = self.arena.claim_pool()?;
        Ok(Box::new(MemoryQueue {
            source: self.clone(),
            pool,
            doorbell,
            next_batch: worker,
            turn: 0,
            answered: 0,
        }))
    }

    fn kernel_drops(&self) -> KernelDrops {
        KernelDrops::default()
    }
}

impl Queue for MemoryQueue {
    fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        let bytes = *self.source.config.datagram_bytes.end();
        let datagrams = self.source.datagrams.get();
        let batch = datagrams.and_then(|all| all.chunks(BATCH * bytes).nth(self.next_batch));
        // One batch for each turn of the worker, which is what it can unwrap.
        let is_new_turn = std::mem::replace(&mut self.turn, counters.heartbeat.get()) != self.turn;
        let is_behind = self.source.config.serves_users
            && counters.delivered.get() > self.answered + UNANSWERED;
        if let Some(batch) = batch.filter(|_| is_new_turn && !is_behind) {
            self.next_batch += self.source.workers();
            frames.extend(
                batch.chunks(bytes).filter_map(|datagram| self.pool.take_with(datagram, SOURCE)),
            );
            counters.received.add(frames.len());
        }
        Ok(())
    }

    fn room(&mut self) -> usize {
        BATCH
    }

    /// Reads every byte, as a checksum would, so that a packet that has gone cold costs what it
    /// should.
    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        counters.forwarded.add(frames.len());
        for mut frame in frames.drain(..) {
            black_box(self.pool.datagram(&mut frame).iter().fold(0, |sum, byte| sum ^ byte));
            self.pool.release(frame);
        }
        Ok(())
    }

    fn answer(&mut self, answer: Outgoing, counters: &Counters) {
        self.answered += 1;
        for _ in 0..answer.count {
            let Some(mut frame) = self.pool.take_for(answer.datagram_bytes, SOURCE) else {
                continue;
            };
            (answer.write)(self.pool.datagram(&mut frame));
            black_box(self.pool.datagram(&mut frame).iter().fold(0, |sum, byte| sum ^ byte));
            self.pool.release(frame);
            counters.answers_sent.add(1);
        }
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        wait_readable([self.doorbell.as_fd()], timeout.min(Duration::from_millis(1)))?;
        self.doorbell.clear();
        Ok(())
    }
}
