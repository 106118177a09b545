//! The thread that owns a running node, and gives its control plane its turns.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_base::http;
use loopmix_base::sockets::control_socket;
use loopmix_provider::Provider;
use loopmix_router::{Clock, Control, HostClock, WorkerPool};
use mio::{Events, Poll, Waker};

use crate::status_collector::StatusCollector;

const TICK: Duration = Duration::from_millis(50);

/// Beyond the longest delay, what is still held is stuck behind a dead link.
const DRAIN_SLACK: Duration = Duration::from_secs(2);

/// How other threads ask the control thread to end.
pub(crate) struct Shutdown {
    drain: AtomicBool,
    stop: AtomicBool,
    waker: Waker,
}

impl Shutdown {
    pub(crate) fn new(waker: Waker) -> Self {
        Self { drain: false.into(), stop: false.into(), waker }
    }

    pub(crate) fn drain(&self) {
        self.drain.store(true, Ordering::Release);
        let _ = self.waker.wake();
    }

    pub(crate) fn stop(&self) {
        self.stop.store(true, Ordering::Release);
        let _ = self.waker.wake();
    }
}

/// Fields drop in order, and `control` must be last: it holds the locks on the directories.
pub(crate) struct ControlThread {
    pub(crate) _servers: (control_socket::Server, Option<http::Server>),
    pub(crate) worker_pool: WorkerPool,
    /// After the workers, so that it stores all the mail that they have spooled.
    pub(crate) provider: Option<Provider>,
    pub(crate) poll: Poll,
    pub(crate) shutdown: Arc<Shutdown>,
    pub(crate) clock: HostClock,
    pub(crate) collector: StatusCollector,
    pub(crate) control: Control,
}

impl ControlThread {
    /// Runs until it is told to stop, the workers have drained, or one of them fails.
    pub(crate) fn run(mut self) -> Result<()> {
        let mut events = Events::with_capacity(1);
        let mut give_up: Option<Moment> = None;
        while self.worker_pool.supervise()? && !self.shutdown.stop.load(Ordering::Acquire) {
            let now = self.clock.moment();
            if self.shutdown.drain.load(Ordering::Acquire) && give_up.is_none() {
                give_up = Some(now.plus(self.control.longest_delay() + DRAIN_SLACK));
            }
            if give_up.is_some_and(|time| now > time) {
                log::warn!("stopping with packets that could not be sent");
                break;
            }
            if let Some(provider) = &self.provider {
                provider.supervise(self.control.live_epochs(), self.clock.wall.now())?;
            }
            let health = self.provider.as_ref().map(Provider::health).unwrap_or_default();
            let workers = &mut self.worker_pool.channels;
            if give_up.is_none() {
                self.control.watch(workers, &health)?;
            }
            self.collector.update(self.control.tick(workers, health, give_up.is_some()));
            match self.poll.poll(&mut events, Some(TICK)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                polled => polled?,
            }
        }
        Ok(())
    }
}
