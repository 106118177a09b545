//! Answering pulls so that an empty mailbox looks like a full one.
//!
//! Every answer has the same number of datagrams, each is sealed by the same steps, and they leave a
//! fixed time after their pull came. If the store has not found its mail by then, dummies go instead.
//!
//! Replies get half of an answer if they need it, and never more. So however much mail waits, they
//! come just as fast, and a flood at a public address does not show in an anonymous conversation.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_base::clock::Moment;
use loopmix_crypto::{Geometry, SecureRng};
use loopmix_os::ReturnPath;
use loopmix_protocol::Echo;
use loopmix_protocol::link::{self, Header, Kind, Label};
use loopmix_protocol::user::{Answer, Content, Cookie, Direction, Trailer};
use loopmix_router::{Counters, DropReason, Mail, Outgoing, Queue, Snapshot};

use super::Service;
use crate::account::Account;
use crate::accounts::Place;
use crate::entries::Entries;
use crate::packet_id::PacketId;
use crate::sessions::Sessions;
use crate::shared::Shared;
use crate::spool::Spool;
use crate::store_reader::{AnswerKind, Found, Lookup, ToReader};

/// The time that the store has. It is half the shortest pull interval.
pub(super) const ANSWER_DELAY: Duration = Duration::from_millis(50);

/// Far more than one worker can answer in that time.
const MOST_WAITING: usize = 16_384;

/// A worker whose answers are this late takes no more pulls.
const OVERLOADED_AFTER: Duration = Duration::from_millis(200);

/// An answer that the driver has had no room for is then dropped.
const GIVE_UP_AFTER: Duration = Duration::from_secs(1);

/// A few milliseconds' work, after which the packets have their turn.
const ANSWERS_PER_TURN: usize = 256;

/// An idle worker wakes this much after an answer is due, so that one waking serves several.
const SLACK: Duration = Duration::from_micros(250);

pub(super) enum Request {
    Echo { echo: Echo, bytes: usize },
    Pull(PullAnswer),
}

/// All of an answer that is known when its pull arrives.
pub(super) struct PullAnswer {
    pub(super) place: Place,
    pub(super) header: Header,
    pub(super) number: u64,
    pub(super) cookie: Cookie,
    pub(super) kind: AnswerKind,
    /// The number of its lookup, if the store has any of the account's mail.
    pub(super) lookup: Option<u64>,
    /// The account's count of moves to the store at that time.
    pub(super) moves: u32,
    pub(super) time: SystemTime,
}

/// What became of the search for an answer's mail.
#[derive(Default)]
struct Gathered {
    /// What the user is told of its queues.
    trailer: Trailer,
    store_was_late: bool,
}

struct Waiting {
    due: Moment,
    path: ReturnPath,
    request: Request,
}

impl Request {
    fn datagrams(&self) -> usize {
        match self {
            Self::Echo { .. } => 1,
            Self::Pull(pull) => pull.kind.datagrams(),
        }
    }
}

pub(super) struct Answers {
    waiting: VecDeque<Waiting>,
    reader: ToReader,
    lookups: u64,
    entries: Entries,
    blank: Box<[u8]>,
    datagram_bytes: usize,
    rng: SecureRng,
}

impl Answers {
    pub(super) fn new(geometry: Geometry, reader: ToReader, rng: SecureRng) -> Self {
        Self {
            waiting: VecDeque::with_capacity(MOST_WAITING),
            reader,
            lookups: 0,
            entries: Entries::new(geometry.payload_bytes()),
            blank: vec![0; geometry.payload_bytes()].into(),
            datagram_bytes: link::datagram_bytes(geometry),
            rng,
        }
    }

    pub(super) fn check_room(&self, now: Moment) -> Result<(), DropReason> {
        let is_behind =
            self.waiting.front().is_some_and(|first| now.since(first.due) > OVERLOADED_AFTER);
        if is_behind || self.waiting.len() >= MOST_WAITING {
            Err(DropReason::Overload)
        } else {
            Ok(())
        }
    }

    pub(super) fn enqueue(
        &mut self,
        path: ReturnPath,
        request: Request,
        now: Moment,
    ) -> Result<(), DropReason> {
        self.check_room(now)?;
        self.waiting.push_back(Waiting { due: now.plus(ANSWER_DELAY), path, request });
        Ok(())
    }

    /// Asks the store for the `answer`'s packets and tells it of the `confirmed` ones, if it has any
    /// of the account's. Returns the number of the lookup.
    pub(super) fn look_up(
        &mut self,
        account: &Account,
        answer: AnswerKind,
        confirmed: &[u8],
        now: Moment,
    ) -> Option<u64> {
        account.queues().find(|&queue| account.backlog(queue).stored.get() > 0)?;
        self.lookups += 1;
        let lookup = Lookup {
            number: self.lookups,
            owner: account.number,
            has_reply_queue: account.replies().is_some(),
            answer,
            due: now.plus(ANSWER_DELAY),
        };
        // If the reader is this far behind, the pull counts as late.
        let _ = self.reader.lookups.try_send(lookup, confirmed);
        Some(self.lookups)
    }

    pub(super) fn notify_reader(&mut self) {
        self.reader.lookups.notify();
    }

