//! A running mix or provider.

use std::sync::mpsc::Sender;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};

use crate::config::NodeConfig;
use crate::control_thread::{ControlThread, Event};
use crate::startup::CalledOff;
use crate::status::Status;
use crate::status_collector::StatusCollector;

/// A mix or provider, on threads of its own. Dropping it stops it at once.
pub struct Node {
    events: Sender<Event>,
    collector: StatusCollector,
    control: Option<JoinHandle<Result<()>>>,
}

impl Node {
    /// Starts the node. It listens when this returns, and forwards once it has a topology.
    pub fn start(config: NodeConfig) -> Result<Self> {
        Self::run(crate::startup::start(&config, &mut || false)?)
    }

    /// The same, but while a provider waits for its store, it asks whether it `should_stop`. If so
    /// there is no node, and the process must end.
    pub fn start_unless(
        config: NodeConfig,
        mut should_stop: impl FnMut() -> bool,
    ) -> Result<Option<Self>> {
        match crate::startup::start(&config, &mut should_stop) {
            Err(error) if error.is::<CalledOff>() => Ok(None),
            control => Self::run(control?).map(Some),
        }
    }

    fn run(control: ControlThread) -> Result<Self> {
        let events = control.event_sender.clone();
        let collector = control.collector.clone();
        let thread = loopmix_base::threads::spawn("control", || control.run())?;
        Ok(Self { events, collector, control: Some(thread) })
    }

    /// Its state now.
    pub fn status(&self) -> Status {
        self.collector.status()
    }

    /// Stops intake. The node ends once every held packet has left on time.
    pub fn drain(&self) {
        let _ = self.events.send(Event::Drain);
    }

    /// Whether it has neither drained nor failed.
    pub fn is_running(&self) -> bool {
        self.control.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Stops it at once, and says why if it had failed, or has mail that it could not save.
    pub fn stop(mut self) -> Result<()> {
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        let _ = self.events.send(Event::Stop);
        let ended = self.control.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.map_err(|_| anyhow!("the control plane panicked, which is a bug in loopmix"))?
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
