//! The load generator. It sends each prepared packet at most once, and records when.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use loopmix_crypto::SecureRng;
use nix::sys::socket::{setsockopt, sockopt};
use rand_distr::{Distribution, Exp1};

use super::Supply;

/// Enough flows to reach every queue of a router.
const SOURCE_PORTS: usize = 128;
/// The most datagrams in one send. Sixteen of the largest still fit in a UDP length.
const BURST: usize = 16;
/// If the router takes no packet for this long, the outstanding ones are presumed lost.
const STALL: Duration = Duration::from_millis(500);
/// How long past the end of the run a generator that is behind its fixed rate may keep sending.
const OVERTIME: Duration = Duration::from_secs(1);

/// How fast to send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pace {
    /// Evenly or as a Poisson stream, whatever the router does.
    Fixed { per_second: f64, poisson: bool },
    /// Keeping `backlog` packets in the router's queues, and topping them up every `pause`.
    Saturate { backlog: usize, pause: Duration },
}

impl Pace {
    /// When each packet is due, at a fixed rate.
    fn schedule(self, count: usize) -> Vec<Duration> {
        let Self::Fixed { per_second, poisson } = self else { return Vec::new() };
        let mut rng = SecureRng::new();
        let mut gaps = 0.0;
        let next = |_| {
            let due = Duration::from_secs_f64(gaps / per_second);
            gaps += if poisson { Exp1.sample(&mut rng) } else { 1.0 };
            due
        };
        (0..count).map(next).collect()
    }
}

pub(crate) struct Generator {
    sockets: Vec<UdpSocket>,
    burst: usize,
}

impl Generator {
    /// Opens sockets on `source`, in the calling thread's network namespace.
    pub(crate) fn open(source: IpAddr, router: SocketAddr, datagram_bytes: usize) -> Result<Self> {
        let open = |_| {
            let socket = UdpSocket::bind((source, 0))?;
            socket.connect(router).map(|()| socket)
        };
        let sockets: Vec<_> = ((0..SOURCE_PORTS).map(open).collect::<Result<_, _>>())
            .with_context(|| format!("cannot open the generator's sockets to {router}"))?;
        // UDP segmentation offload (GSO) lets one core send faster than a router forwards.
        let size = i32::try_from(datagram_bytes)?;
        let enable_gso = |socket| setsockopt(socket, sockopt::UdpGsoSegment, &size).is_ok();
        let burst = if sockets.iter().all(enable_gso) { BURST } else { 1 };
        Ok(Self { sockets, burst })
    }

    /// Gives each datagram a send call of its own, which is slower.
    pub(crate) fn avoid_bursts(&mut self) {
        self.burst = 1;
    }

    /// Sends the first `count` packets, or until `duration` is over, and returns for each packet
    /// sent a time just before it left.
    ///
    /// `poll_router` is called between sends, and says how many packets the router has taken so far.
    /// Only [`Pace::Saturate`] uses the answer.
    pub(crate) fn run(
        &self,
        supply: &Supply,
        count: usize,
        pace: Pace,
        duration: Duration,
        mut poll_router: impl FnMut() -> Result<usize>,
    ) -> Result<Vec<SystemTime>> {
        let mut sent = Vec::with_capacity(count);
        let mut sockets = self.sockets.iter().cycle();
        let mut estimate = Backlog::new(Instant::now());
        let end = if matches!(pace, Pace::Fixed { .. }) { duration + OVERTIME } else { duration };
        let schedule = pace.schedule(count);
        let start = Instant::now();
        while sent.len() < count && start.elapsed() < end {
            let taken = poll_router()?;
            let (due, pause) = match pace {
                Pace::Fixed { .. } => {
                    let now = start.elapsed();
                    let ahead = &schedule[sent.len()..];
                    let due =
                        ahead.iter().take(SOURCE_PORTS).take_while(|&&due| due <= now).count();
                    (due, ahead[0].saturating_sub(now))
                }
                Pace::Saturate { backlog, pause } => {
                    let room =
                        backlog.saturating_sub(estimate.at(Instant::now(), sent.len(), taken));
                    (room - room % self.burst, pause)
                }
            };
            if due == 0 {
                sleep(pause.min(STALL / 5));
            }
            let last = count.min(sent.len() + due.min(SOURCE_PORTS));
            for (first, socket) in (sent.len()..last).step_by(self.burst).zip(&mut sockets) {
                let burst = first..last.min(first + self.burst);
                sent.resize(burst.end, SystemTime::now());
                socket.send(supply.datagrams(burst)).context("cannot send to the router")?;
            }
        }
        Ok(sent)
    }
}

/// An estimate of the packets that wait for the router.
struct Backlog {
    taken: usize,
    presumed_lost: usize,
    last_change: Instant,
}

impl Backlog {
    fn new(now: Instant) -> Self {
        Self { taken: 0, presumed_lost: 0, last_change: now }
    }

    fn at(&mut self, now: Instant, sent: usize, taken: usize) -> usize {
        let missing = sent.saturating_sub(taken);
        if taken != self.taken {
            self.taken = taken;
            self.last_change = now;
        } else if now - self.last_change > STALL {
            self.presumed_lost = missing;
            self.last_change = now;
        }
        self.presumed_lost = self.presumed_lost.min(missing);
        missing - self.presumed_lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_that_vanish_do_not_stop_the_load() {
        let start = Instant::now();
        let mut backlog = Backlog::new(start);
        assert_eq!(backlog.at(start, 100, 40), 60);
        assert_eq!(backlog.at(start + STALL, 100, 40), 60);
        assert_eq!(backlog.at(start + STALL * 2, 100, 40), 0);
        assert_eq!(backlog.at(start + STALL * 2, 150, 50), 40);
        assert_eq!(backlog.at(start + STALL * 2, 150, 150), 0);
        assert_eq!(backlog.at(start + STALL * 2, 160, 150), 10);
    }
}
