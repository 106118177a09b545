//! When the authority does what: start-up, and then signing alone or in rounds of voting. It reads
//! no clock, and does no I/O other than through its [`Storage`].

use anyhow::Result;
use loopmix_base::clock::{Moment, Now};
use loopmix_base::http::{self, Method, StatusCode};
use loopmix_crypto::SecureRng;
use loopmix_directory::{Request, Response};

use crate::action::{AuthorityAction, Outbox, RequestId};
use crate::config::AuthorityConfig;
use crate::exchange::{Exchange, Progress};
use crate::mirror_check::MirrorCheck;
use crate::schedule::Rounds;
use crate::state::{AuthorityState, AuthorityStatus};
use crate::storage::{Storage, Stored};
use crate::time::Time;

enum Phase {
    Starting(MirrorCheck),
    /// Start-up has ended in an error.
    Failed,
    /// It has yet to choose what to wait for.
    Idle,
    Waiting(Moment, Turn),
    Voting(Box<Exchange>),
}

/// What the authority waits for.
#[derive(Clone, Copy)]
enum Turn {
    /// To sign whatever is ready.
    Alone,
    /// For the round with this number.
    Round(Rounds, u64),
}

/// An authority without threads, sockets or clocks.
pub struct AuthorityCore {
    state: AuthorityState,
    phase: Phase,
    outbox: Outbox,
    /// When it began to listen. Only from then on can a node be silent.
    started: Option<Moment>,
    /// Whether it has just assessed nodes or written to disk, so that the time it was given is old.
    needs_time: bool,
}

impl AuthorityCore {
    /// Starts with what was `stored` in `storage`. It first asks its mirrors for what that lacks.
    pub fn new(
        config: AuthorityConfig,
        stored: Stored,
        storage: impl Storage + 'static,
        rng: &mut SecureRng,
        now: Now,
    ) -> Result<Self> {
        let state = AuthorityState::new(config, stored, Box::new(storage), rng)?;
        let current = state.config().parameters.epoch.epoch_at(now.wall);
        let check = MirrorCheck::new(&state.config().mirrors, &state.archive, current, now.moment);
        Ok(Self {
            state,
            phase: Phase::Starting(check),
            outbox: Outbox::default(),
            started: None,
            needs_time: false,
        })
    }

    /// The next thing to do. Call it until there is none: at first, after each response or file, and
    /// at each time-out.
    pub fn poll_action(&mut self, now: Now) -> Option<AuthorityAction> {
        self.needs_time = false;
        while self.outbox.actions.is_empty()
            && !self.needs_time
            && let Some(next) = self.advance(now)
        {
            self.phase = next;
        }
        self.outbox.actions.pop_front()
    }

    /// When to poll again. There is no such time while it waits only for responses.
    pub fn poll_timeout(&self) -> Option<Moment> {
        match &self.phase {
            _ if self.needs_time => Some(Moment::default()),
            Phase::Idle => Some(Moment::default()),
            Phase::Starting(check) => Some(check.deadline),
            Phase::Failed => None,
            Phase::Waiting(until, _) => Some(*until),
            Phase::Voting(exchange) => exchange.timeout(),
        }
    }

    /// Takes the outcome of an [`AuthorityAction::Request`].
    pub fn handle_response(&mut self, id: RequestId, response: Result<Response>, now: Now) {
        self.handle_file(id, response.and_then(Response::file), now);
    }

    /// Takes the outcome of an [`AuthorityAction::Read`].
    pub fn handle_file(&mut self, id: RequestId, file: Result<Option<Vec<u8>>>, now: Now) {
        match &mut self.phase {
            Phase::Starting(check) => {
                check.handle_file(id, file, &mut self.state.archive, &mut self.outbox);
            }
            Phase::Voting(exchange) => exchange.handle_file(id, file, now),
            Phase::Failed | Phase::Idle | Phase::Waiting(..) => {}
        }
    }

