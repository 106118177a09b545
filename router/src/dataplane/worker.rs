//! A worker's run-to-completion loop: receive, unwrap a batch, send what is due, and sleep if idle.

#[cfg(test)]
mod tests;
#[cfg(test)]
mod turn_tests;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_os::{Doorbell, Frame};
use rand::RngExt;

use super::backend::{BATCH, Backend, BackendConfig, Queue};
use super::clock::Clock;
use super::counters::SharedCounters;
use super::drop_reason::DropReason;
use super::hand_over::HandOver;
use super::last_hop::LastHop;
use super::loop_channel::WorkerLoopChannel;
use super::pipeline::{Context, Pipeline, PipelineConfig};
use super::send_progress::SendProgress;
use super::snapshot::{Mode, Snapshot};
use super::stage::Stage;
use super::stage_timer::StageTimer;
use super::watch::Subscriber;

/// A worker with nothing held still looks up this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// The batches received for each one unwrapped, at most. So a flood of up to this many times the
/// worker's capacity is shed fairly, and a larger one still leaves it time to forward.
const INTAKE_BATCHES: usize = 16;

/// What every worker is built from.
#[derive(Clone)]
pub struct WorkerConfig {
    pub backend: Arc<dyn Backend>,
    pub backend_config: BackendConfig,
    pub pipeline: PipelineConfig,
}

/// A worker that is connected to the others, and has neither its queue nor its memory yet. It can
/// be sent to the thread that will run it.
pub struct UnopenedWorker {
    pub(super) config: WorkerConfig,
    pub(super) index: usize,
    pub(super) doorbell: Arc<Doorbell>,
    pub(super) hand_over: HandOver,
    pub(super) snapshots: Subscriber<Snapshot>,
    pub(super) counters: SharedCounters,
    pub(super) loop_channel: WorkerLoopChannel,
    pub(super) last_hop: Option<Box<dyn LastHop>>,
    /// Boxed, so that moving to a thread leaves no copy that is never wiped.
    pub(super) rng: Box<SecureRng>,
}

impl UnopenedWorker {
    /// Opens its queue. Call this for one worker after another.
    pub fn open(mut self, clock: &impl Clock) -> Result<Worker> {
        let WorkerConfig { backend, backend_config, pipeline } = self.config;
        let rng = SecureRng::from_seed(self.rng.random());
        Ok(Worker {
            queue: backend.open(self.index, self.doorbell)?,
            pipeline: Pipeline::new(pipeline, self.hand_over, clock.moment(), rng),
            snapshots: self.snapshots,
            counters: self.counters,
            loop_channel: self.loop_channel,
            last_hop: self.last_hop,
            busy_poll: backend_config.busy_poll,
            is_asleep: false,
            send_progress: SendProgress::default(),
            frames: Vec::with_capacity(BATCH),
        })
    }
}

/// When a worker wants its next turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextTurn {
    /// It may have more to do.
    AtOnce,
    /// After this time, or sooner if a datagram arrives or its doorbell rings.
    After(Duration),
    /// It has drained, or was told to stop.
    Never,
}

/// One queue and one pipeline.
pub struct Worker {
    queue: Box<dyn Queue>,
    pipeline: Pipeline,
    snapshots: Subscriber<Snapshot>,
    counters: SharedCounters,
    loop_channel: WorkerLoopChannel,
    /// Only a provider has one.
    last_hop: Option<Box<dyn LastHop>>,
    busy_poll: bool,
    /// What the other workers were last told.
    is_asleep: bool,
    send_progress: SendProgress,
    /// Empty between steps, with room for a batch.
    frames: Vec<Frame>,
}

impl Worker {
    /// Takes turns, and sleeps between them, until it has ended.
    pub fn run(&mut self, clock: &impl Clock) -> Result<()> {
        loop {
            match self.turn(clock)? {
                NextTurn::AtOnce => {}
                NextTurn::After(time) => self.queue.wait(time)?,
                NextTurn::Never => return Ok(()),
            }
        }
    }

