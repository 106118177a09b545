//! Finding out why the provider does not answer.
//!
//! A provider ignores a stranger, so silence alone says little. But it echoes anybody's request. So
//! the client sends small and full-sized ones, and tells the cause from which of them come back.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Echo, Node};
use rand::RngExt;

/// How long the provider may be silent before the first probe, and between two probes.
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(10);

/// A probe is this many pairs of requests, so that a little loss misleads nobody.
const ROUNDS: u32 = 5;
const ROUND: Duration = Duration::from_millis(400);

/// An echo request. It leaves at once, from a socket of its own that is connected to the provider,
/// and so hears of ICMP errors.
#[derive(Debug)]
pub struct EchoRequest {
    /// The provider's address.
    pub to: SocketAddr,
    /// The UDP payload.
    pub bytes: Vec<u8>,
}

pub(super) struct Diagnosis {
    /// Why the provider does not answer, once that is known.
    pub(super) cause: Option<String>,
    pub(super) probe: Option<Probe>,
    /// It is set while the provider is silent.
    next_probe: Option<Moment>,
    datagram_bytes: usize,
    rng: SecureRng,
}

pub(super) struct Probe {
    pub(super) requests: VecDeque<EchoRequest>,
    provider: Node,
    nonce: u64,
    datagram_bytes: usize,
    started: Moment,
    rounds: u32,
    /// Whether the provider said that it is serving, and what is wrong with the clock.
    answer: Option<(bool, Option<String>)>,
    /// When a full-sized answer first came.
    carried_at: Option<Moment>,
    error: Option<io::Error>,
}

impl Diagnosis {
    pub(super) fn new(datagram_bytes: usize, rng: SecureRng) -> Self {
        Self { cause: None, probe: None, next_probe: None, datagram_bytes, rng }
    }

    /// Forgets all, since the provider answers or there is none to ask.
    pub(super) fn reset(&mut self) {
        self.cause = None;
        self.probe = None;
        self.next_probe = None;
    }

    /// Takes a cause that needs no probe.
    pub(super) fn conclude(&mut self, cause: String) {
        self.reset();
        self.cause = Some(cause);
    }

    /// Call this several times a second while `provider` is silent.
    pub(super) fn advance(&mut self, provider: &Node, pull_interval: Duration, now: Moment) {
        if now < *self.next_probe.get_or_insert(now.plus(FIRST_PAUSE)) {
            return;
        }
        let start = || Probe::new(provider, self.rng.random(), self.datagram_bytes, now);
        let probe = self.probe.get_or_insert_with(start);
        probe.ask(now);
        if now >= probe.end(pull_interval) {
            self.cause = probe.verdict();
            self.probe = None;
            self.next_probe = Some(now.plus(PAUSE));
        }
    }
}

impl Probe {
    fn new(provider: &Node, nonce: u64, datagram_bytes: usize, now: Moment) -> Self {
        Self {
            requests: VecDeque::new(),
            provider: provider.clone(),
            nonce,
            datagram_bytes,
            started: now,
            rounds: 0,
            answer: None,
            carried_at: None,
            error: None,
        }
    }

    fn ask(&mut self, now: Moment) {
        let is_due = now >= self.started.plus(ROUND * self.rounds);
        if is_due && self.rounds < ROUNDS && self.carried_at.is_none() {
            self.rounds += 1;
            for size in [Echo::SMALL_BYTES, self.datagram_bytes] {
                let bytes = Echo::request(self.nonce, size);
                self.requests.push_back(EchoRequest { to: self.provider.address, bytes });
            }
        }
    }

    fn end(&self, pull_interval: Duration) -> Moment {
        match self.carried_at {
            // A provider that has just come back has had no pull to answer yet.
            Some(at) => at.plus(2 * pull_interval + ROUND),
            None => self.started.plus(ROUND * (ROUNDS + 2)),
        }
    }

    /// `clock_problem` says what is wrong, if the provider's clock shows the time that it is given.
    pub(super) fn handle_echo(
        &mut self,
        received: io::Result<&[u8]>,
        clock_problem: impl FnOnce(SystemTime) -> Option<String>,
        now: Moment,
    ) {
        let datagram = match received {
            Ok(datagram) => datagram,
            Err(error) => {
                self.error = Some(error);
                return;
            }
        };
        if let Some(echo) = Echo::parse(datagram).filter(|echo| echo.nonce == self.nonce) {
            self.answer = Some((echo.is_serving, clock_problem(echo.time)));
            if datagram.len() == self.datagram_bytes {
                self.carried_at.get_or_insert(now);
            }
        }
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
