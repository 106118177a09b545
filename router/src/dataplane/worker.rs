//! The loop that joins one queue to one pipeline.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loopmix_os::Frame;

use super::backend::{BATCH, Queue};
use super::counters::Counters;
use super::feed::Feed;
use super::hatch::WorkerSide;
use super::pipeline::{Context, Pipeline};
use super::snapshot::{Mode, Snapshot};
use super::time::Stopwatch;
use super::wicket::WorkerWicket;

/// A worker with nothing held still looks up this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// How long to leave a full send ring alone.
const SEND_RING_PAUSE: Duration = Duration::from_micros(100);

pub(crate) struct Worker {
    pub(crate) queue: Box<dyn Queue>,
    pub(crate) pipeline: Pipeline,
    pub(crate) snapshots: Feed<Snapshot>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) hatch: WorkerSide,
    pub(crate) wicket: Option<WorkerWicket>,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) busy_poll: bool,
}

impl Worker {
    /// Runs until a snapshot says to stop.
    pub(crate) fn run(mut self) -> Result<()> {
        let mut frames = Vec::with_capacity(BATCH);
        loop {
            let start = self.stopwatch.now();
            let received = self.receive(&mut frames)?;
            let (sent, ring_full) = self.send_due(&mut frames)?;
            let held = self.pipeline.held() + self.queue.in_flight();
            self.counters.held.set(held as u64);
            if received || sent {
                self.counters.busy_nanos.add(self.stopwatch.now().since(start).as_nanos() as usize);
            }
            match self.snapshots.get().mode {
                Mode::Stopped => return Ok(()),
                Mode::Draining { .. } if held == 0 => return Ok(()),
                _ if received || self.busy_poll => {}
                _ if ring_full => self.queue.wait(SEND_RING_PAUSE)?,
                _ => self.sleep()?,
            }
        }
    }

    /// Returns whether anything came.
    fn receive(&mut self, frames: &mut Vec<Frame>) -> Result<bool> {
        self.queue.receive(frames, &self.counters)?;
        self.snapshots.refresh();
        let received = !frames.is_empty();
        // Read after receiving, so that it is never before a packet's true arrival.
        let arrival = self.stopwatch.now();
        let (pipeline, mut context) = self.pipeline();
        if received {
            pipeline.take_in(frames, arrival, &mut context);
        }
        pipeline.originate(&mut context);
        let from_users = pipeline.take_from_users(&mut context);
        if let Some(wicket) = &mut self.wicket {
            wicket.visits.announce();
            wicket.deliveries.announce();
        }
        Ok(received || from_users > 0)
    }

    /// Sends all that is due, since sending is cheap beside unwrapping and must never fall behind
    /// it. Returns whether anything went, and whether the send ring filled up first.
    fn send_due(&mut self, frames: &mut Vec<Frame>) -> Result<(bool, bool)> {
        let (now, mut sent) = (self.stopwatch.now(), false);
        loop {
            let room = self.queue.room();
            let (pipeline, mut context) = self.pipeline();
            pipeline.release(now, room, frames, &mut context);
            let count = frames.len();
            if count > 0 {
                self.queue.send(frames, &self.counters)?;
                sent = true;
            }
            if count < room || room == 0 {
                return Ok((sent, room == 0));
            }
        }
    }

    fn pipeline(&mut self) -> (&mut Pipeline, Context<'_>) {
        let Self { queue, pipeline, snapshots, counters, hatch, wicket, .. } = self;
        (
            pipeline,
            Context {
                pool: queue.pool(),
                snapshot: snapshots.get(),
                counters,
                hatch,
                wicket: wicket.as_mut(),
            },
        )
    }

    fn sleep(&mut self) -> Result<()> {
        let idle = self.pipeline.idle_for(self.stopwatch.now());
        match idle.map_or(LONGEST_SLEEP, |idle| idle.min(LONGEST_SLEEP)) {
            Duration::ZERO => Ok(()),
            timeout => self.queue.wait(timeout),
        }
    }
}