    /// Does a bounded amount of work, and waits for nothing. A turn that is early does no harm.
    pub fn turn(&mut self, clock: &impl Clock) -> Result<NextTurn> {
        if std::mem::take(&mut self.is_asleep) {
            self.pipeline.hand_over.announce_waking();
        }
        let mut timer = StageTimer::start(clock);
        self.snapshots.refresh();
        if let Some(last_hop) = &mut self.last_hop {
            last_hop.begin_turn(clock.now());
        }
        let had_input =
            self.receive(&mut timer)? | self.mix(&mut timer) | self.serve_users(&mut timer)?;
        let (sent, ring_full) = self.send_due(&mut timer)?;
        let held = self.pipeline.held() + self.queue.in_flight() - self.queue.answers_in_flight();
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
        Ok(match mode {
            Mode::Stopped => NextTurn::Never,
            _ if held == 0 && self.pipeline.hand_over.is_finished() => NextTurn::Never,
            _ if had_input => NextTurn::AtOnce,
            _ if self.busy_poll && !self.send_progress.is_stalled() => NextTurn::AtOnce,
            _ => self.plan_sleep(ring_full, clock.moment()),
        })
    }

    /// Empties the receive ring into the fair queue. Returns whether anything came.
    fn receive(&mut self, timer: &mut StageTimer<impl Clock>) -> Result<bool> {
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
    fn mix(&mut self, timer: &mut StageTimer<impl Clock>) -> bool {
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
    fn serve_users(&mut self, timer: &mut StageTimer<impl Clock>) -> Result<bool> {
        let Some(last_hop) = &mut self.last_hop else { return Ok(false) };
        let snapshot = self.snapshots.get();
        let now = timer.end(Stage::SealAndHold);
        let has_agreed = last_hop.end_intake(snapshot, now);
        let now = if has_agreed { timer.end(Stage::AgreeKeys) } else { now };
        let has_answered = last_hop.answer(&mut *self.queue, snapshot, &self.counters, now);
        if has_answered {
            self.queue.send(&mut self.frames, &self.counters)?;
            timer.end(Stage::Answer);
        }
        Ok(has_agreed || has_answered)
    }

    /// Sends all that is due, since sending is cheap beside unwrapping and must never fall behind
    /// it. Returns whether anything went, and whether the send ring filled up first.
    fn send_due(&mut self, timer: &mut StageTimer<impl Clock>) -> Result<(bool, bool)> {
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

    fn drop_due(&mut self, now: Moment, timer: &mut StageTimer<impl Clock>) {
        self.in_pipeline(timer, |pipeline, _, context| {
            pipeline.drop_due(now, DropReason::SendFailed, context)
        });
    }

    fn in_pipeline<T>(
        &mut self,
        timer: &mut StageTimer<impl Clock>,
        step: impl FnOnce(&mut Pipeline, &mut Vec<Frame>, &mut Context) -> T,
    ) -> T {
        let mut context = Context {
            pool: self.queue.pool(),
            snapshot: self.snapshots.get(),
            counters: &self.counters,
            loop_channel: &mut self.loop_channel,
            last_hop: self.last_hop.as_deref_mut().map(|last_hop| last_hop as _),
            ended: &mut |stage| timer.end(stage),
        };
        step(&mut self.pipeline, &mut self.frames, &mut context)
    }

    /// Behind a full ring, packets that are due are no reason to wake.
    fn plan_sleep(&mut self, ring_full: bool, now: Moment) -> NextTurn {
        let wake_ups = [
            self.pipeline.next_release().filter(|_| !ring_full),
            self.pipeline.next_mix(self.snapshots.get()),
            self.last_hop
                .as_ref()
                .and_then(|last_hop| last_hop.next_turn(self.snapshots.get(), now)),
            self.send_progress.retry_after().map(|pause| now.plus(pause)),
        ];
        let wake_up = wake_ups.into_iter().flatten().fold(now.plus(LONGEST_SLEEP), Moment::min);
        if wake_up <= now {
            return NextTurn::AtOnce;
        }
        self.is_asleep = true;
        if self.pipeline.hand_over.announce_sleep(wake_up) {
            NextTurn::After(wake_up.since(now))
        } else {
            NextTurn::AtOnce
        }
    }
}