    /// Answers a node, a client or another authority. This causes no action, and moves no time-out.
    pub fn handle_request(&mut self, request: &Request, now: Now) -> Response {
        let request_limit = request.limit;
        let request = http::Request {
            method: if request.body.is_some() { Method::POST } else { Method::GET },
            path: request.url.host_and_path().1.into(),
            body: request.body.clone().unwrap_or_default().into(),
            accepts_gzip: false,
        };
        let answer = self.handle_http(&request, now);
        let body = &answer.body()[..answer.body().len().min(request_limit)];
        let response = Response::new(answer.status().as_u16(), body.into());
        Response { server_time: Some(now.wall), ..response }
    }

    /// The same, in the types of the HTTP server.
    pub(crate) fn handle_http(&mut self, request: &http::Request, now: Now) -> http::Response {
        if self.started.is_none() {
            return http::Response::text(StatusCode::SERVICE_UNAVAILABLE, "it is starting\n");
        }
        self.state.answer(request, self.time(now))
    }

    /// Uses `config` for all documents that are not signed yet. After an error the old one stays.
    pub fn reload(&mut self, config: AuthorityConfig) -> Result<()> {
        self.state.reload(config)
    }

    /// Its state at `now`.
    pub fn status(&mut self, now: Now) -> AuthorityStatus {
        self.state.status(self.time(now))
    }

    /// Whether it is in the middle of a round. The others may then still need its signatures, which
    /// it would not make again, so an orderly stop waits.
    pub fn is_voting(&self) -> bool {
        matches!(self.phase, Phase::Voting(_))
    }

    pub(crate) fn summary(&self, now: Now) -> String {
        self.state.summary(self.time(now))
    }

    pub(crate) fn state(&self) -> &AuthorityState {
        &self.state
    }

    fn time(&self, now: Now) -> Time {
        Time::new(now.wall, now.moment.since(self.started.unwrap_or(now.moment)))
    }

    /// The next phase, if this one is over.
    fn advance(&mut self, now: Now) -> Option<Phase> {
        let Self { state, phase, outbox, .. } = self;
        match phase {
            Phase::Starting(check) => {
                check.advance(&state.archive, outbox, now.moment).then(|| self.finish_starting(now))
            }
            Phase::Failed => None,
            &mut Phase::Waiting(until, turn) => {
                (now.moment >= until).then(|| self.take(turn, until, now))
            }
            Phase::Idle => Some(self.wait(now)),
            Phase::Voting(exchange) => {
                let progress = exchange.advance(state, now, outbox);
                self.needs_time = !matches!(progress, Progress::Waiting);
                matches!(progress, Progress::RoundEnded).then_some(Phase::Idle)
            }
        }
    }

    fn finish_starting(&mut self, now: Now) -> Phase {
        let outcome = self.state.archive.check_compatible(&self.state.config().parameters);
        self.started = outcome.is_ok().then_some(now.moment);
        self.state.watch_clock(self.time(now));
        self.outbox.actions.push_back(AuthorityAction::Started(outcome));
        if self.started.is_some() { self.wait(now) } else { Phase::Failed }
    }

    fn wait(&self, now: Now) -> Phase {
        if self.state.peers().is_empty() {
            let tick = self.state.tick_length(self.time(now));
            return Phase::Waiting(now.moment.plus(tick), Turn::Alone);
        }
        let rounds = Rounds::new(self.state.config().parameters.epoch);
        let number = rounds.after(now.wall);
        Phase::Waiting(now.moment_of(rounds.start_of(number)), Turn::Round(rounds, number))
    }

    fn take(&mut self, turn: Turn, due: Moment, now: Now) -> Phase {
        let time = self.time(now);
        self.needs_time = true;
        let is_alone = self.state.peers().is_empty();
        match turn {
            Turn::Alone if is_alone => self.state.sign_alone(time),
            Turn::Round(rounds, number) if !is_alone => {
                if let Some(exchange) = Exchange::open(&mut self.state, rounds, number, due, time) {
                    return Phase::Voting(exchange.into());
                }
            }
            // A reload has brought the first peer, or taken the last away.
            Turn::Alone | Turn::Round(..) => {}
        }
        Phase::Idle
    }
}
