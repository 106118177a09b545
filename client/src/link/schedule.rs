//! When datagrams leave. This knows nothing about mail, so mail cannot change it.

use std::time::Instant;

use loopmix_crypto::SecureRng;
use loopmix_protocol::Traffic;
use rand::RngExt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    Payload,
    Loop,
    Drop,
    Pull,
}

/// Three independent Poisson streams, and pulls at a fixed interval.
pub(super) struct Schedule {
    traffic: Traffic,
    /// A stream at rate zero has no next time.
    next: [(Option<Instant>, Stream); 4],
    rng: SecureRng,
}

impl Schedule {
    pub(super) fn new(traffic: Traffic, start: Instant, rng: SecureRng) -> Self {
        let streams = [Stream::Payload, Stream::Loop, Stream::Drop, Stream::Pull];
        let mut schedule = Self { traffic, next: streams.map(|stream| (None, stream)), rng };
        schedule.next = streams.map(|stream| (schedule.after(start, stream), stream));
        // Clients that start together should not pull together, and the first pull is urgent.
        let phase = traffic
            .pull_interval
            .min(std::time::Duration::from_secs(1))
            .mul_f64(schedule.rng.random());
        schedule.next[3].0 = Some(start + phase);
        schedule
    }

    pub(super) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(super) fn peek(&self) -> Option<(Instant, Stream)> {
        self.next
            .iter()
            .filter_map(|&(time, stream)| Some((time?, stream)))
            .min_by_key(|&(time, _)| time)
    }

    pub(super) fn pop(&mut self) -> Option<(Instant, Stream)> {
        let (time, stream) = self.peek()?;
        self.next[stream as usize].0 = self.after(time, stream);
        Some((time, stream))
    }

    fn after(&mut self, time: Instant, stream: Stream) -> Option<Instant> {
        let gap = match stream {
            Stream::Payload => self.traffic.payload_rate.draw_gap(&mut self.rng),
            Stream::Loop => self.traffic.loop_rate.draw_gap(&mut self.rng),
            Stream::Drop => self.traffic.drop_rate.draw_gap(&mut self.rng),
            Stream::Pull => Some(self.traffic.pull_interval),
        };
        time.checked_add(gap?)
    }
}
