//! Users' datagrams: whose each is, whether it is authentic, within its limit and new, and what it asks.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use arrayvec::ArrayVec;
use loopmix_base::clock::Moment;
use loopmix_crypto::ReplayTag;
use loopmix_os::sizing::spool::HOLD;
use loopmix_os::{Frame, FramePool, ReturnPath, prefetch};
use loopmix_protocol::link::{self, Fraction, Header, Kind, Label, SenderId};
use loopmix_protocol::user::{Direction, FRESHNESS, Pull};
use loopmix_protocol::{Echo, Node, Traffic};
use loopmix_router::{Admission, BATCH, DropReason, LiveEpoch, Snapshot, Verdict};

use super::Service;
use super::answers::{Answers, PullAnswer, Request};
use crate::account::Account;
use crate::accounts::Place;
use crate::config::UsersSection;
use crate::packet_id::PacketId;
use crate::pull_tokens::Claim;
use crate::rate_limit::{Bucket, Limit};
use crate::sessions::{Session, Sessions};
use crate::shared::Shared;
use crate::stats::WorkerStats;
use crate::store_reader::{AnswerKind, MOST_RECEIPTS, encode_receipt};

/// Pulls that a stalled link may deliver in a bunch.
const PULL_BURST: u32 = 10;

/// What one worker echoes, for all who ask.
const ECHOES: Limit = Limit { interval: Duration::from_millis(1), burst: 100 };

type Batch<T> = ArrayVec<T, BATCH>;

/// The user that a datagram's header names.
#[derive(Clone, Copy)]
struct Sender<'a> {
    header: Header,
    /// The epoch of the link key.
    epoch: &'a LiveEpoch,
    sessions: &'a Sessions,
    place: Place,
    account: &'a Account,
    session: &'a Session,
}

/// A datagram that is really its user's, and has taken a token.
struct Opened<'a> {
    /// Its place in the batch.
    index: usize,
    sender: Sender<'a>,
    label: Label,
    /// The authenticated header, nonce included, which goes into the epoch's filter.
    tag: ReplayTag,
}

/// One batch's view of a [`Service`].
struct Intake<'a> {
    shared: &'a Shared,
    stats: &'a WorkerStats,
    snapshot: &'a Snapshot,
    answers: &'a mut Answers,
    now: Moment,
    wall: SystemTime,
}

impl Service {
    /// Says what becomes of each of `frames`, which are at most a batch and arrived by `now`.
    ///
    /// Each pass starts fetching what the next one reads, so that a batch's cache misses overlap.
    pub(super) fn take_in(
        &mut self,
        frames: &mut [Frame],
        pool: &FramePool,
        snapshot: &Snapshot,
        now: Moment,
    ) -> Batch<Result<Admission, DropReason>> {
        let shared = &*self.shared;
        let wall = self.clock_origin + now.since(Moment::default());
        let stats = &shared.stats.workers[self.worker];
        let mut intake = Intake { shared, stats, snapshot, answers: &mut self.answers, now, wall };
        let mut outcomes: Batch<_> = frames.iter().map(|_| Err(DropReason::UnknownUser)).collect();

        let mut headers = Batch::new();
        for (index, frame) in frames.iter_mut().enumerate() {
            let path = pool.return_path(frame);
            let datagram = pool.datagram(frame);
            match Echo::nonce_of(datagram) {
                Some(nonce) => {
                    outcomes[index] = intake.echo(&self.echoes, nonce, datagram.len(), path)
                }
                None => headers.extend(intake.read_header(datagram).map(|header| (index, header))),
            }
        }
        let find = |(index, header)| Some((index, intake.find_sender(header)?));
        let senders: Batch<_> = headers.into_iter().filter_map(find).collect();
        for (_, Sender { header, place, session, .. }) in
            senders.iter().filter(|(_, it)| !it.session.has_keys())
        {
            self.key_agreement.want(header.epoch, *place, session);
        }
        self.key_agreement.catch_up(&shared.accounts, snapshot);

        let mut opened = Batch::<Opened>::new();
        for (index, sender) in senders {
            match intake.open(index, sender, pool.datagram(&mut frames[index])) {
                // The filter does not have this batch yet, and a copy must not take a token.
                Ok(copy) if opened.iter().any(|earlier| earlier.tag == copy.tag) => {
                    outcomes[index] = Err(DropReason::Replay)
                }
                Ok(authentic) => opened.push(authentic),
                Err(reason) => outcomes[index] = Err(reason),
            }
        }
        opened.retain(|it| {
            intake.take_token(it).map_err(|reason| outcomes[it.index] = Err(reason)).is_ok()
        });
        for alike in opened.chunk_by(|a, b| a.sender.header.epoch == b.sender.header.epoch) {
            let tags: Batch<_> = alike.iter().map(|opened| opened.tag).collect();
            let mut verdicts = [Verdict::Full; BATCH];
            alike[0].sender.epoch.filter.admit(&tags, &mut verdicts);
            for (opened, verdict) in alike.iter().zip(verdicts) {
                let frame = &mut frames[opened.index];
                let path = pool.return_path(frame);
                outcomes[opened.index] = intake.accept(opened, verdict, path, pool.datagram(frame));
            }
        }
        outcomes
    }
}

