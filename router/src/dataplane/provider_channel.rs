//! The rings between a worker and a provider's frontend.
//!
//! Serving users takes tables that grow, key agreement and a disk, none of which a worker may
//! touch. So their datagrams and their mail go to the frontend, and admitted packets come back.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use loopmix_clock::Moment;
use loopmix_os::Doorbell;
use loopmix_protocol::Epoch;
use loopmix_protocol::link::Fraction;
use loopmix_protocol::user::{Content, MailboxId};

use super::packet_channel::{Receiver, Sender, channel};

/// Some tens of milliseconds of a worker's full output.
const PACKETS: usize = 4096;

/// The label of an unopened datagram that claims to be from a user.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientDatagram {
    pub(crate) peer: SocketAddr,
    /// The address that it was sent to, if the socket has several.
    pub(crate) local: Option<IpAddr>,
    pub(crate) arrival: Moment,
}

/// The label of a user's datagram, opened, whose Sphinx packet may enter the network.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Admitted {
    pub(crate) epoch: Epoch,
    /// If the link format has one, it replaces the delay in the Sphinx header.
    pub(crate) first_delay: Option<Fraction>,
    pub(crate) origin: ClientDatagram,
}

/// The label of a payload for a mailbox.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub(crate) mailbox: MailboxId,
    pub(crate) content: Content,
    pub(crate) identifier: [u8; 16],
}

pub(crate) struct ProviderChannel {
    pub(crate) client_datagrams: Sender<ClientDatagram>,
    /// Apart from the client datagrams, so that a flood of junk cannot crowd mail out.
    pub(crate) deliveries: Sender<Delivery>,
    pub(crate) admitted: Receiver<Admitted>,
}

pub(crate) struct FrontendChannel {
    pub(crate) client_datagrams: Receiver<ClientDatagram>,
    pub(crate) deliveries: Receiver<Delivery>,
    pub(crate) admitted: Sender<Admitted>,
}

pub(crate) fn provider_channel(
    datagram_bytes: usize,
    worker: &Arc<Doorbell>,
    frontend: &Arc<Doorbell>,
) -> (ProviderChannel, FrontendChannel) {
    let client_datagrams = channel(PACKETS, datagram_bytes, Arc::clone(frontend));
    let deliveries = channel(PACKETS, datagram_bytes, Arc::clone(frontend));
    let admitted = channel(PACKETS, datagram_bytes, Arc::clone(worker));
    (
        ProviderChannel {
            client_datagrams: client_datagrams.0,
            deliveries: deliveries.0,
            admitted: admitted.1,
        },
        FrontendChannel {
            client_datagrams: client_datagrams.1,
            deliveries: deliveries.1,
            admitted: admitted.0,
        },
    )
}
