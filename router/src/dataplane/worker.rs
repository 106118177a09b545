//! A worker's run-to-completion loop: receive, unwrap a batch, send what is due, and sleep if idle.

#[cfg(test)]
mod provider_tests;
#[cfg(test)]
mod stall_tests;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::{Moment, Stopwatch};
use loopmix_os::Frame;

use super::backend::{BATCH, Queue};
use super::counters::SharedCounters;
use super::drop_reason::DropReason;
use super::loop_channel::WorkerLoopChannel;
use super::pipeline::{Context, Pipeline};
use super::send_progress::SendProgress;
use super::snapshot::{Mode, Snapshot};
use super::stage::Stage;
use super::stage_timer::StageTimer;
use super::watch::Subscriber;
use crate::provider::Service;

/// A worker with nothing held still looks up this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// The batches received for each one unwrapped, at most. So a flood of up to this many times the
/// worker's capacity is shed fairly, and a larger one still leaves it time to forward.
const INTAKE_BATCHES: usize = 16;

pub(crate) struct Worker {
    pub(crate) queue: Box<dyn Queue>,
    pub(crate) pipeline: Pipeline,
    pub(crate) snapshots: Subscriber<Snapshot>,
    pub(crate) counters: SharedCounters,
    pub(crate) loop_channel: WorkerLoopChannel,
    /// Only a provider has one.
    pub(crate) service: Option<Service>,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) busy_poll: bool,
    pub(crate) send_progress: SendProgress,
    /// Empty between steps, with room for a batch.
    pub(crate) frames: Vec<Frame>,
}

impl Worker {
    /// Runs until a snapshot says to stop.
    pub(crate) fn run(&mut self) -> Result<()> {
        loop {
            let mut timer = StageTimer::start(self.stopwatch);
            let had_input =
                self.receive(&mut timer)? | self.mix(&mut timer) | self.serve_users(&mut timer)?;
            let (sent, ring_full) = self.send_due(&mut timer)?;
            let held =
                self.pipeline.held() + self.queue.in_flight() - self.queue.answers_in_flight();
            self.counters.held.set(held as u64);
            self.counters.waiting.set(self.pipeline.waiting() as u64);
            self.counters.heartbeat.add(1);
            if had_input || sent {
                timer.commit(&self.counters);
            }
            let mode = self.snapshots.get().mode;
            if matches!(mode, Mode::Draining { .. }) && self.pipeline.waiting() == 0 {
                self.pipeline.hand_over.close();
            }
            match mode {
                Mode::Stopped => return Ok(()),
                _ if held == 0 && self.pipeline.hand_over.is_finished() => return Ok(()),
                _ if had_input => {}
                _ if self.busy_poll && !self.send_progress.is_stalled() => {}
                _ => self.sleep(ring_full)?,
            }
        }
    }

    /// Empties the receive ring into the fair queue. Returns whether anything came.
    fn receive(&mut self, timer: &mut StageTimer) -> Result<bool> {
        self.snapshots.refresh();
        self.service.iter_mut().for_each(|service| service.read_clock(self.stopwatch));
        for round in 0..INTAKE_BATCHES {
            self.queue.receive(&mut self.frames, &self.counters)?;
            // Read after receiving, so that it is never before a packet's true arrival.
            let arrival = timer.end(Stage::Receive);
            let count = self.frames.len();
            if count == 0 {
                return Ok(round > 0);
            }
            self.in_pipeline(timer, |pipeline, frames, context| {
                pipeline.take_in(frames, arrival, context)
            });
            timer.end(Stage::OpenLink);
            if count < BATCH {
                break;
            }
        }
        Ok(true)
    }

    /// Unwraps a batch, if one has gathered. Returns whether it took any packet from the fair queue.
    fn mix(&mut self, timer: &mut StageTimer) -> bool {
        self.in_pipeline(timer, |pipeline, _, context| pipeline.take_from_threads(context));
        let waiting = self.pipeline.waiting();
        if waiting == 0 {
            return false;
        }
        let now = timer.end(Stage::SealAndHold);
        let unwrapped = self.in_pipeline(timer, |pipeline, _, context| pipeline.mix(now, context));
        timer.note_batch(unwrapped, self.pipeline.lanes());
        self.pipeline.waiting() < waiting
    }

