//! The frontend thread. It authenticates and rate-limits users' datagrams, answers their pulls, and
//! passes their mail to the store writer.

#[cfg(test)]
mod test_harness;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use loopmix_clock::Moment;
use loopmix_crypto::{LinkSecret, ReplayTag, SecureRng};
use loopmix_os::Burst;
use loopmix_protocol::link::{self, Fraction, Header, Kind, Label, SenderId, Version};
use loopmix_protocol::user::{self, Direction, FRESHNESS, Missed, Pull};
use loopmix_protocol::{Echo, Epoch, Traffic};
use loopmix_store::{StoredPacket, Usage};
use loopmix_threads::lock;

use super::account_registry::{Bucket, Limit, Queues, Registry};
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

const ECHOES: Limit = Limit { interval: Duration::from_millis(1), burst: 100 };

pub(super) struct Frontend {
    settings: UsersSection,
    registry: Arc<Mutex<Registry>>,
    secrets: Secrets,
    tokens: Tokens,
    answers: Answers,
    echoes: Vec<(ClientDatagram, Vec<u8>)>,
    echo_budget: Bucket,
    jobs: Arc<SyncSender<Job>>,
    stats: Arc<ProviderStats>,
    /// What the wall clock would have shown at the first [`Moment`].
    clock_origin: SystemTime,
    /// For each live epoch, how many users have used version 1 of the link formats in it.
    first_version_users: BTreeMap<Epoch, u64>,
}

/// A datagram that is really a user's, is within the user's limit, and is new.
struct Opened<'a> {
    header: Header,
    label: Label,
    queues: Queues,
    missed: Missed,
    /// The epoch of the link key.
    epoch: &'a LiveEpoch,
    secret: LinkSecret,
}

