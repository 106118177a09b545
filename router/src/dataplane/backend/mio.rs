//! The backend that works everywhere: `recvmmsg` and `sendmmsg`, sleeping in epoll.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use ::mio::unix::SourceFd;
use ::mio::{Events, Interest, Poll, Token};
use anyhow::{Context, Result};
use loopmix_os::{Doorbell, Frame, FramePool, Mmsg, Timer};

use super::sockets::{AnswerSocket, PortDraw, SizeCheck, Sockets, count_refusal};
use super::{BATCH, Backend, BackendConfig, KernelDrops, Outgoing, Queue};
use crate::dataplane::counters::Counters;

const SOCKET: Token = Token(0);
const DOORBELL: Token = Token(1);
const TIMER: Token = Token(2);

pub(crate) struct MioBackend(Sockets);

impl MioBackend {
    pub(crate) fn new(config: &BackendConfig) -> Result<Self> {
        Sockets::bind(config, 0).map(Self)
    }
}

impl Backend for MioBackend {
    fn name(&self) -> &'static str {
        "mio"
    }

    fn workers(&self) -> usize {
        self.0.workers()
    }

    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        let socket = self.0.listener(worker)?;
        let timer = Timer::new().context("cannot make a worker's timer")?;
        let poll = Poll::new().context("cannot make a worker's epoll instance")?;
        let sources =
            [(socket.as_fd(), SOCKET), (doorbell.as_fd(), DOORBELL), (timer.as_fd(), TIMER)];
        for (fd, token) in sources {
            let source = &mut SourceFd(&fd.as_raw_fd());
            poll.registry()
                .register(source, token, Interest::READABLE)
                .context("cannot use epoll")?;
        }
        Ok(Box::new(MioQueue {
            pool: self.0.frame_pool()?,
            events: Events::with_capacity(sources.len()),
            mmsg: Mmsg::new(BATCH),
            answers: self.0.answer_socket(worker)?,
            ports: self.0.port_draw(),
            sizes: self.0.size_check(),
            may_have_more: false,
            socket,
            doorbell,
            timer,
            poll,
        }))
    }

    #[cfg(test)]
    fn address(&self) -> std::net::SocketAddr {
        self.0.listener(0).unwrap().local_addr().unwrap()
    }

    fn kernel_drops(&self) -> KernelDrops {
        self.0.kernel_drops()
    }
}

struct MioQueue {
    pool: FramePool,
    socket: UdpSocket,
    mmsg: Mmsg,
    answers: AnswerSocket,
    ports: PortDraw,
    sizes: SizeCheck,
    poll: Poll,
    events: Events,
    doorbell: Arc<Doorbell>,
    /// The poll's own timeout counts whole milliseconds.
    timer: Timer,
    /// The poll reports only new arrivals, so sleeping is safe only once the socket was emptied.
    may_have_more: bool,
}

impl Queue for MioQueue {
    fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        let first = frames.len();
        let most = self.pool.available().min(BATCH);
        let received = self.mmsg.receive(&self.socket, &mut self.pool, frames);
        self.may_have_more = received.context("cannot receive from the socket")? == most;
        self.sizes.sift(frames, first, &mut self.pool, counters);
        Ok(())
    }

    fn room(&mut self) -> usize {
        BATCH
    }

    /// Only neighbours that drew the same port share a call. Sorting a batch by port would save
    /// calls, but a run of one port on the wire would then mark packets as one worker's.
    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        let mut draws = self.ports.sockets().take(frames.len()).peekable();
        let mut next = 0;
        while let Some(socket) = draws.next() {
            let repeats =
                std::iter::from_fn(|| draws.next_if(|&other| std::ptr::eq(socket, other)));
            let end = next + 1 + repeats.count();
            while next < end {
                match self.mmsg.send(socket, &self.pool, &mut frames[next..end]) {
                    Ok(sent) => {
                        counters.forwarded.add(sent);
                        next += sent;
                    }
                    Err(error) => {
                        count_refusal(&error, counters);
                        next += 1;
                    }
                }
            }
        }
        frames.drain(..).for_each(|frame| self.pool.release(frame));
        Ok(())
    }

    fn answer(&mut self, answer: Outgoing, counters: &Counters) {
        self.answers.send(answer, counters);
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        let sleeps = !timeout.is_zero() && (!self.may_have_more || self.pool.available() == 0);
        if sleeps {
            self.timer.set(timeout).context("cannot set a worker's timer")?;
        }
        match self.poll.poll(&mut self.events, (!sleeps).then_some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            polled => polled.context("cannot wait in epoll")?,
        }
        for event in &self.events {
            match event.token() {
                SOCKET => self.may_have_more = true,
                DOORBELL => _ = self.doorbell.clear(),
                _ => {}
            }
        }
        Ok(())
    }
}
