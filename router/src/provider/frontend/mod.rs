//! The frontend thread. It authenticates and rate-limits users' datagrams, answers their pulls, and
//! passes their mail to the store writer.

#[cfg(test)]
mod tests;

use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use loopmix_crypto::{LinkSecret, ReplayTag, SecureRng};
use loopmix_protocol::Traffic;
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{self, Direction, Pull};
use loopmix_store::{StoredPacket, Usage};
use loopmix_threads::lock;

use super::account_registry::{Limit, Registry};
use super::link_secrets::Secrets;
use super::pull_answers::{AnswerTarget, Answers};
use super::pull_tokens::{Claim, Tokens};
use super::store_writer::Job;
use super::{FrontendIo, ProviderStats};
use crate::config::UsersSection;
use crate::dataplane::backend::BATCH;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::packet_channel::Full;
use crate::dataplane::provider_channel::{Admitted, ClientDatagram, Delivery, FrontendChannel};
use crate::dataplane::replay::Verdict;
use crate::dataplane::snapshot::{LiveEpoch, Snapshot};

const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// Pulls that a stalled link may deliver in a bunch.
const PULL_BURST: u32 = 10;

pub(super) struct Frontend {
    settings: UsersSection,
    registry: Arc<Mutex<Registry>>,
    secrets: Secrets,
    tokens: Tokens,
    answers: Answers,
    jobs: SyncSender<Job>,
    stats: Arc<ProviderStats>,
}

/// A datagram that is really a user's, is within the user's limit, and is new.
struct Opened<'a> {
    header: Header,
    epoch: &'a LiveEpoch,
    secret: LinkSecret,
}

impl Frontend {
    pub(super) fn new(
        settings: UsersSection,
        registry: Arc<Mutex<Registry>>,
        answers: Answers,
        jobs: SyncSender<Job>,
        stats: Arc<ProviderStats>,
    ) -> Self {
        let tokens = Tokens::new(&mut SecureRng::new());
        Self { settings, registry, secrets: Secrets::default(), tokens, answers, jobs, stats }
    }

    pub(super) fn run(mut self, io: FrontendIo) {
        let FrontendIo { mut frontend_channels, mut snapshots, doorbell, socket, stopwatch, clock } =
            io;
        loopmix_os::sharpen_timers();
        loop {
            doorbell.clear();
            self.stats.frontend.heartbeat.add(1);
            let closing = self.stats.closing.load(Ordering::Acquire);
            snapshots.refresh();
            let snapshot = snapshots.get();
            let wall = clock.now();
            let working_ahead = self.secrets.follow(snapshot);
            let sound = snapshot.epochs.iter().any(|live| live.is_valid_at(wall));
            self.stats.clock_is_sound.store(sound, Ordering::Relaxed);

            let served: usize =
                frontend_channels.iter_mut().map(|channel| self.serve(channel, snapshot)).sum();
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

    /// Takes up to a batch each of mail and client datagrams from one worker, and says how many.
    fn serve(&mut self, channel: &mut FrontendChannel, snapshot: &Snapshot) -> usize {
        let mut count = 0;
        for _ in 0..BATCH {
            let delivered = channel
                .deliveries
                .try_recv()
                .map(|(delivery, payload)| self.deliver(delivery, payload));
            let from_client = channel.client_datagrams.try_recv().map(|(origin, datagram)| {
                let opened = self.open(origin, datagram, snapshot)?;
                if opened.header.kind == Kind::Pull {
                    return self.pull(&opened, origin, link::body(datagram));
                }
                let sent = channel
                    .admitted
                    .try_send(Admitted { epoch: opened.header.epoch, origin }, datagram);
                sent.map_err(|Full| DropReason::HandoffFull)
            });
            if delivered.is_none() && from_client.is_none() {
                break;
            }
            for outcome in [delivered, from_client].into_iter().flatten() {
                count += 1;
                outcome.unwrap_or_else(|reason| self.stats.frontend.dropped(reason).add(1));
            }
        }
        channel.admitted.notify();
        count
    }

    fn deliver(&mut self, delivery: Delivery, payload: &[u8]) -> Result<(), DropReason> {
        let Delivery { mailbox, content, identifier } = delivery;
        let owner = lock(&self.registry).owner(&mailbox).ok_or(DropReason::UnknownMailbox)?;
        let packet = StoredPacket { content, identifier, payload: payload.into() };
        self.jobs.try_send(Job::Deliver(owner, packet)).map_err(|_| {
            *lock(&self.stats.overflowed) = Some(std::time::Instant::now());
            DropReason::StoreBehind
        })
    }

    fn open<'a>(
        &mut self,
        origin: ClientDatagram,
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
        let Some(spent) = bucket.take(limit, origin.arrival) else {
            registry.charge(header.sender, Usage { rate_limited: 1, ..Usage::default() });
            return Err(DropReason::RateLimited);
        };
        let known = self.secrets.get(epoch, header.sender, account.key, origin.arrival)?;
        let key =
            user::link_key(&known.secret, header.epoch, &epoch.us.id, header.sender, Direction::Up);
        link::open(&key, datagram).map_err(|_| DropReason::BadSeal)?;
        replay_check(epoch, datagram)?;
        *bucket = spent;
        known.in_use = true;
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

    fn pull(
        &mut self,
        opened: &Opened,
        origin: ClientDatagram,
        body: &[u8],
    ) -> Result<(), DropReason> {
        let Opened { header: Header { epoch, sender: user, .. }, epoch: live, ref secret } =
            *opened;
        let Pull { number, cookie, receipts } = Pull::parse(body).ok_or(DropReason::BadPull)?;
        let Traffic { pull_interval, pull_size, .. } = live.topology.parameters().clients;
        let confirmed: Vec<_> =
            receipts.iter().filter_map(|&r| self.tokens.redeem(user, r)).collect();
        if !confirmed.is_empty() {
            // If the store writer has no room, the mail is sent again and confirmed again.
            let _ = self.jobs.try_send(Job::Delete(user, confirmed.clone()));
        }
        let claim = Claim { user, peer: origin.peer, now: origin.arrival, pull_interval };
        let to = AnswerTarget {
            user,
            peer: origin.peer,
            header: Header::new(Kind::Answer, epoch, live.header.sender),
            key: user::link_key(secret, epoch, &live.us.id, user, Direction::Down),
            number,
            cookie: self.tokens.cookie(&claim),
        };
        if self.tokens.is_proved(&claim, cookie) {
            self.answers.serve(to, origin.arrival, pull_size.into(), confirmed)?;
        } else {
            self.answers.challenge(to, origin.arrival)?;
        }
        self.stats.frontend.delivered.add(1);
        Ok(())
    }
}

/// The authenticated header, nonce included, goes into the epoch's filter, which outlives a restart.
fn replay_check(epoch: &LiveEpoch, datagram: &[u8]) -> Result<(), DropReason> {
    let mut tag = [0; 32];
    let mut verdict = [Verdict::Full];
    tag[..link::HEADER_BYTES].copy_from_slice(&datagram[..link::HEADER_BYTES]);
    epoch.filter.admit(&[ReplayTag::from_bytes(tag)], &mut verdict);
    match verdict {
        [Verdict::Fresh] => Ok(()),
        [Verdict::Replay] => Err(DropReason::Replay),
        [Verdict::Full] => Err(DropReason::FilterFull),
    }
}
