//! Sending answers through a listening socket: all of one answer in one call.

use std::net::UdpSocket;

use loopmix_os::Burst;

use crate::dataplane::backend::{BATCH, BackendConfig, Outgoing};
use crate::dataplane::counters::Counters;

pub(crate) struct AnswerSocket {
    pub(crate) socket: UdpSocket,
    buffer: Box<[u8]>,
}

impl AnswerSocket {
    pub(crate) fn new(socket: UdpSocket, config: &BackendConfig) -> Self {
        Self { socket, buffer: vec![0; BATCH * config.datagram_bytes.end()].into() }
    }

    pub(crate) fn send(&mut self, answer: Outgoing, counters: &Counters) {
        let Outgoing { path, count, datagram_bytes, write } = answer;
        let datagrams = self.buffer.get_mut(..count * datagram_bytes).unwrap_or_default();
        datagrams.chunks_mut(datagram_bytes.max(1)).for_each(write);
        let sent = Burst { path, datagrams, datagram_bytes }.send(&self.socket);
        counters.answers_sent.add(sent);
        counters.answers_lost.add(count - sent);
    }
}
