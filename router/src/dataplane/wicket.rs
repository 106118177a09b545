//! The wicket between a worker and a provider's desk.
//!
//! Serving users takes tables that grow, key agreement and a disk, none of which a worker may
//! touch. So their datagrams and their mail go to the desk, and admitted packets come back.

use std::net::SocketAddr;
use std::sync::Arc;

use loopmix_os::Doorbell;
use loopmix_protocol::Epoch;
use loopmix_protocol::user::{Content, MailboxId};

use super::conveyor::{Loader, Unloader, conveyor};
use super::time::Moment;

/// Some tens of milliseconds of a worker's full output.
const PARCELS: usize = 4096;

/// The label of an unopened datagram that claims to be from a user.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub(crate) peer: SocketAddr,
    pub(crate) arrival: Moment,
}

/// The label of a user's datagram, opened, whose Sphinx packet may enter the network.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Admitted {
    pub(crate) epoch: Epoch,
    pub(crate) visit: Visit,
}

/// The label of a payload for a mailbox.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub(crate) mailbox: MailboxId,
    pub(crate) content: Content,
    pub(crate) identifier: [u8; 16],
}

pub(crate) struct WorkerWicket {
    pub(crate) visits: Loader<Visit>,
    /// Apart from the visits, so that a flood of junk cannot crowd mail out.
    pub(crate) deliveries: Loader<Delivery>,
    pub(crate) admitted: Unloader<Admitted>,
}

pub(crate) struct DeskWicket {
    pub(crate) visits: Unloader<Visit>,
    pub(crate) deliveries: Unloader<Delivery>,
    pub(crate) admitted: Loader<Admitted>,
}

pub(crate) fn wicket(
    datagram_bytes: usize,
    worker: &Arc<Doorbell>,
    desk: &Arc<Doorbell>,
) -> (WorkerWicket, DeskWicket) {
    let visits = conveyor(PARCELS, datagram_bytes, Arc::clone(desk));
    let deliveries = conveyor(PARCELS, datagram_bytes, Arc::clone(desk));
    let admitted = conveyor(PARCELS, datagram_bytes, Arc::clone(worker));
    (
        WorkerWicket { visits: visits.0, deliveries: deliveries.0, admitted: admitted.1 },
        DeskWicket { visits: visits.1, deliveries: deliveries.1, admitted: admitted.0 },
    )
}
