//! The receiving thread: authenticates the provider's answers to pulls, and stores their mail.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::repair::Fate;
use loopmix_base::threads::lock;
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{Answer, Content, Direction, FRESHNESS, Receipt};

use super::EpochKey;
use super::maintenance::Maintenance;
use super::network_time::{self, Reading};
use crate::message_store::{Event, Filed, Piece};
use crate::shared::Shared;
use crate::status::Loss;

const MAX_WAIT: Duration = Duration::from_millis(100);

/// The datagrams of one answer come together, and are stored in one transaction.
const BURST: Duration = Duration::from_millis(5);

const RECEIPTS_REMEMBERED: usize = 512;

struct Receiver<'a> {
    shared: &'a Shared,
    link_key: EpochKey,
    fresh: Vec<(Receipt, Piece)>,
    /// The receipts of recently stored mail. The provider resends mail if its receipt is lost.
    stored: VecDeque<Receipt>,
    maintenance: Maintenance,
}

/// Runs until the client stops.
pub(crate) fn run(shared: &Shared) {
    let link_key = EpochKey::new(Direction::Down);
    let mut receiver = Receiver {
        shared,
        link_key,
        fresh: Vec::new(),
        stored: VecDeque::new(),
        maintenance: Maintenance::new(),
    };
    let mut buffer = vec![0; link::datagram_bytes(shared.config.network.geometry) + 1];
    while !shared.stopping.load(Ordering::Acquire) {
        receiver.listen(&mut buffer);
        receiver.store();
        receiver.maintenance.run(shared);
    }
}

impl Receiver<'_> {
    fn listen(&mut self, buffer: &mut [u8]) {
        let socket = &self.shared.socket;
        let mut end = Instant::now() + MAX_WAIT;
        while let Some(wait) = end.checked_duration_since(Instant::now())
            && let Ok(length) =
                socket.set_read_timeout(Some(wait)).and_then(|()| socket.recv(buffer))
        {
            end = end.min(Instant::now() + BURST);
            let accepted = self.accept(&mut buffer[..length]);
            let mut state = lock(&self.shared.state);
            state.received += 1;
            if accepted.is_none() {
                state.count_loss(Loss::BadDatagram);
            }
        }
    }

    /// Authenticates a datagram by its link seal, whatever its source address, and handles it.
    fn accept(&mut self, datagram: &mut [u8]) -> Option<()> {
        let shared = self.shared;
        let header = Header::parse(datagram, shared.epoch())?;
        let topology = shared.directory.catalog().documents().clone().remove(&header.epoch)?;
        let parameters = topology.parameters();
        link::open(self.link_key.get(&shared.keys, &topology)?, datagram).ok()?;
        header.label(datagram).filter(|label| label.kind == Kind::Answer)?;
        let Answer { number, cookie, content, receipt, identifier, payload, trailer } =
            Answer::parse(link::body(datagram), parameters.geometry)?;

        let mut state = lock(&shared.state);
        let pull = state.pulls.iter().position(|&(asked, _)| asked == number)?;
        // Stop accepting answers to earlier pulls, which would bring back an old cookie.
        state.pulls.drain(..pull);
        state.cookie = cookie;
        let now = Instant::now();
        let asked = state.pulls[0].1;
        let round_trip = now.saturating_duration_since(asked);
        // A slow challenge may mean that the provider refuses all our packets as stale.
        if content != Content::Challenge || round_trip < FRESHNESS {
            state.answered(now, parameters.clients.pull_interval);
        }
        let mut is_drained = content == Content::Dummy;
        if header.format.has_trailer() {
            let theirs = UNIX_EPOCH.checked_add(Duration::from_millis(trailer.time_ms))?;
            let reading = Reading { round_trip, theirs };
            network_time::follow(&shared.clock, &reading, parameters.key_lifetime());
            is_drained = trailer.mail_drained;
            self.maintenance.heard_of_missed(trailer.missed, now);
        }
        if is_drained {
            self.maintenance.saw_empty_mailbox(asked);
        }
        if trailer.replies_empty {
            self.maintenance.saw_no_replies(asked);
        }
        match content {
            Content::Challenge => {}
            Content::Dummy if is_drained && !self.maintenance.is_inbox_full() => {
                state.unfetched_loops = 0
            }
            Content::Dummy => {}
            _ if self.stored.contains(&receipt) => state.receipts.push(receipt),
            _ => self.fresh.push((receipt, Piece { content, identifier, payload: payload.into() })),
        }
        Some(())
    }

    /// Receipts go out only for what is on disk, so a crash at any moment loses nothing.
    fn store(&mut self) {
        // Replies are few, and a flood at our address must not hold them up.
        let has_room = |(_, piece): &(_, Piece)| {
            piece.content == Content::Reply || !self.maintenance.is_inbox_full()
        };
        let (receipts, pieces): (Vec<_>, Vec<_>) = self.fresh.drain(..).filter(has_room).unzip();
        if pieces.is_empty() {
            return;
        }
        let shared = self.shared;
        let mut message_store = lock(&shared.message_store);
        let filed = message_store.file(&pieces, shared.epoch(), shared.clock.now());
        let Some(Filed { loops, losses, messages }) =
            self.maintenance.record_store_result(shared, filed)
        else {
            return;
        };
        shared.new_mail.notify_all();

        let mut state = lock(&shared.state);
        state.inbox += messages as u32;
        if pieces.iter().any(|piece| piece.content == Content::Mail) {
            state.unfetched_loops = 0;
        }
        for id in loops {
            if let Some(&mut left) = state.loops.returned(id) {
                state.events.push(Event::LoopSettled(
                    left,
                    self.maintenance.unless_doubtful(Fate::Returned, left),
                ));
                state.latency.saturating_record(left.elapsed().as_micros() as u64);
            }
        }
        for loss in losses {
            state.count_loss(loss);
        }
        state.receipts.extend(&receipts);
        self.stored.extend(receipts);
        self.stored.drain(..self.stored.len().saturating_sub(RECEIPTS_REMEMBERED));
    }
}
