//! The signals that steer a foreground process.

use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// What a signal asks for.
pub(crate) enum Wish {
    Reload,
    Stop,
}

pub(crate) struct Wishes(Signals);

impl Wishes {
    pub(crate) fn listen() -> Result<Self> {
        Ok(Self(Signals::new([SIGHUP, SIGINT, SIGTERM])?))
    }

    /// Whether any has come.
    pub(crate) fn any(&mut self) -> bool {
        self.0.pending().next().is_some()
    }

    /// Takes the next one, or gives `None` after a short sleep.
    pub(crate) fn next(&mut self) -> Option<Wish> {
        let signal = self.0.pending().next();
        if signal.is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        signal.map(|signal| if signal == SIGHUP { Wish::Reload } else { Wish::Stop })
    }
}
