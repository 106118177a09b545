//! Follows the schedule, and has each datagram made shortly before it is due.

use std::io;
use std::time::Duration;

use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::SecureRng;
use rand::RngExt;

use super::Link;
use super::composer::{Transmit, Turn};
use super::schedule::Schedule;
use crate::exchange::Event;
use crate::network_view::NetworkView;
use crate::status::Loss;

/// How long before its time a datagram is made. Making one takes about a millisecond.
const LEAD: Duration = Duration::from_millis(20);

/// The wait before the first send. In a new network, nodes may get their first document after us.
const START_DELAY: Duration = Duration::from_secs(1);

/// After a longer stall the streams start afresh, since catching up would be a burst.
const STALL: Duration = Duration::from_secs(1);

impl Link {
    pub(crate) fn poll_transmit(&mut self, now: Now) -> Option<Transmit> {
        self.watch_clock(now);
        let view = self.view(now);
        let documents = view.catalog.documents();
        loop {
            let turn = self.next_turn(&view)?;
            if let Some(current) = documents.get(&self.config.network.epoch.epoch_at(turn.time))
                && let Some(transmit) =
                    self.composer.compose(turn, current, documents, &mut self.state)
            {
                return Some(transmit);
            }
        }
    }

    /// When the next datagram is to be made. There is no such time without a topology.
    pub(crate) fn next_transmit(&self) -> Option<Moment> {
        let (due, _) = self.schedule.as_ref()?.peek()?;
        Some(due.minus(LEAD))
    }

    pub(crate) fn handle_sent(&mut self, transmit: Transmit, result: io::Result<()>) {
        let Transmit { due, is_packet, carries, .. } = transmit;
        if result.is_ok() {
            self.sent += u64::from(is_packet);
            self.state.events.extend(carries.map(|outgoing| Event::Departed(outgoing.id, due)));
        } else {
            self.losses.add(Loss::SendFailed, 1);
            carries.into_iter().for_each(|outgoing| self.state.ready.put_back(outgoing));
        }
    }

    /// The next turn, if it is time to make its datagram.
    fn next_turn(&mut self, view: &NetworkView) -> Option<Turn> {
        let Some(topology) = view.topology() else {
            self.schedule = None;
            return None;
        };
        let now = view.now.moment;
        let traffic = self.config.traffic(topology.parameters().clients);
        let mut start = |delay| {
            Schedule::new(
                traffic,
                now.plus(delay),
                SecureRng::from_seed(self.schedule_rng.random()),
            )
        };
        let schedule = self.schedule.get_or_insert_with(|| start(START_DELAY));
        if *schedule.traffic() != traffic || now > schedule.peek()?.0.plus(STALL) {
            *schedule = start(LEAD);
        }
        if schedule.peek()?.0 > now.plus(LEAD) {
            return None;
        }
        let (due, stream) = schedule.pop()?;
        Some(Turn { stream, due, time: view.time_at(due) })
    }
}