    /// Agrees a batch of keys, and sends some of the answers that are due. Returns whether it did either.
    fn serve_users(&mut self, timer: &mut StageTimer) -> Result<bool> {
        let Some(service) = &mut self.service else { return Ok(false) };
        let snapshot = self.snapshots.get();
        let now = timer.end(Stage::SealAndHold);
        let has_agreed = service.end_turn(snapshot, now);
        let now = if has_agreed { timer.end(Stage::AgreeKeys) } else { now };
        let has_answered = service.answer_due(&mut *self.queue, snapshot, &self.counters, now);
        if has_answered {
            self.queue.send(&mut self.frames, &self.counters)?;
            timer.end(Stage::Answer);
        }
        Ok(has_agreed || has_answered)
    }

    /// Sends all that is due, since sending is cheap beside unwrapping and must never fall behind
    /// it. Returns whether anything went, and whether the send ring filled up first.
    fn send_due(&mut self, timer: &mut StageTimer) -> Result<(bool, bool)> {
        let now = timer.end(Stage::SealAndHold);
        let mut room = self.queue.room();
        self.note_send_progress(now, room);
        if self.send_progress.is_stalled() {
            self.drop_due(now, timer);
            return Ok((false, false));
        }
        let mut sent = false;
        loop {
            self.in_pipeline(timer, |pipeline, frames, context| {
                pipeline.release(now, room, frames, context)
            });
            let count = self.frames.len();
            if count > 0 {
                timer.end(Stage::Release);
                self.queue.send(&mut self.frames, &self.counters)?;
                timer.end(Stage::Send);
                sent = true;
            }
            if count < room || room == 0 {
                self.note_send_progress(now, room);
                return Ok((sent, room == 0));
            }
            room = self.queue.room();
        }
    }

    fn note_send_progress(&mut self, now: Moment, room: usize) {
        let is_waiting = room == 0 || self.queue.in_flight() > 0;
        let sent = self.counters.forwarded.get() + self.counters.answers_sent.get();
        self.send_progress.observe(now, sent, is_waiting);
        self.pipeline.hand_over.announce_send_stall(self.send_progress.is_stalled());
        self.counters.send_blocked_millis.set(self.send_progress.blocked_for().as_millis() as u64);
    }

    fn drop_due(&mut self, now: Moment, timer: &mut StageTimer) {
        self.in_pipeline(timer, |pipeline, _, context| {
            pipeline.drop_due(now, DropReason::SendFailed, context)
        });
    }

    fn in_pipeline<T>(
        &mut self,
        timer: &mut StageTimer,
        step: impl FnOnce(&mut Pipeline, &mut Vec<Frame>, &mut Context) -> T,
    ) -> T {
        let mut context = Context {
            pool: self.queue.pool(),
            snapshot: self.snapshots.get(),
            counters: &self.counters,
            loop_channel: &mut self.loop_channel,
            service: self.service.as_mut(),
            ended: &mut |stage| timer.end(stage),
        };
        step(&mut self.pipeline, &mut self.frames, &mut context)
    }

    /// Behind a full ring, packets that are due are no reason to wake.
    fn sleep(&mut self, ring_full: bool) -> Result<()> {
        let now = self.stopwatch.now();
        let wake_ups = [
            self.pipeline.next_release().filter(|_| !ring_full),
            self.pipeline.next_mix(self.snapshots.get()),
            self.service.as_ref().and_then(|service| service.next_turn(self.snapshots.get(), now)),
            self.send_progress.retry_after().map(|pause| now.plus(pause)),
        ];
        let wake_up = wake_ups.into_iter().flatten().fold(now.plus(LONGEST_SLEEP), Moment::min);
        if wake_up <= now {
            return Ok(());
        }
        if self.pipeline.hand_over.announce_sleep(wake_up) {
            self.queue.wait(wake_up.since(now))?;
        }
        self.pipeline.hand_over.announce_waking();
        Ok(())
    }
}