impl<'a> Intake<'a> {
    fn echo(
        &mut self,
        budget: &Bucket,
        nonce: u64,
        bytes: usize,
        path: ReturnPath,
    ) -> Result<Admission, DropReason> {
        budget.take(ECHOES, self.now).then_some(()).ok_or(DropReason::RateLimited)?;
        let is_serving = self.snapshot.epochs.iter().any(|live| live.is_valid_at(self.wall));
        let echo = Echo { nonce, time: self.wall, is_serving };
        self.request(path, Request::Echo { echo, bytes })
    }

    fn request(&mut self, path: ReturnPath, request: Request) -> Result<Admission, DropReason> {
        // On xdp the kernel has not thrown out what is from or to more than one host.
        let is_one_host = |ip| Node::check_address((ip, path.peer.port()).into()).is_ok();
        let is_answerable = path.local.into_iter().chain([path.peer.ip()]).all(is_one_host);
        is_answerable.then_some(()).ok_or(DropReason::BadFrame)?;
        self.answers.enqueue(path, request, self.now).map(|()| Admission::Request)
    }

    /// The pipeline has checked the header, and that its epoch is live.
    fn read_header(&self, datagram: &[u8]) -> Option<(Header, &'a LiveEpoch, &'a Sessions)> {
        let header = self.snapshot.header_of(datagram)?;
        let epoch = self.snapshot.epoch(header.epoch)?;
        let sessions = Sessions::of(epoch)?;
        sessions.prefetch(header.sender);
        Some((header, epoch, sessions))
    }

