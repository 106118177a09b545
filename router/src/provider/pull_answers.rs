//! Answering pulls so that an empty mailbox looks like a full one.
//!
//! Every answer has the same number of datagrams, is made by the same steps, and leaves a fixed
//! time after its pull came. If the store has not found the mail by then, dummies go instead.
//!
//! Replies get half of an answer if they need it, and never more. So however much mail waits, they
//! come just as fast, and a flood at a public address does not show in an anonymous conversation.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_clock::Moment;
use loopmix_crypto::{Geometry, LinkKey, SecureRng};
use loopmix_protocol::link::{self, Header, Kind, Label, Version};
use loopmix_protocol::user::{Answer, Content, Cookie, Missed, Trailer};
use loopmix_store::{Queue, Serial, Store, StoredPacket, Want};

use super::account_registry::Queues;
use super::pull_tokens::Tokens;
use super::{BACKLOG, ProviderStats};
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::provider_channel::ClientDatagram;

/// The time that the store has. It is half the shortest pull interval.
pub(super) const ANSWER_DELAY: Duration = Duration::from_millis(50);

/// The most pulls that are looked up together.
pub(super) const MOST_LOOKUPS: usize = 256;

/// What one pull's answers carry.
#[derive(Default)]
struct Selection {
    packets: Vec<(Queue, Serial, StoredPacket)>,
    mail_drained: bool,
    replies_empty: bool,
}

type Found = Arc<OnceLock<Selection>>;

/// A question to the reader.
pub(super) struct Lookup {
    queues: Queues,
    count: usize,
    /// What the pull has confirmed, which may not be deleted yet.
    confirmed: Vec<Serial>,
    found: Found,
}

impl Lookup {
    fn share_of(&self, queue: Queue) -> usize {
        if queue == self.queues.mail { self.count } else { self.count.div_ceil(2) }
    }

    /// One more than fits, to learn whether a queue has more.
    fn wants(&self) -> impl Iterator<Item = Want> {
        let want =
            |queue| Want { queue, count: self.share_of(queue) + 1, skip: self.confirmed.clone() };
        self.queues.both().map(want)
    }

    /// Takes the store's answers to [`wants`](Self::wants) from the front of `oldest`.
    fn select(&self, oldest: &mut impl Iterator<Item = Vec<(Serial, StoredPacket)>>) -> Selection {
        let mut selection = Selection::default();
        for (queue, packets) in self.queues.both().zip(oldest) {
            let room = self.share_of(queue).min(self.count - selection.packets.len());
            if queue == self.queues.mail {
                selection.mail_drained = packets.len() <= room;
            } else {
                selection.replies_empty = packets.is_empty();
            }
            let taken = packets.into_iter().take(room);
            selection.packets.extend(taken.map(|(serial, packet)| (queue, serial, packet)));
        }
        selection
    }
}

/// Where an answer goes, and how it is sealed.
pub(super) struct AnswerTarget {
    pub(super) queues: Queues,
    pub(super) origin: ClientDatagram,
    pub(super) header: Header,
    pub(super) key: LinkKey,
    pub(super) number: u64,
    pub(super) cookie: Cookie,
    pub(super) missed: Missed,
    /// When the pull arrived.
    pub(super) time: SystemTime,
}

impl AnswerTarget {
    fn trailer(&self, selection: &Selection) -> Trailer {
        if self.header.version == Version::FIRST {
            return Trailer::default();
        }
        let time = self.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let Selection { mail_drained, replies_empty, .. } = *selection;
        Trailer {
            time_ms: time.as_millis() as u64,
            mail_drained,
            replies_empty,
            missed: self.missed,
        }
    }
}

struct Waiting {
    due: Moment,
    to: AnswerTarget,
    count: usize,
    /// What stands in where there is no mail.
    filler: Content,
    found: Found,
}

pub(super) struct Answers {
    waiting: VecDeque<Waiting>,
    lookups: SyncSender<Lookup>,
    stats: Arc<ProviderStats>,
    blank: Vec<u8>,
    datagram: Vec<u8>,
    rng: SecureRng,
}

