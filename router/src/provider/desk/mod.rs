//! The desk: it checks what users send, and sorts what comes for them.

#[cfg(test)]
mod tests;

use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use loopmix_crypto::{LinkSecret, ReplayTag, SecureRng};
use loopmix_daemon::lock;
use loopmix_protocol::Traffic;
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{self, Direction, Pull};

use super::answers::{Addressee, Answers};
use super::clerk::Job;
use super::registry::{Limit, Registry};
use super::secrets::Secrets;
use super::store::{Piece, Usage};
use super::tokens::{Claim, Tokens};
use super::{Books, Wiring};
use crate::config::UsersSection;
use crate::dataplane::backend::BATCH;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::replay::Verdict;
use crate::dataplane::snapshot::{LiveEpoch, Snapshot};
use crate::dataplane::wicket::{Admitted, Delivery, DeskWicket, Visit};

const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// Pulls that a stalled link may deliver in a bunch.
const PULL_BURST: u32 = 10;

pub(super) struct Desk {
    settings: UsersSection,
    registry: Arc<Mutex<Registry>>,
    secrets: Secrets,
    tokens: Tokens,
    answers: Answers,
    jobs: SyncSender<Job>,
    books: Arc<Books>,
}

/// A datagram that is really a user's, is within the user's limit, and is new.
struct Opened<'a> {
    header: Header,
    epoch: &'a LiveEpoch,
    secret: LinkSecret,
}

impl Desk {
    pub(super) fn new(
        settings: UsersSection,
        registry: Arc<Mutex<Registry>>,
        answers: Answers,
        jobs: SyncSender<Job>,
        books: Arc<Books>,
    ) -> Self {
        let tokens = Tokens::new(&mut SecureRng::new());
        Self { settings, registry, secrets: Secrets::default(), tokens, answers, jobs, books }
    }

    pub(super) fn run(mut self, wiring: Wiring) {
        let Wiring { mut wickets, mut snapshots, doorbell, socket, stopwatch, clock } = wiring;
        loopmix_os::sharpen_timers();
        loop {
            doorbell.clear();
            self.books.desk.pulse.add(1);
            let closing = self.books.closing.load(Ordering::Acquire);
            snapshots.refresh();
            let (snapshot, wall) = (snapshots.get(), clock.now());
            let working_ahead = self.secrets.follow(snapshot);
            let sound = snapshot.epochs.iter().any(|live| live.is_valid_at(wall));
            self.books.clock_is_sound.store(sound, Ordering::Relaxed);

            let served: usize = wickets.iter_mut().map(|wicket| self.serve(wicket, snapshot)).sum();
            // An answer that cannot be sent is a lost datagram, which the next pull makes good.
            let send = |peer, datagram: &[u8]| drop(socket.send_to(datagram, peer));
            self.answers.send_due(stopwatch.now(), &self.tokens, send);
            if served == 0 && closing {
                return;
            } else if served == 0 && !working_ahead {
                let until_due = self.answers.next_due().map(|due| due.since(stopwatch.now()));
                let _ = loopmix_os::wait_readable(
                    [doorbell.as_fd()],
                    until_due.unwrap_or(LONGEST_SLEEP),
                );
            }
        }
    }

    /// Takes up to a batch each of mail and visits from one worker, and says how many.
    fn serve(&mut self, wicket: &mut DeskWicket, snapshot: &Snapshot) -> usize {
        let mut count = 0;
        for _ in 0..BATCH {
            let sorted =
                wicket.deliveries.unload().map(|(delivery, payload)| self.sort(delivery, payload));
            let visited = wicket.visits.unload().map(|(visit, datagram)| {
                let opened = self.open(visit, datagram, snapshot)?;
                if opened.header.kind == Kind::Pull {
                    return self.pull(&opened, visit, link::body(datagram));
                }
                let loaded =
                    wicket.admitted.load(Admitted { epoch: opened.header.epoch, visit }, datagram);
                loaded.then_some(()).ok_or(DropReason::HandoffFull)
            });
            if sorted.is_none() && visited.is_none() {
                break;
            }
            for outcome in [sorted, visited].into_iter().flatten() {
                count += 1;
                outcome.unwrap_or_else(|reason| self.books.desk.dropped(reason).add(1));
            }
        }
        wicket.admitted.announce();
        count
    }