    /// Behind a full send ring, the gap between attempts grows with the wait.
    pub(super) fn next_turn(&self, now: Moment) -> Option<Moment> {
        let due = self.waiting.front()?.due;
        Some(due.max(now).plus(SLACK.max(now.since(due) / 4)))
    }

    /// Fills the entries with up to `count` packets.
    fn gather(
        &mut self,
        pull: &PullAnswer,
        count: usize,
        account: &Account,
        spool: &Spool,
    ) -> Gathered {
        let Self { reader, entries, .. } = self;
        while reader.found.peek().is_some_and(|found| Some(found.number) < pull.lookup) {
            reader.found.try_recv();
        }
        let is_ours = |found: &Found| Some(found.number) == pull.lookup;
        let found =
            reader.found.peek().is_some_and(is_ours).then(|| reader.found.try_recv()).flatten();
        let store_was_late = pull.lookup.is_some() && found.is_none();
        let (stored_replies, stored_mail, mut mail_drained) = match &found {
            Some((found, bytes)) => {
                let (replies, mail) = bytes.split_at(found.replies * entries.entry_bytes());
                (replies, mail, found.mail_drained)
            }
            None => (&[][..], &[][..], !store_was_late),
        };

        let mut replies_empty = false;
        if let Some(queue) = account.replies() {
            let share = count.div_ceil(2);
            entries.extend(stored_replies, share);
            spool.copy_out(account, queue, entries, share);
            // In this order, since a packet that moves is counted in the store before it leaves the spool.
            let backlog = account.backlog(queue);
            replies_empty =
                entries.len() == 0 && backlog.spooled.get() == 0 && backlog.stored.get() == 0;
        }
        mail_drained &= entries.extend(stored_mail, count);
        let from_spool = spool.copy_out(account, account.mail(), entries, count);
        mail_drained &= from_spool >= account.backlog(account.mail()).spooled.get()
            && account.moves.get() == pull.moves;
        let trailer = Trailer { mail_drained, replies_empty, ..Trailer::default() };
        Gathered { trailer, store_was_late }
    }
}

impl Service {
    /// Sends some of the answers that are due, and says whether any was.
    pub(crate) fn answer_due(
        &mut self,
        queue: &mut dyn Queue,
        snapshot: &Snapshot,
        counters: &Counters,
        now: Moment,
    ) -> bool {
        for sent in 0..ANSWERS_PER_TURN {
            let is_ready = |first: &mut Waiting| {
                first.due <= now
                    && (queue.can_answer(first.request.datagrams())
                        || now.since(first.due) > GIVE_UP_AFTER)
            };
            let Some(Waiting { path, request, .. }) = self.answers.waiting.pop_front_if(is_ready)
            else {
                return sent > 0;
            };
            match request {
                Request::Echo { echo, bytes } => {
                    let write = &mut |datagram: &mut [u8]| echo.write(datagram);
                    queue.answer(
                        Outgoing { path, count: 1, datagram_bytes: bytes, write },
                        counters,
                    );
                }
                Request::Pull(pull) => {
                    if self.answer_pull(&pull, path, queue, snapshot, counters).is_none() {
                        counters.answers_lost.add(pull.kind.datagrams());
                    }
                }
            }
        }
        true
    }

    /// `None` means that the pull's epoch has ended since it came.
    fn answer_pull(
        &mut self,
        pull: &PullAnswer,
        path: ReturnPath,
        queue: &mut dyn Queue,
        snapshot: &Snapshot,
        counters: &Counters,
    ) -> Option<()> {
        let Shared { accounts, spool, tokens, stats, .. } = &*self.shared;
        let stats = &stats.workers[self.worker];
        let account = accounts.get(pull.place)?;
        let sessions = Sessions::of(snapshot.epoch(pull.header.epoch)?)?;
        let key = sessions.get(pull.place)?.key(Direction::Down)?;
        self.answers.entries.clear();
        let (Gathered { trailer, store_was_late }, content) = match pull.kind {
            AnswerKind::Challenge => (Gathered::default(), Content::Challenge),
            AnswerKind::Full(count) => {
                (self.answers.gather(pull, count, account, spool), Content::Dummy)
            }
        };
        stats.pulls.add(1);
        stats.late_pulls.add(store_was_late.into());
        let time_ms = pull.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let trailer = if pull.header.format.has_trailer() {
            Trailer { time_ms, missed: account.missed(), ..trailer }
        } else {
            Trailer::default()
        };

        let Answers { entries, blank, datagram_bytes, rng, .. } = &mut self.answers;
        let filler = (
            account.mail(),
            PacketId::DUMMY,
            Mail { content, identifier: [0; 16], payload: blank },
        );
        let mut entries = entries.iter();
        let write = &mut |datagram: &mut [u8]| {
            let (queue, id, Mail { content, identifier, payload }) =
                entries.next().unwrap_or(filler);
            let PullAnswer { number, cookie, header, .. } = *pull;
            let receipt = tokens.receipt(queue, id);
            Answer { number, cookie, content, receipt, identifier, payload, trailer }
                .write(link::body(datagram));
            header.seal(Label::new(Kind::Answer, header.epoch), &key, rng, datagram);
        };
        queue.answer(
            Outgoing { path, count: pull.kind.datagrams(), datagram_bytes: *datagram_bytes, write },
            counters,
        );
        Some(())
    }
}