impl Answers {
    pub(super) fn new(
        geometry: Geometry,
        lookups: SyncSender<Lookup>,
        stats: Arc<ProviderStats>,
    ) -> Self {
        Self {
            waiting: VecDeque::new(),
            lookups,
            stats,
            blank: vec![0; geometry.payload_bytes()],
            datagram: vec![0; link::datagram_bytes(geometry)],
            rng: SecureRng::new(),
        }
    }

    /// One datagram, no larger than the pull, for an address that may be someone else's.
    pub(super) fn challenge(
        &mut self,
        to: AnswerTarget,
        arrival: Moment,
    ) -> Result<(), DropReason> {
        let due = arrival.plus(ANSWER_DELAY);
        let found = Arc::new(Selection::default().into());
        self.enqueue(Waiting { due, to, count: 1, filler: Content::Challenge, found })
    }

    pub(super) fn serve(
        &mut self,
        to: AnswerTarget,
        arrival: Moment,
        count: usize,
        confirmed: Vec<Serial>,
    ) -> Result<(), DropReason> {
        let due = arrival.plus(ANSWER_DELAY);
        let found = Found::default();
        let lookup = Lookup { queues: to.queues, count, confirmed, found: Arc::clone(&found) };
        self.enqueue(Waiting { due, to, count, filler: Content::Dummy, found })?;
        // If the reader is this far behind, the answer is all dummies and counts as late.
        let _ = self.lookups.try_send(lookup);
        Ok(())
    }

    fn enqueue(&mut self, waiting: Waiting) -> Result<(), DropReason> {
        if self.waiting.len() >= BACKLOG {
            return Err(DropReason::HandoffFull);
        }
        self.waiting.push_back(waiting);
        Ok(())
    }

    pub(super) fn next_due(&self) -> Option<Moment> {
        self.waiting.front().map(|waiting| waiting.due)
    }

    pub(super) fn send_due(
        &mut self,
        now: Moment,
        tokens: &Tokens,
        mut send: impl FnMut(ClientDatagram, &[u8]),
    ) {
        while let Some(Waiting { to, count, filler, found, .. }) =
            self.waiting.pop_front_if(|waiting| waiting.due <= now)
        {
            self.stats.pulls.add(1);
            let found = found.get();
            self.stats.late_pulls.add(found.is_none().into());
            let nothing = Selection::default();
            let selection = found.unwrap_or(&nothing);
            let trailer = to.trailer(selection);
            for slot in 0..count {
                let (queue, serial, content, identifier, payload) =
                    match selection.packets.get(slot) {
                        Some((queue, serial, packet)) => {
                            (*queue, *serial, packet.content, packet.identifier, &packet.payload)
                        }
                        None => (to.queues.mail, Serial(0), filler, [0; 16], &self.blank),
                    };
                let number = to.number;
                let cookie = to.cookie;
                let receipt = tokens.receipt(queue, serial);
                Answer { number, cookie, content, receipt, identifier, payload, trailer }
                    .write(link::body(&mut self.datagram));
                let label = Label::new(Kind::Answer, to.header.epoch);
                to.header.seal(label, &to.key, &mut self.rng, &mut self.datagram);
                send(to.origin, &self.datagram);
            }
        }
    }
}

pub(super) fn look_up(
    store: &mut dyn Store,
    lookups: impl Iterator<Item = Lookup>,
) -> anyhow::Result<()> {
    // Once an answer has left, nobody is waiting for its mail.
    let lookups = Vec::from_iter(lookups.filter(|lookup| Arc::strong_count(&lookup.found) > 1));
    let wants = Vec::from_iter(lookups.iter().flat_map(Lookup::wants));
    let mut oldest = store.oldest(&Vec::from_iter(&wants))?.into_iter();
    lookups.iter().for_each(|lookup| _ = lookup.found.set(lookup.select(&mut oldest)));
    Ok(())
}

/// The reader's thread. It has its own connection, so it never waits for a write to reach the disk.
pub(super) fn read_for_pulls(
    mut store: Box<dyn Store>,
    lookups: &Receiver<Lookup>,
    stats: &ProviderStats,
) {
    for first in lookups {
        if let Err(cause) =
            look_up(&mut *store, [first].into_iter().chain(lookups.try_iter()).take(MOST_LOOKUPS))
        {
            stats.store_failed(&cause);
        }
    }
}
