//! The send schedule: Loopix's three Poisson streams (payload, loop and drop), and periodic pulls.
//!
//! It has no access to the mail, so mail cannot change when datagrams are sent.

use loopmix_base::clock::Moment;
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
    next: [(Option<Moment>, Stream); 4],
    rng: SecureRng,
}

impl Schedule {
    pub(super) fn new(traffic: Traffic, start: Moment, rng: SecureRng) -> Self {
        let streams = [Stream::Payload, Stream::Loop, Stream::Drop, Stream::Pull];
        let mut schedule = Self { traffic, next: streams.map(|stream| (None, stream)), rng };
        schedule.next = streams.map(|stream| (schedule.after(start, stream), stream));
        // A random phase keeps clients that start together from pulling together. It is at most a
        // second, since the client is not connected until its first pull is answered.
        let phase = traffic
            .pull_interval
            .min(std::time::Duration::from_secs(1))
            .mul_f64(schedule.rng.random());
        schedule.next[Stream::Pull as usize].0 = Some(start.plus(phase));
        schedule
    }

    pub(super) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(super) fn peek(&self) -> Option<(Moment, Stream)> {
        self.next
            .iter()
            .filter_map(|&(time, stream)| Some((time?, stream)))
            .min_by_key(|&(time, _)| time)
    }

    pub(super) fn pop(&mut self) -> Option<(Moment, Stream)> {
        let (time, stream) = self.peek()?;
        self.next[stream as usize].0 = self.after(time, stream);
        Some((time, stream))
    }

    fn after(&mut self, time: Moment, stream: Stream) -> Option<Moment> {
        let gap = match stream {
            Stream::Payload => self.traffic.payload_rate.draw_gap(&mut self.rng),
            Stream::Loop => self.traffic.loop_rate.draw_gap(&mut self.rng),
            Stream::Drop => self.traffic.drop_rate.draw_gap(&mut self.rng),
            Stream::Pull => Some(self.traffic.pull_interval),
        };
        Some(time.plus(gap?))
    }
}
