//! Gives a node's real workers their turns, and checks their counters.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use loopmix_base::clock::{Moment, Now};
use loopmix_node::Status;
use loopmix_router::{NextTurn, Transmit, TransmitKind, UnopenedWorker, VirtualNic, Worker};

/// More turns than this in one moment mean that the workers will never rest.
const MOST_ROUNDS: usize = 100_000;

pub(super) struct Workers {
    nic: Arc<VirtualNic>,
    /// Each with the time of its next turn. One that has ended has none.
    workers: Vec<(Worker, Option<Moment>)>,
    /// The datagrams that have come in, and the packets that have gone out.
    arrived: u64,
    left: u64,
}

impl Workers {
    pub(super) fn open(
        nic: Arc<VirtualNic>,
        unopened: Vec<UnopenedWorker>,
        now: Now,
    ) -> Result<Self> {
        let open = |worker: UnopenedWorker| Ok((worker.open(&now)?, Some(now.moment)));
        let workers = unopened.into_iter().map(open).collect::<Result<_>>()?;
        Ok(Self { nic, workers, arrived: 0, left: 0 })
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

    /// Fails unless `status` accounts for every packet.
    pub(super) fn review(&self, status: &Status) -> Result<()> {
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
        Ok(())
    }
}
