//! A running mix or provider.

use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use loopmix_daemon::{Health, WallClock};

use crate::control::{Control, Orders};
use crate::monitor::Monitor;
use crate::{NodeConfig, Status};

/// A mix or provider, on threads of its own. Dropping it stops it at once.
pub struct Node {
    orders: Arc<Orders>,
    monitor: Monitor,
    control: Option<JoinHandle<Result<()>>>,
}

impl Node {
    /// Starts the node. It listens when this returns, and forwards once it has a topology.
    pub fn start(config: NodeConfig) -> Result<Self> {
        Self::start_with_clock(config, WallClock::default())
    }

    /// Starts the node with its own idea of the time of day.
    #[doc(hidden)]
    pub fn start_with_clock(config: NodeConfig, clock: WallClock) -> Result<Self> {
        let (control, orders, monitor) = Control::start(config, clock)?;
        let thread = loopmix_daemon::spawn("control", || control.run())?;
        Ok(Self { orders, monitor, control: Some(thread) })
    }

    /// Its state now.
    pub fn status(&self) -> Status {
        self.monitor.status()
    }

    /// The same for a service manager. Waiting for a topology is no reason for a restart.
    pub fn health(&self) -> Health {
        let Status { epoch, problem, alarms, .. } = self.status();
        let summary = match problem {
            Some(problem) => format!("not forwarding: {problem}"),
            None if alarms.is_empty() => format!("serving epoch {epoch}"),
            None => format!("serving epoch {epoch}; alarms: {}", alarms.join(", ")),
        };
        Health { summary, is_alive: !alarms.iter().any(|alarm| alarm == "stalled") }
    }

    /// Stops intake. The node ends once every held packet has left on time.
    pub fn drain(&self) {
        self.orders.drain();
    }

    /// Whether it has neither drained nor failed.
    pub fn is_running(&self) -> bool {
        self.control.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Stops it at once, and says why if it had failed.
    pub fn stop(mut self) -> Result<()> {
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        self.orders.stop();
        let ended = self.control.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.map_err(|_| anyhow!("the control plane panicked, which is a bug in loopmix"))?
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
