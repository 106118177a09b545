//! Finding out why the provider does not answer.
//!
//! A provider ignores a stranger, so silence alone says little. But it echoes anybody's request. So
//! the client sends small and full-sized ones, and tells the cause from which of them come back.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use loopmix_base::threads::lock;
use loopmix_crypto::SecureRng;
use loopmix_protocol::link::{self};
use loopmix_protocol::{Echo, Node};
use rand::RngExt;

use super::socket;
use crate::shared::Shared;

/// How long the provider may be silent before the first probe, and between two probes.
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(10);

/// A probe is this many pairs of requests, so that a little loss misleads nobody.
const ROUNDS: u32 = 5;
const ROUND: Duration = Duration::from_millis(400);

pub(crate) const UNKNOWN_CAUSE: &str = "the provider does not answer: it is down or out of reach, or has \
    not registered this client's account key with `loopmix user add`";

pub(super) struct Diagnosis {
    probe: Option<Probe>,
    next_probe: Instant,
}

struct Probe {
    provider: Node,
    /// It is connected, and so hears of ICMP errors.
    socket: Option<UdpSocket>,
    nonce: u64,
    datagram_bytes: usize,
    started: Instant,
    rounds: u32,
    /// Whether the provider said that it is serving, and what is wrong with the clock.
    answer: Option<(bool, Option<String>)>,
    /// When a full-sized answer first came.
    carried_at: Option<Instant>,
    error: Option<io::Error>,
}

impl Diagnosis {
    pub(super) fn new(now: Instant) -> Self {
        Self { probe: None, next_probe: now + FIRST_PAUSE }
    }

    /// Call this several times a second. It never waits.
    pub(super) fn poll(&mut self, shared: &Shared, now: Instant) {
        let is_connected = lock(&shared.state).is_connected(now);
        let Some(topology) = (!is_connected).then(|| shared.topology().ok()).flatten() else {
            lock(&shared.state).cause_of_silence = None;
            *self = Self::new(now);
            return;
        };
        if self.probe.is_none() && now >= self.next_probe {
            let provider = topology.provider(&shared.keys.address.provider);
            self.probe = provider.map(|provider| Probe::start(shared, provider, now));
        }
        let Some(probe) = &mut self.probe else { return };
        if let Err(error) = probe.exchange(shared, now) {
            probe.error = Some(error);
        }
        // A provider that has just come back has had no pull to answer yet.
        let pulls = 2 * topology.parameters().clients.pull_interval;
        if now
            >= probe
                .carried_at
                .map_or(probe.started + ROUND * (ROUNDS + 2), |at| at + pulls + ROUND)
        {
            lock(&shared.state).cause_of_silence = probe.verdict();
            *self = Self { probe: None, next_probe: now + PAUSE };
        }
    }
}

impl Probe {
    fn start(shared: &Shared, provider: &Node, now: Instant) -> Self {
        let source = shared.config.settings.listen.map(|address| SocketAddr::new(address.ip(), 0));
        let connect = || {
            let socket = socket::open(source).map_err(io::Error::other)?;
            socket.set_nonblocking(true)?;
            socket.connect(provider.address).map(|()| socket)
        };
        let (socket, error) =
            connect().map_or_else(|error| (None, Some(error)), |it| (Some(it), None));
        Self {
            provider: provider.clone(),
            socket,
            nonce: SecureRng::new().random(),
            datagram_bytes: link::datagram_bytes(shared.config.network.geometry),
            started: now,
            rounds: 0,
            answer: None,
            carried_at: None,
            error,
        }
    }

    fn exchange(&mut self, shared: &Shared, now: Instant) -> io::Result<()> {
        let Some(socket) = &self.socket else { return Ok(()) };
        if self.rounds < ROUNDS
            && self.carried_at.is_none()
            && now >= self.started + ROUND * self.rounds
        {
            self.rounds += 1;
            for bytes in [Echo::SMALL_BYTES, self.datagram_bytes] {
                socket.send(&Echo::request(self.nonce, bytes))?;
            }
        }
        let mut buffer = vec![0; self.datagram_bytes];
        for _ in 0..2 * ROUNDS {
            let length = match socket.recv(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                received => received?,
            };
            if let Some(echo) =
                Echo::parse(&buffer[..length]).filter(|echo| echo.nonce == self.nonce)
            {
                self.answer =
                    Some((echo.is_serving, shared.now().disagreement(echo.time, "the provider's")));
                self.carried_at =
                    self.carried_at.or((length == self.datagram_bytes).then_some(now));
            }
        }
        Ok(())
    }

    /// `None` if the cause is still unknown.
    fn verdict(&self) -> Option<String> {
        let address = self.provider.address;
        Some(match (&self.answer, &self.error) {
            (Some(_), _) if self.carried_at.is_none() => {
                let headers =
                    if matches!(address.ip().to_canonical(), IpAddr::V4(_)) { 28 } else { 48 };
                format!(
                    "the path to the provider carries only small datagrams: its MTU is below {}, and it \
                     drops fragments; raise the MTU of any tunnel, or let fragments pass",
                    self.datagram_bytes + headers
                )
            }
            (Some((_, Some(clock_problem))), _) => clock_problem.clone(),
            (Some((false, _)), _) => {
                "the provider is running but not serving; tell its operator".into()
            }
            (Some((true, _)), _) => {
                "the provider is serving, but has not registered this client; give its \
                operator the `loopmix user add` command that `loopmix identity` prints"
                    .into()
            }
            (None, Some(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                format!("the provider is down: its host says that nothing listens at {address}")
            }
            (None, Some(error)) => format!("the provider at {address} is out of reach: {error}"),
            (None, None) if !self.provider.link_format().has_echo() => return None,
            (None, None) => format!(
                "nothing comes back from the provider at {address}: its host is down, or a firewall blocks UDP"
            ),
        })
    }
}
