//! A mock of systemd's notification socket.

use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};

use loopmix_testkit::wait_for;

pub(crate) struct NotifySocket {
    /// For `NOTIFY_SOCKET`.
    pub(crate) path: PathBuf,
    notices: Receiver<String>,
}

impl NotifySocket {
    pub(crate) fn listen(path: PathBuf) -> Self {
        let socket = UnixDatagram::bind(&path).unwrap();
        let (sender, notices) = mpsc::channel();
        // A sender waits while the socket's short queue is full.
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length) = socket.recv(&mut buffer)
                && sender.send(String::from_utf8_lossy(&buffer[..length]).into_owned()).is_ok()
            {
            }
        });
        Self { path, notices }
    }

    /// The next notice that has `text`.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> String {
        wait_for(text, || self.notices.try_iter().find(|notice| notice.contains(text)))
    }
}