impl Frontend {
    pub(super) fn new(
        settings: UsersSection,
        registry: Arc<Mutex<Registry>>,
        answers: Answers,
        jobs: Arc<SyncSender<Job>>,
        stats: Arc<ProviderStats>,
    ) -> Self {
        let tokens = Tokens::new(&mut SecureRng::new());
        Self {
            settings,
            registry,
            secrets: Secrets::default(),
            tokens,
            answers,
            echoes: Vec::new(),
            echo_budget: Bucket::default(),
            jobs,
            stats,
            clock_origin: SystemTime::UNIX_EPOCH,
            first_version_users: BTreeMap::new(),
        }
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
            self.clock_origin = wall - stopwatch.now().since(Moment::default());
            let working_ahead = self.follow(snapshot);
            let sound = snapshot.epochs.iter().any(|live| live.is_valid_at(wall));
            self.stats.clock_is_sound.store(sound, Ordering::Relaxed);

            let served: usize =
                frontend_channels.iter_mut().map(|channel| self.serve(channel, snapshot)).sum();
            // An answer that cannot be sent is a lost datagram, which the next pull makes good.
            let send = |ClientDatagram { peer, local, .. }, datagrams: &[u8]| {
                Burst { source: local, peer, datagrams, datagram_bytes: datagrams.len() }
                    .send(&socket);
            };
            self.echoes.drain(..).for_each(|(origin, answer)| send(origin, &answer));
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

    /// Prepares a little for the live epochs, and forgets the others. Returns whether more is to be done.
    fn follow(&mut self, snapshot: &Snapshot) -> bool {
        self.first_version_users.retain(|&epoch, _| snapshot.epoch(epoch).is_some());
        let most = self.first_version_users.values().max();
        self.stats.first_version_users.set(most.copied().unwrap_or(0));
        let live = snapshot.epochs.iter().map(|live| live.topology.epoch());
        let lacks_aliases = lock(&self.registry).follow(live);
        self.secrets.follow(snapshot) | lacks_aliases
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
                if let Some(nonce) = Echo::nonce_of(datagram) {
                    return self.echo(nonce, origin, datagram);
                }
                let opened = self.open(origin, datagram, snapshot)?;
                if opened.label.kind == Kind::Pull {
                    return self.pull(&opened, origin, link::body(datagram));
                }
                let sent =
                    channel.admitted.try_send(self.admit(&opened, origin, snapshot)?, datagram);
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

    fn echo(
        &mut self,
        nonce: u64,
        origin: ClientDatagram,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        self.echo_budget =
            self.echo_budget.take(ECHOES, origin.arrival).ok_or(DropReason::RateLimited)?;
        let is_serving = self.stats.clock_is_sound.load(Ordering::Relaxed);
        Echo { nonce, time: self.time_of(origin.arrival), is_serving }.write(datagram);
        self.echoes.push((origin, datagram.into()));
        self.stats.frontend.delivered.add(1);
        Ok(())
    }

    fn deliver(&mut self, delivery: Delivery, payload: &[u8]) -> Result<(), DropReason> {
        let Delivery { mailbox, content, identifier } = delivery;
        let queue =
            lock(&self.registry).queue_for(&mailbox, content).ok_or(DropReason::UnknownMailbox)?;
        let packet = StoredPacket { content, identifier, payload: payload.into() };
        self.jobs.try_send(Job::Deliver(queue, packet)).map_err(|_| {
            lock(&self.registry).charge(queue.owner, Usage { over_quota: 1, ..Usage::default() });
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
        let header = snapshot.header_of(datagram).ok_or(DropReason::BadLinkHeader)?;
        let epoch = snapshot.epoch(header.epoch).ok_or(DropReason::UnknownEpoch)?;
        let is_first_version = header.version == Version::FIRST;
        let mut registry = lock(&self.registry);
        let user = if is_first_version {
            Some(header.sender)
        } else {
            registry.resolve(header.epoch, header.sender)
        };
        let user = user.ok_or(DropReason::UnknownUser)?;
        let account = registry.account(user).ok_or(DropReason::UnknownUser)?;
        let known = self.secrets.get(epoch, user, account.key, origin.arrival)?;
        let key = user::link_key(&known.secret, header.epoch, &epoch.us.id, user, Direction::Up);
        link::open(&key, datagram).map_err(|_| DropReason::BadSeal)?;
        let label = header.label(datagram).ok_or(DropReason::BadLinkHeader)?;
        let bucket = match label.kind {
            Kind::Pull => &mut account.pulls,
            Kind::UserPacket => &mut account.packets,
            _ => return Err(DropReason::BadLinkHeader),
        };
        // The token is taken last, so that neither a forgery nor a replay costs the user anything.
        let limit = limit(&self.settings, label.kind, &epoch.topology.parameters().clients);
        let Some(spent) = bucket.take(limit, origin.arrival) else {
            registry.charge(user, Usage { rate_limited: 1, ..Usage::default() });
            return Err(DropReason::RateLimited);
        };
        replay_check(epoch, &datagram[..header.clear_bytes()])?;
        *bucket = spent;
        known.in_use = true;
        if is_first_version && !std::mem::replace(&mut known.on_first_version, true) {
            *self.first_version_users.entry(header.epoch).or_default() += 1;
        }
        let missed = account.missed;
        let queues = registry.queues_of(user);
        Ok(Opened { header, label, queues, missed, epoch, secret: known.secret.clone() })
    }

    fn admit(
        &self,
        opened: &Opened,
        origin: ClientDatagram,
        snapshot: &Snapshot,
    ) -> Result<Admitted, DropReason> {
        let Label { epoch, first_delay, .. } = opened.label;
        if self.is_stale(opened, origin) {
            return Err(DropReason::Stale);
        }
        snapshot.epoch(epoch).ok_or(DropReason::EpochEdge)?;
        lock(&self.registry)
            .charge(opened.queues.mail.owner, Usage { sent: 1, ..Usage::default() });
        let first_delay = (opened.header.version > Version::FIRST).then_some(first_delay);
        Ok(Admitted { epoch, first_delay, origin })
    }

    fn time_of(&self, moment: Moment) -> SystemTime {
        self.clock_origin + moment.since(Moment::default())
    }

    /// Version 1 does not say when a datagram was sent.
    fn is_stale(&self, opened: &Opened, origin: ClientDatagram) -> bool {
        let length = opened.epoch.topology.parameters().epoch;
        let sent = length.start_of(opened.header.epoch) + opened.label.sent.of(length.get());
        let apart = self
            .time_of(origin.arrival)
            .duration_since(sent)
            .unwrap_or_else(|early| early.duration());
        opened.header.version > Version::FIRST
            && apart > FRESHNESS + Fraction::resolution(length.get())
    }

    fn pull(
        &mut self,
        opened: &Opened,
        origin: ClientDatagram,
        body: &[u8],
    ) -> Result<(), DropReason> {
        let Opened { header, queues, epoch: live, ref secret, .. } = *opened;
        let user = queues.mail.owner;
        let Pull { number, cookie, receipts } = Pull::parse(body).ok_or(DropReason::BadPull)?;
        let Traffic { pull_interval, pull_size, .. } = live.topology.parameters().clients;
        let confirmed: Vec<_> =
            receipts.iter().filter_map(|&r| self.tokens.redeem(queues, r)).collect();
        let serials = confirmed.iter().map(|&(_, serial)| serial).collect();
        if !confirmed.is_empty() {
            // If the store writer has no room, the mail is sent again and confirmed again.
            let _ = self.jobs.try_send(Job::Delete(confirmed));
        }
        let claim = Claim { user, peer: origin.peer, now: origin.arrival, pull_interval };
        let to = AnswerTarget {
            queues,
            origin,
            header: Header { sender: SenderId::of(&live.us.id), ..header },
            key: user::link_key(secret, header.epoch, &live.us.id, user, Direction::Down),
            number,
            cookie: self.tokens.cookie(&claim),
            missed: opened.missed,
            time: self.time_of(origin.arrival),
        };
        // A stale pull is challenged and not dropped, since that tells its client the time.
        if self.tokens.is_proved(&claim, cookie) && !self.is_stale(opened, origin) {
            self.answers.serve(to, origin.arrival, pull_size.into(), serials)?;
        } else {
            self.answers.challenge(to, origin.arrival)?;
        }
        self.stats.frontend.delivered.add(1);
        Ok(())
    }
}

fn limit(settings: &UsersSection, kind: Kind, traffic: &Traffic) -> Limit {
    if kind == Kind::Pull {
        return Limit { interval: traffic.pull_interval / 2, burst: PULL_BURST };
    }
    let rate = settings.rate.map_or(traffic.user_limit(), f64::from);
    let interval = Duration::try_from_secs_f64(rate.recip()).unwrap_or_default();
    Limit { interval, burst: settings.burst }
}

/// The authenticated header, nonce included, goes into the epoch's filter, which outlives a restart.
fn replay_check(epoch: &LiveEpoch, clear: &[u8]) -> Result<(), DropReason> {
    let mut tag = [0; 32];
    let mut verdict = [Verdict::Full];
    tag[..clear.len()].copy_from_slice(clear);
    epoch.filter.admit(&[ReplayTag::from_bytes(tag)], &mut verdict);
    match verdict {
        [Verdict::Fresh] => Ok(()),
        [Verdict::Replay] => Err(DropReason::Replay),
        [Verdict::Full] => Err(DropReason::FilterFull),
    }
}
