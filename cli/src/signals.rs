//! Turns SIGHUP, SIGINT and SIGTERM into requests that a main loop can poll.

use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals as Pending;

/// What a signal asks for.
pub(crate) enum Request {
    Reload,
    Stop,
}

pub(crate) struct Signals(Pending);

impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        Ok(Self(Pending::new([SIGHUP, SIGINT, SIGTERM])?))
    }

    /// Whether a signal has arrived. It does not wait.
    pub(crate) fn any(&mut self) -> bool {
        self.0.pending().next().is_some()
    }

    /// Takes the next signal's request, or returns `None` after a short sleep.
    pub(crate) fn next(&mut self) -> Option<Request> {
        let signal = self.0.pending().next();
        if signal.is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        signal.map(|signal| if signal == SIGHUP { Request::Reload } else { Request::Stop })
    }
}
