//! A provider's ordinary socket beside its AF_XDP one. Datagrams of a user behind a tunnel come in
//! fragments, which the filter leaves for the kernel to put together. Their answers go back through it.

use std::net::UdpSocket;

use anyhow::{Context, Result};
use loopmix_os::{Frame, FramePool, Mmsg};

use crate::dataplane::backend::sockets::{AnswerSocket, SizeCheck};
use crate::dataplane::backend::{BATCH, BackendConfig};
use crate::dataplane::counters::Counters;

/// A worker that never sleeps looks at an idle socket once in this many turns.
const IDLE_TURNS: u32 = 16;

pub(super) struct KernelPath {
    pub(super) answers: AnswerSocket,
    /// The listening port.
    pub(super) port: u16,
    mmsg: Mmsg,
    sizes: SizeCheck,
    turns_to_skip: u32,
}

impl KernelPath {
    pub(super) fn new(listener: &UdpSocket, config: &BackendConfig) -> Result<Self> {
        let socket = listener.try_clone().context("cannot share the listening socket")?;
        let port = socket.local_addr()?.port();
        Ok(Self {
            answers: AnswerSocket::new(socket, config),
            port,
            mmsg: Mmsg::new(BATCH),
            sizes: SizeCheck::new(config),
            turns_to_skip: 0,
        })
    }

    pub(super) fn note_readable(&mut self) {
        self.turns_to_skip = 0;
    }

    /// Appends up to a batch, if it is the socket's turn. Returns whether it has appended any.
    pub(super) fn receive(
        &mut self,
        pool: &mut FramePool,
        frames: &mut Vec<Frame>,
        counters: &Counters,
    ) -> Result<bool> {
        if let Some(left) = self.turns_to_skip.checked_sub(1) {
            self.turns_to_skip = left;
            return Ok(false);
        }
        let first = frames.len();
        let count = self
            .mmsg
            .receive(&self.answers.socket, pool, frames)
            .context("cannot receive fragments")?;
        // The next turn is the ring's, however busy the socket is.
        self.turns_to_skip = if count > 0 { 1 } else { IDLE_TURNS };
        self.sizes.sift(frames, first, pool, counters);
        Ok(frames.len() > first)
    }
}
