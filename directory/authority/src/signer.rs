//! The thread that gets documents signed: at once if the authority is alone, and otherwise in rounds
//! of voting with the others.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use loopmix_base::clock::WallClock;
use loopmix_base::threads::{Pause, lock};
use loopmix_directory::{Mirror, Request, Response, WebClient};
use loopmix_protocol::{DocumentId, Quorum, Vote};

use crate::config::Peer;
use crate::descriptor_table::Time;
use crate::round::Round;
use crate::schedule::{Rounds, Step};
use crate::state::AuthorityState;

/// How many times in a step a peer is asked for what it has not published yet.
const ATTEMPTS_PER_STEP: u32 = 10;

/// A relay has a vote of each other authority.
const MAX_MESSAGE_BYTES: usize = Quorum::MAX_AUTHORITIES * Vote::MAX_BYTES;

pub(crate) struct Signer {
    pub(crate) state: Arc<Mutex<AuthorityState>>,
    pub(crate) clock: WallClock,
    pub(crate) pause: Pause,
}

impl Signer {
    pub(crate) fn run(self) {
        loop {
            let state = lock(&self.state);
            let peers = state.peers();
            let tick = state.tick_length(state.time());
            let rounds = Rounds::new(state.config().parameters.epoch);
            let web = state.config().web.clone();
            drop(state);

            let number = rounds.after(self.clock.now());
            let wait = if peers.is_empty() { tick } else { self.until(rounds.start_of(number)) };
            if !self.pause.sleep(wait) {
                return;
            }
            if peers.is_empty() {
                let mut state = lock(&self.state);
                let time = state.time();
                state.sign_alone(time);
            } else {
                Exchange { signer: &self, peers, web, rounds, number, problems: Vec::new() }.run();
            }
        }
    }

    fn until(&self, time: SystemTime) -> Duration {
        time.duration_since(self.clock.now()).unwrap_or_default()
    }
}

/// One round's talk with the other authorities. The state is never locked while it waits for them.
struct Exchange<'a> {
    signer: &'a Signer,
    peers: Vec<Peer>,
    web: WebClient,
    rounds: Rounds,
    number: u64,
    /// What has gone wrong, by the peer's place in the quorum.
    problems: Vec<(usize, String)>,
}

impl Exchange<'_> {
    fn run(mut self) {
        let state = &self.signer.state;
        let start = self.rounds.start_of(self.number);
        let time = Time { wall: start, ..lock(state).time() };
        let Some((mut round, due)) = lock(state).open_round(self.number, time) else { return };
        self.fetch(Step::Vote, |peer, vote| round.take_vote(peer, vote));

        lock(state).post(self.number, Step::Relay, round.relay());
        // It could otherwise help a liar to a second document for an epoch that it slept through.
        let missed = std::thread::scope(|scope| {
            let asking = self.ask_for_documents(scope, &round, &due);
            self.fetch(Step::Relay, |peer, bundle| round.take_relay(peer, bundle));
            Vec::from_iter(asking.into_iter().filter_map(|thread| thread.join().ok()).flatten())
        });
        lock(state).sign_outcomes(&round, self.number, start, &missed);

        let mut bundles = Vec::new();
        self.fetch(Step::Signatures, |peer, bundle| {
            bundles.push((peer, bundle.to_vec()));
            Ok(())
        });
        lock(state).close_round(&round, &due, &bundles, self.problems, time);
    }

    /// Fetches what each peer publishes in `step`, until all have or the step is over.
    fn fetch(&mut self, step: Step, mut take: impl FnMut(usize, &[u8]) -> Result<()>) {
        let deadline = self.rounds.end_of(self.number, step);
        let retry = self.rounds.step() / ATTEMPTS_PER_STEP;
        let clock = &self.signer.clock;
        let fetch = |peer: &Peer| {
            let url = peer.url.join(step.path(self.number));
            let mut cause = anyhow!("this authority itself was late");
            while let Ok(left) = deadline.duration_since(clock.now()) {
                match self
                    .web
                    .send(&Request::get(url.clone(), MAX_MESSAGE_BYTES).within(left))
                    .and_then(Response::file)
                {
                    Ok(Some(message)) => return Ok(message),
                    Ok(None) => cause = anyhow!("it takes no part; check its clock and its config"),
                    // The last attempt has too little time to be a fair one.
                    Err(_) if left < 2 * retry => {}
                    Err(error) => cause = error,
                }
                std::thread::sleep(retry.min(left));
            }
            Err(cause)
        };
        let messages = std::thread::scope(|scope| {
            let threads = Vec::from_iter(self.peers.iter().map(|peer| scope.spawn(|| fetch(peer))));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join()))
        });
        for (peer, message) in self.peers.iter().zip(messages) {
            let message = message.unwrap_or_else(|_| Err(anyhow!("a bug made the request panic")));
            if let Err(cause) = message.and_then(|message| take(peer.index, &message)) {
                self.problems.push((peer.index, format!("{cause:#}")));
            }
        }
    }

    /// Asks each peer for the `due` documents that it does not vote on, and so may have.
    fn ask_for_documents<'scope>(
        &self,
        scope: &'scope std::thread::Scope<'scope, '_>,
        round: &Round,
        due: &[DocumentId],
    ) -> Vec<std::thread::ScopedJoinHandle<'scope, Vec<Vec<u8>>>> {
        let deadline = self.rounds.end_of(self.number, Step::Relay);
        let ask = |peer: &Peer| {
            let url = peer.url.clone();
            let ids =
                Vec::from_iter(due.iter().copied().filter(|&id| !round.has_ballot(peer.index, id)));
            let web = self.web.clone();
            let clock = self.signer.clock.clone();
            scope.spawn(move || {
                let fetch = |id| {
                    let left = deadline.duration_since(clock.now()).ok()?;
                    web.send(&Mirror::request(&url, id).within(left)).ok()?.file().ok()
                };
                ids.into_iter().map_while(fetch).flatten().collect()
            })
        };
        self.peers.iter().map(ask).collect()
    }
}
