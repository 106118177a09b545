//! A writer that gives up on a reader that has stopped.

use std::io::{self, ErrorKind, Write};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

/// Writes on a thread of its own, since a write to a pipe cannot be given a time limit.
pub(super) struct WithDeadline {
    /// `None` once a write has failed.
    pieces: Option<Sender<Vec<u8>>>,
    results: Receiver<io::Result<()>>,
    patience: Duration,
}

impl WithDeadline {
    /// Each write may take as long as `patience`.
    pub(super) fn new(
        mut out: impl Write + Send + 'static,
        patience: Duration,
    ) -> io::Result<Self> {
        let (pieces, to_write) = mpsc::channel::<Vec<u8>>();
        let (report, results) = mpsc::channel();
        std::thread::Builder::new().spawn(move || {
            let mut write = |piece: Vec<u8>| out.write_all(&piece).and_then(|()| out.flush());
            to_write.iter().try_for_each(|piece| report.send(write(piece)))
        })?;
        Ok(Self { pieces: Some(pieces), results, patience })
    }
}

impl Write for WithDeadline {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let pieces = self.pieces.take().ok_or(ErrorKind::BrokenPipe)?;
        pieces.send(bytes.into()).map_err(|_| ErrorKind::BrokenPipe)?;
        self.results.recv_timeout(self.patience).map_err(|_| {
            let problem = format!("nothing has read it for {} s", self.patience.as_secs());
            io::Error::new(ErrorKind::TimedOut, problem)
        })??;
        self.pieces = Some(pieces);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pipe_that_nobody_reads_is_given_up() {
        let (_reader, writer) = io::pipe().unwrap();
        let mut out = WithDeadline::new(writer, Duration::from_millis(50)).unwrap();
        assert_eq!(out.write(&vec![0; 4 << 20]).unwrap_err().kind(), ErrorKind::TimedOut);
        assert!(out.write(b"more").is_err());
    }
}
