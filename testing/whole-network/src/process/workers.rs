//! Gives a node's real workers their turns, and checks their counters.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use loopmix_base::clock::{Moment, Now};
use loopmix_node::Status;
use loopmix_router::{
    DropReason, NextTurn, Transmit, TransmitKind, UnopenedWorker, VirtualNic, Worker,
};

/// More turns than this in one moment mean that the workers will never rest.
const MOST_ROUNDS: usize = 100_000;

#[derive(Clone, Copy, Default)]
pub(crate) struct Drops {
    /// While all clocks agree, these are only clients' cover.
    pub(crate) at_epoch_edge: u64,
    pub(crate) others: u64,
}

pub(super) struct Workers {
    nic: Arc<VirtualNic>,
    /// Each with the time of its next turn. One that has ended has none.
    workers: Vec<(Worker, Option<Moment>)>,
    /// The datagrams that have come in, and the packets that have gone out.
    arrived: u64,
    left: u64,
    /// As of the last review.
    dropped: Drops,
}

impl Workers {
    pub(super) fn open(
        nic: Arc<VirtualNic>,
        unopened: Vec<UnopenedWorker>,
        now: Now,
    ) -> Result<Self> {
        let open = |worker: UnopenedWorker| Ok((worker.open(&now)?, Some(now.moment)));
        let workers = unopened.into_iter().map(open).collect::<Result<_>>()?;
        Ok(Self { nic, workers, arrived: 0, left: 0, dropped: Drops::default() })
    }

    /// A datagram goes to any worker, as a NIC's hash of the source port would have it.
    pub(super) fn receive(&mut self, from: SocketAddr, datagram: Vec<u8>) {
        self.arrived += 1;
        let worker = usize::from(datagram.last().copied().unwrap_or(0)) % self.workers.len();
        self.nic.push(worker, from, datagram);
    }

    /// Lets them work until all sleep. Returns when the first wakes, or `None` if all have ended.
    pub(super) fn turn(&mut self, now: Now) -> Result<Option<Moment>> {
        for round in 0.. {
            ensure!(round < MOST_ROUNDS, "a worker spins");
            let mut has_worked = false;
            for (index, (worker, next)) in self.workers.iter_mut().enumerate() {
                if next.is_some_and(|next| self.nic.take_wake_up(index) || next <= now.moment) {
                    has_worked = true;
                    *next = match worker.turn(&now)? {
                        NextTurn::AtOnce => Some(now.moment),
                        NextTurn::After(time) => Some(now.moment.plus(time)),
                        NextTurn::Never => None,
                    };
                }
            }
            if !has_worked {
                break;
            }
        }
        Ok(self.workers.iter().filter_map(|(_, next)| *next).min())
    }

    pub(super) fn poll_transmit(&mut self) -> Option<Transmit> {
        let transmit = self.nic.pop()?;
        self.left += u64::from(transmit.kind == TransmitKind::Packet);
        Some(transmit)
    }

    /// Fails unless `status` accounts for every packet. Returns the drops since the last review.
    pub(super) fn review(&mut self, status: &Status) -> Result<Drops> {
        let Status { received, originated, forwarded, delivered, held, .. } = *status;
        let dropped: u64 = status.dropped.values().sum();
        let Self { arrived, left, .. } = *self;
        ensure!(
            received + originated == forwarded + delivered + held + dropped,
            "{received} received and {originated} originated are not {forwarded} forwarded, \
             {delivered} delivered, {held} held and {dropped} dropped"
        );
        let is_receiving = self.workers.iter().all(|(_, next)| next.is_some());
        ensure!(received == arrived || !is_receiving, "{received} count as received, of {arrived}");
        ensure!(forwarded == left, "{forwarded} count as forwarded, and {left} have left");
        let at_epoch_edge = status.dropped.get(DropReason::EpochEdge.name()).copied().unwrap_or(0);
        let total = Drops { at_epoch_edge, others: dropped - at_epoch_edge };
        let before = std::mem::replace(&mut self.dropped, total);
        Ok(Drops {
            at_epoch_edge: at_epoch_edge - before.at_epoch_edge,
            others: total.others - before.others,
        })
    }
}
