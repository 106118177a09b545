//! Whether a key that is waiting on disk may come into use after its epoch has begun.
//!
//! The node may simply have been down at the epoch's edge. But it may also have used the key, and then
//! been restored from an earlier snapshot. It would then forward the same packets again.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_directory::{Network, Request, Response};
use loopmix_protocol::{KeyAnswer, KeyName, KeyQuestion, Node};
use rand::RngExt;

use crate::key_store::{Clearance, Provenance};

const TIMEOUT: Duration = Duration::from_secs(1);

/// Just after a boot, the host's network may not be up yet.
const PATIENCE_AFTER_BOOT: Duration = Duration::from_secs(15);

/// What the threshold of authorities say.
#[derive(Clone, Copy, PartialEq)]
enum Testimony {
    Used,
    Unused,
    /// They have restarted since the key became valid, or disagree.
    Unsure,
    Silent,
}

enum State {
    /// Until the next round of questions.
    Pausing(Moment),
    Asking(Round),
    Decided(Clearance),
}

/// One question, put to all authorities at once. They are numbered as in the config.
struct Round {
    question: KeyQuestion,
    unasked: Vec<usize>,
    awaited: Vec<usize>,
    /// One of the first release has no such route, and so replies without an answer.
    replies: Vec<Option<KeyAnswer>>,
}

/// The question to the authorities about one late key.
pub(super) struct Inquiry {
    us: Node,
    valid_from: SystemTime,
    provenance: Provenance,
    began: Moment,
    state: State,
}

impl Inquiry {
    /// About the keys of `us`, which became valid at `valid_from`.
    pub(super) fn new(
        network: &Network,
        us: Node,
        valid_from: SystemTime,
        provenance: Provenance,
        now: Moment,
    ) -> Self {
        let state = if provenance == Provenance::Copy {
            State::Decided(Clearance::Refused("its file was restored from a copy"))
        } else if network.has_authority_url() {
            State::Pausing(now)
        } else {
            State::Decided(Clearance::Granted(provenance))
        };
        Self { us, valid_from, provenance, began: now, state }
    }

    /// The verdict, once there is one.
    pub(super) fn clearance(&self) -> Option<Clearance> {
        match self.state {
            State::Decided(clearance) => Some(clearance),
            _ => None,
        }
    }

    /// The next request to send, with the number of the authority that it is for.
    pub(super) fn poll_request(
        &mut self,
        network: &Network,
        rng: &mut SecureRng,
        now: Moment,
    ) -> Option<(usize, Request)> {
        let url = |authority: usize| network.authorities[authority].url.as_ref();
        if matches!(self.state, State::Pausing(until) if now >= until) {
            let key = KeyName::of(&self.us.keys);
            let question = KeyQuestion { node: self.us.id, key, nonce: rng.random() };
            let all = 0..network.authorities.len();
            let awaited = Vec::from_iter(all.filter(|&authority| url(authority).is_some()));
            let unasked = awaited.clone();
            self.state = State::Asking(Round { question, unasked, awaited, replies: Vec::new() });
        }
        let State::Asking(round) = &mut self.state else { return None };
        let authority = round.unasked.pop()?;
        let url = url(authority)?.join(round.question.path());
        Some((authority, Request::get(url, KeyAnswer::MAX_BYTES).within(TIMEOUT)))
    }

    pub(super) fn handle_response(
        &mut self,
        network: &Network,
        authority: usize,
        response: Result<Response>,
        now: Moment,
    ) {
        let State::Asking(round) = &mut self.state else { return };
        let Some(place) = round.awaited.iter().position(|&it| it == authority) else { return };
        round.awaited.swap_remove(place);
        if let Ok(document) = response.and_then(Response::file) {
            let keys = &network.authorities[authority].key.0;
            let verify = |it: Vec<u8>| KeyAnswer::verify(&it, &round.question, keys).ok();
            round.replies.push(document.and_then(verify));
        }
        if round.awaited.is_empty() {
            let testimony = round.testimony(network.quorum.threshold(), self.valid_from);
            self.state = self.weigh(testimony, now);
        }
    }

    fn weigh(&self, testimony: Testimony, now: Moment) -> State {
        let needs_witness = self.provenance == Provenance::EarlierBoot;
        State::Decided(match testimony {
            Testimony::Used => {
                Clearance::Refused("the authority saw it in use before this host was restored")
            }
            Testimony::Unused => Clearance::Granted(self.provenance),
            _ if !needs_witness => Clearance::Granted(self.provenance),
            Testimony::Silent if now.since(self.began) < PATIENCE_AFTER_BOOT => {
                return State::Pausing(now.plus(TIMEOUT));
            }
            _ => Clearance::Refused(
                "this host has rebooted, and no authority can say that it was down since",
            ),
        })
    }
}

impl Round {
    fn testimony(&self, threshold: usize, valid_from: SystemTime) -> Testimony {
        let answers = || self.replies.iter().flatten();
        if answers().filter(|answer| answer.is_used).count() >= threshold {
            Testimony::Used
        } else if answers().filter(|answer| answer.vouches(valid_from)).count() >= threshold {
            Testimony::Unused
        } else if self.replies.len() >= threshold {
            Testimony::Unsure
        } else {
            Testimony::Silent
        }
    }
}