    fn find_sender(
        &self,
        (header, epoch, sessions): (Header, &'a LiveEpoch, &'a Sessions),
    ) -> Option<Sender<'a>> {
        let accounts = &*self.shared.accounts;
        let place = if header.format.has_aliases() {
            sessions.place_of(header.sender)?
        } else {
            accounts.place_of(header.sender)?
        };
        let account = accounts.get(place).filter(|account| account.is_registered())?;
        prefetch(account);
        Some(Sender { header, epoch, sessions, place, account, session: sessions.get(place)? })
    }

    fn open(
        &self,
        index: usize,
        sender: Sender<'a>,
        datagram: &mut [u8],
    ) -> Result<Opened<'a>, DropReason> {
        let key = sender.session.key(Direction::Up).ok_or(DropReason::KeyWorkLimited)?;
        link::open(&key, datagram).map_err(|_| DropReason::BadSeal)?;
        let label = sender
            .header
            .label(datagram)
            .filter(|label| matches!(label.kind, Kind::Pull | Kind::UserPacket));
        let mut tag = [0; 32];
        let clear = sender.header.clear_bytes();
        tag[..clear].copy_from_slice(&datagram[..clear]);
        let tag = ReplayTag::from_bytes(tag);
        sender.epoch.filter.probe_for(&tag);
        Ok(Opened { index, sender, label: label.ok_or(DropReason::BadLinkHeader)?, tag })
    }

    fn bucket(&self, Opened { sender, label, .. }: &Opened<'a>) -> (&'a Bucket, Limit) {
        let traffic = &sender.epoch.topology.parameters().clients;
        match label.kind {
            Kind::Pull => (
                &sender.account.pulls,
                Limit { interval: traffic.pull_interval / 2, burst: PULL_BURST },
            ),
            _ => (&sender.account.packets, packet_limit(&self.shared.settings, traffic)),
        }
    }

    /// A replay costs its user no token, and a user over its limit takes no room in the filter.
    fn take_token(&self, opened: &Opened<'a>) -> Result<(), DropReason> {
        let filter = &opened.sender.epoch.filter;
        if filter.contains(filter.probe_for(&opened.tag)) {
            return Err(DropReason::Replay);
        }
        let (bucket, limit) = self.bucket(opened);
        if !bucket.take(limit, self.now) {
            opened.sender.account.unsaved.rate_limited.increment();
            return Err(DropReason::RateLimited);
        }
        Ok(())
    }

    fn accept(
        &mut self,
        opened: &Opened<'a>,
        verdict: Verdict,
        path: ReturnPath,
        datagram: &mut [u8],
    ) -> Result<Admission, DropReason> {
        if verdict != Verdict::Fresh {
            let (bucket, limit) = self.bucket(opened);
            bucket.refund(limit);
            return Err(if verdict == Verdict::Replay {
                DropReason::Replay
            } else {
                DropReason::FilterFull
            });
        }
        let Opened { sender: Sender { header, account, sessions, session, .. }, label, .. } =
            *opened;
        account.last_epoch.store(header.epoch.0, Relaxed);
        if header.format.is_outdated() {
            sessions.note_first_version(session);
        }
        if label.kind == Kind::Pull {
            return self.pull(opened, path, link::body(datagram));
        }
        if self.is_stale(opened) {
            return Err(DropReason::Stale);
        }
        self.snapshot.epoch(label.epoch).ok_or(DropReason::EpochEdge)?;
        account.unsaved.sent.increment();
        let first_delay = header.format.has_label().then_some(label.first_delay);
        Ok(Admission::Packet { epoch: label.epoch, first_delay })
    }

    /// Only a label says when a datagram was sent.
    fn is_stale(&self, Opened { sender, label, .. }: &Opened) -> bool {
        let length = sender.epoch.topology.parameters().epoch;
        let sent = length.start_of(sender.header.epoch) + label.sent.of(length.get());
        let apart = self.wall.duration_since(sent).unwrap_or_else(|early| early.duration());
        sender.header.format.has_label() && apart > FRESHNESS + Fraction::resolution(length.get())
    }

    fn pull(
        &mut self,
        opened: &Opened,
        path: ReturnPath,
        body: &[u8],
    ) -> Result<Admission, DropReason> {
        let Sender { header, epoch, place, account, .. } = opened.sender;
        let Shared { tokens, spool, .. } = self.shared;
        let (number, cookie, receipts) = Pull::parts(body).ok_or(DropReason::BadPull)?;
        let mut confirmed_in_store = ArrayVec::<_, MOST_RECEIPTS>::new();
        for (queue, id) in receipts.filter_map(|receipt| tokens.redeem(account, receipt)) {
            match id {
                PacketId::Spooled(id) => {
                    self.stats.collected.add(spool.confirm(account, queue, id).into());
                }
                PacketId::Stored(serial) => confirmed_in_store.push(encode_receipt(queue, serial)),
            }
        }
        let Traffic { pull_interval, pull_size, .. } = epoch.topology.parameters().clients;
        let claim = Claim { user: account.number, peer: path.peer, now: self.now, pull_interval };
        // A stale pull is challenged and not dropped, since that tells its client the time.
        let is_proved = tokens.is_proved(&claim, cookie) && !self.is_stale(opened);
        let kind =
            if is_proved { AnswerKind::Full(pull_size.into()) } else { AnswerKind::Challenge };
        if is_proved {
            account.stay_online_until(self.now.plus(HOLD));
        }
        self.answers.check_room(self.now)?;
        // Read before the sizes, so that no packet can move to the store unnoticed.
        let moves = account.moves.get();
        let lookup =
            self.answers.look_up(account, kind, confirmed_in_store.as_flattened(), self.now);
        let header = Header { sender: SenderId::of(&epoch.us.id), ..header };
        let cookie = tokens.cookie(&claim);
        let answer =
            PullAnswer { place, header, number, cookie, kind, lookup, moves, time: self.wall };
        self.request(path, Request::Pull(answer))
    }
}

fn packet_limit(settings: &UsersSection, traffic: &Traffic) -> Limit {
    let rate = settings.rate.map_or(traffic.user_limit(), f64::from);
    Limit {
        interval: Duration::try_from_secs_f64(rate.recip()).unwrap_or_default(),
        burst: settings.burst,
    }
}
