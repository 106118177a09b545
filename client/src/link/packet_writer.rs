//! Writes the Sphinx packet for a fragment or for drop cover, each on a fresh path.

use loopmix_crypto::{Builder, Geometry, Kernel, Letter, SecureRng};
use loopmix_protocol::user::MailboxId;
use loopmix_protocol::{Address, Destination, Node, NodeId, Path, Position, Topology};
use rand::RngExt;

use crate::exchange::{Outgoing, Via};

/// Each method gives `None` if the topology lacks a provider that the packet needs.
pub(super) struct PacketWriter {
    provider: NodeId,
    builder: Builder,
    rng: SecureRng,
}

impl PacketWriter {
    pub(super) fn new(
        provider: NodeId,
        kernel: Kernel,
        geometry: Geometry,
        rng: SecureRng,
    ) -> Self {
        Self { provider, builder: Builder::new(kernel, geometry), rng }
    }

    pub(super) fn fragment(
        &mut self,
        outgoing: &Outgoing,
        topology: &Topology,
        packet: &mut [u8],
    ) -> Option<()> {
        match &outgoing.via {
            Via::Address(address) => self.mail(address, &outgoing.body, topology, packet).map(drop),
            Via::Block(slot) => {
                slot.write_packet(topology.epoch(), &outgoing.body, packet, &mut self.rng)
            }
        }
    }

    pub(super) fn mail(
        &mut self,
        to: &Address,
        sealed: &[u8],
        topology: &Topology,
        packet: &mut [u8],
    ) -> Option<Path> {
        self.write(topology, topology.provider(&to.provider)?, to.mailbox, sealed, packet)
    }

    pub(super) fn drop_cover(&mut self, topology: &Topology, packet: &mut [u8]) -> Option<Path> {
        let last = topology.draw_node(Position::PROVIDER, &mut self.rng);
        self.write(topology, last, MailboxId::NOBODY, &[], packet)
    }

    /// The mailbox goes in the payload wherever the last hop will look for it there. In the header
    /// it would survive an attacker's garbling of the packet, and name the recipient.
    fn write(
        &mut self,
        topology: &Topology,
        last: &Node,
        mailbox: MailboxId,
        message: &[u8],
        packet: &mut [u8],
    ) -> Option<Path> {
        let (destination, prefix) = match mailbox {
            _ if last.link_format().has_mailbox_in_payload() => (Destination::InPayload, mailbox.0),
            MailboxId::NOBODY => (Destination::Drop, [0; 16]),
            _ => (Destination::Mailbox(mailbox), [0; 16]),
        };
        let path = Path::across(topology, topology.provider(&self.provider)?, last, &mut self.rng);
        let identifier = self.rng.random();
        let letter =
            Letter { path: path.hops(), destination: destination.encode(), identifier, message };
        self.builder.set_format(topology.parameters().format);
        self.builder.build_with_prefix(&mut self.rng, letter, prefix, packet).ok()?;
        Some(path)
    }
}
