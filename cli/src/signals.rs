//! Turns SIGHUP, SIGINT and SIGTERM into requests that a main loop can wait for.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

/// How long a main loop that has other things to watch waits for a signal.
pub(crate) const BRIEFLY: Duration = Duration::from_millis(20);

/// Makes a write past `ulimit -f` fail with an error. By default it kills the process without a word.
pub(crate) fn survive_file_size_limit() {
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
}

/// What a signal asks for.
pub(crate) enum Request {
    Reload,
    Stop,
}

pub(crate) struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        let (read, write) = UnixStream::pair()?;
        Ok(Self(SignalDelivery::with_pipe(read, write, SignalOnly, [SIGHUP, SIGINT, SIGTERM])?))
    }

    /// Whether a signal has arrived. It does not wait.
    pub(crate) fn any(&mut self) -> bool {
        self.take().is_some()
    }

    /// Takes the next signal's request, if one comes within `timeout`.
    pub(crate) fn wait(&mut self, timeout: Duration) -> Option<Request> {
        self.take().or_else(|| {
            // Each signal writes a byte. However the read ends, it is time to look again.
            let pipe = self.0.get_read_mut();
            let _ = pipe.set_read_timeout(Some(timeout)).and_then(|()| pipe.read(&mut [0]));
            self.take()
        })
    }

    /// The request of a signal that has arrived. It does not wait.
    pub(crate) fn take(&mut self) -> Option<Request> {
        let signal = self.0.pending().next()?;
        Some(if signal == SIGHUP { Request::Reload } else { Request::Stop })
    }
}