    fn sort(&mut self, delivery: Delivery, payload: &[u8]) -> Result<(), DropReason> {
        let Delivery { mailbox, content, identifier } = delivery;
        let owner = lock(&self.registry).owner(&mailbox).ok_or(DropReason::UnknownMailbox)?;
        let piece = Piece { content, identifier, payload: payload.into() };
        self.jobs.try_send(Job::Deliver(owner, piece)).map_err(|_| {
            *lock(&self.books.overflowed) = Some(std::time::Instant::now());
            DropReason::StoreBehind
        })
    }

    fn open<'a>(
        &mut self,
        visit: Visit,
        datagram: &mut [u8],
        snapshot: &'a Snapshot,
    ) -> Result<Opened<'a>, DropReason> {
        let header = Header::parse(datagram).ok_or(DropReason::BadLinkHeader)?;
        let epoch = snapshot.epoch(header.epoch).ok_or(DropReason::UnknownEpoch)?;
        let limit = self.limit(header.kind, &epoch.topology.parameters().clients);
        let mut registry = lock(&self.registry);
        let account = registry.account(header.sender).ok_or(DropReason::UnknownUser)?;
        let bucket =
            if header.kind == Kind::Pull { &mut account.pulls } else { &mut account.packets };
        // The token is taken last, so that neither a forgery nor a replay costs the user anything.
        let Some(spent) = bucket.take(limit, visit.arrival) else {
            registry.charge(header.sender, Usage { rate_limited: 1, ..Usage::default() });
            return Err(DropReason::RateLimited);
        };
        let known = self.secrets.get(epoch, header.sender, account.key, visit.arrival)?;
        let key =
            user::link_key(&known.secret, header.epoch, &epoch.us.id, header.sender, Direction::Up);
        link::open(&key, datagram).map_err(|_| DropReason::BadSeal)?;
        replay_check(epoch, datagram)?;
        (*bucket, known.in_use) = (spent, true);
        if header.kind == Kind::UserPacket {
            registry.charge(header.sender, Usage { sent: 1, ..Usage::default() });
        }
        Ok(Opened { header, epoch, secret: known.secret.clone() })
    }

    /// Twice what an honest client sends, unless configured.
    fn limit(&self, kind: Kind, traffic: &Traffic) -> Limit {
        if kind == Kind::Pull {
            return Limit { interval: traffic.pull_interval / 2, burst: PULL_BURST };
        }
        let rate = self.settings.rate.map_or(2.0 * traffic.packets_per_second(), f64::from);
        let interval = Duration::try_from_secs_f64(rate.recip()).unwrap_or_default();
        Limit { interval, burst: self.settings.burst }
    }

    fn pull(&mut self, opened: &Opened, visit: Visit, body: &[u8]) -> Result<(), DropReason> {
        let Opened { header: Header { epoch, sender: user, .. }, epoch: live, ref secret } =
            *opened;
        let Pull { number, cookie, receipts } = Pull::parse(body).ok_or(DropReason::BadPull)?;
        let Traffic { pull_interval, pull_size, .. } = live.topology.parameters().clients;
        let confirmed: Vec<_> =
            receipts.iter().filter_map(|&r| self.tokens.redeem(user, r)).collect();
        if !confirmed.is_empty() {
            // If the clerk has no room, the mail is sent again and confirmed again.
            let _ = self.jobs.try_send(Job::Delete(user, confirmed.clone()));
        }
        let claim = Claim { user, peer: visit.peer, now: visit.arrival, pull_interval };
        let to = Addressee {
            user,
            peer: visit.peer,
            header: Header::new(Kind::Answer, epoch, live.header.sender),
            key: user::link_key(secret, epoch, &live.us.id, user, Direction::Down),
            number,
            cookie: self.tokens.cookie(&claim),
        };
        if self.tokens.is_proved(&claim, cookie) {
            self.answers.serve(to, visit.arrival, pull_size.into(), confirmed)?;
        } else {
            self.answers.challenge(to, visit.arrival)?;
        }
        self.books.desk.delivered.add(1);
        Ok(())
    }
}

/// The authenticated header, nonce included, goes into the epoch's filter, which outlives a restart.
fn replay_check(epoch: &LiveEpoch, datagram: &[u8]) -> Result<(), DropReason> {
    let (mut tag, mut verdict) = ([0; 32], [Verdict::Full]);
    tag[..link::HEADER_BYTES].copy_from_slice(&datagram[..link::HEADER_BYTES]);
    epoch.filter.admit(&[ReplayTag::from_bytes(tag)], &mut verdict);
    match verdict {
        [Verdict::Fresh] => Ok(()),
        [Verdict::Replay] => Err(DropReason::Replay),
        [Verdict::Full] => Err(DropReason::FilterFull),
    }
}
