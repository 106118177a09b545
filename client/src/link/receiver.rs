//! Authenticates the provider's answers to pulls, and confirms their mail once it is stored.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::Parameters;
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{Answer, Content, Direction, FRESHNESS, Missed, Receipt};

use super::Link;
use super::epoch_key::EpochKey;
use super::network_time::Reading;
use crate::exchange::{Piece, Stored};
use crate::keys::Keys;
use crate::network_view::NetworkView;
use crate::status::Loss;

/// The datagrams of one answer come together, and are stored in one transaction.
pub(crate) const BURST: Duration = Duration::from_millis(5);

const RECEIPTS_REMEMBERED: usize = 512;

/// Authenticates datagrams by their link seal, whatever their source address. It is apart from the
/// [`Link`], so that the work that a stranger's junk causes cannot hold up sending.
pub(crate) struct Opener {
    keys: Arc<Keys>,
    key: EpochKey,
}

/// An answer from the provider.
pub(crate) struct Opened<'a> {
    header: Header,
    parameters: &'a Parameters,
    answer: Answer<'a>,
}

impl Opener {
    pub(crate) fn new(keys: Arc<Keys>) -> Self {
        Self { keys, key: EpochKey::new(Direction::Down) }
    }

    pub(crate) fn open<'a>(
        &mut self,
        datagram: &'a mut [u8],
        view: &'a NetworkView,
    ) -> Option<Opened<'a>> {
        let header = Header::parse(datagram, view.epoch)?;
        let topology = view.catalog.documents().get(&header.epoch)?;
        let parameters = topology.parameters();
        link::open(self.key.get(&self.keys, topology)?, datagram).ok()?;
        header.label(datagram).filter(|label| label.kind == Kind::Answer)?;
        let answer = Answer::parse(link::body(datagram), parameters.geometry)?;
        Some(Opened { header, parameters, answer })
    }
}

impl Link {
    /// `None` is a datagram that could not be opened.
    pub(crate) fn handle_datagram(&mut self, opened: Option<Opened>, now: Now) {
        self.timeout = self.timeout.min(now.moment.plus(BURST));
        self.received += 1;
        self.watch_clock(now);
        if opened.and_then(|opened| self.accept(opened, now)).is_none() {
            self.losses.add(Loss::BadDatagram, 1);
        }
    }

    /// The pieces to store. Those that are not confirmed stay with the provider, and come again.
    pub(crate) fn poll_pulled(&mut self) -> Vec<(Receipt, Piece)> {
        std::mem::take(&mut self.pulled)
    }

    /// Receipts go out only for what is on disk, so a crash at any moment loses nothing.
    pub(crate) fn handle_stored(&mut self, stored: Stored, now: Moment) {
        if stored.has_mail {
            self.state.unfetched_loops = 0;
        }
        for id in stored.loops {
            self.loop_returned(id, now);
        }
        self.state.receipts.extend(&stored.receipts);
        self.stored.extend(stored.receipts);
        self.stored.drain(..self.stored.len().saturating_sub(RECEIPTS_REMEMBERED));
    }

    fn accept(&mut self, Opened { header, parameters, answer }: Opened, now: Now) -> Option<()> {
        let Answer { number, cookie, content, receipt, identifier, payload, trailer } = answer;

        let pull = self.state.pulls.iter().position(|&(asked, _)| asked == number)?;
        // Stop accepting answers to earlier pulls, which would bring back an old cookie.
        self.state.pulls.drain(..pull);
        self.state.cookie = cookie;
        let asked = self.state.pulls[0].1;
        let round_trip = now.moment.since(asked);
        // A slow challenge may mean that the provider refuses all our packets as stale.
        let mut is_served = content != Content::Challenge || round_trip < FRESHNESS;
        let mut is_drained = content == Content::Dummy;
        if header.format.has_trailer() {
            let theirs = UNIX_EPOCH.checked_add(Duration::from_millis(trailer.time_ms))?;
            is_served &= self.follow_provider(
                &Reading { round_trip, theirs },
                header.epoch,
                parameters,
                now,
            );
            is_drained = trailer.mail_drained;
            self.heard_of_missed(trailer.missed, now.moment);
        }
        if is_served {
            self.state.answered(now.moment, parameters.clients.pull_interval);
        }
        if is_drained {
            self.mailbox.emptied = Some(asked);
        }
        if trailer.replies_empty {
            self.mailbox.no_replies = Some(asked);
        }
        match content {
            Content::Challenge => {}
            Content::Dummy if is_drained && !self.is_inbox_full => self.state.unfetched_loops = 0,
            Content::Dummy => {}
            _ if self.stored.contains(&receipt) => self.state.receipts.push(receipt),
            _ => {
                self.pulled.push((receipt, Piece { content, identifier, payload: payload.into() }))
            }
        }
        Some(())
    }

    fn heard_of_missed(&mut self, totals: Missed, now: Moment) {
        let before = self.mailbox.missed.replace(totals);
        if before.is_some_and(|before| totals.refused > before.refused) {
            self.refused_at = Some(now);
        }
    }
}
