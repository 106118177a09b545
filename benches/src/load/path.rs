//! The five hops of every packet: the router under test, then four mock nodes.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use loopmix_crypto::{Builder, Format, Geometry, Hop, Kernel, Letter, LinkKey, LinkSecret};
use loopmix_crypto::{Outcome, SecretKey, SecureRng, Unwrapper};
use loopmix_protocol::link::{self, Header, Kind, Label, SenderId, Version, node_key};
use loopmix_protocol::{Destination, Epoch, EpochKeys, Identity, Node, NodeId, Position};

/// A node that exists only as keys.
pub(crate) struct MockNode {
    pub(crate) id: NodeId,
    pub(crate) sphinx: SecretKey,
    pub(crate) link: SecretKey,
}

impl MockNode {
    pub(crate) fn generate(rng: &mut SecureRng) -> Self {
        let sphinx = SecretKey::generate(rng);
        let link = SecretKey::generate(rng);
        Self { id: Identity::generate(rng).id(), sphinx, link }
    }

    pub(crate) fn keys(&self) -> EpochKeys {
        EpochKeys::new(self.sphinx.public(), self.link.public())
    }
}

/// One direction of a link: the header that its datagrams have, and their key.
pub(crate) struct Link {
    pub(crate) header: Header,
    pub(crate) key: LinkKey,
}

impl Link {
    pub(crate) fn new(
        version: Version,
        secret: &LinkSecret,
        epoch: Epoch,
        from: &NodeId,
        to: &NodeId,
    ) -> Self {
        let header = Header {
            format: version.common_format(),
            link: link::Link::Node,
            epoch,
            sender: SenderId::of(from),
        };
        Self { header, key: node_key(secret, epoch, from, to) }
    }

    pub(crate) fn seal(&self, rng: &mut SecureRng, datagram: &mut [u8]) {
        self.header.seal(Label::new(Kind::Node, self.header.epoch), &self.key, rng, datagram);
    }
}

/// The router is the mix in layer 1, and is the first to unwrap a packet.
pub(crate) struct Path {
    pub(crate) geometry: Geometry,
    format: Format,
    pub(crate) link_version: Version,
    router: NodeId,
    router_keys: EpochKeys,
    /// The provider that the generator acts as.
    pub(super) before: MockNode,
    /// The hops after the router. The sink acts as the first.
    pub(crate) after: [MockNode; 4],
}

impl Path {
    pub(crate) fn generate(
        geometry: Geometry,
        format: Format,
        router: NodeId,
        router_keys: EpochKeys,
    ) -> Self {
        let mut rng = SecureRng::new();
        let after = std::array::from_fn(|_| MockNode::generate(&mut rng));
        Self {
            geometry,
            format,
            link_version: Version::LATEST,
            router,
            router_keys,
            before: MockNode::generate(&mut rng),
            after,
        }
    }

    /// The nodes of a three-layer topology. The router sends to one of the others only, so all of
    /// them have the sink's address.
    pub(crate) fn nodes(&self, router: SocketAddr, sink: SocketAddr) -> Vec<Node> {
        let listed = |name, node: &MockNode, layer| {
            Node::new(name, node.id, Position(layer), sink, node.keys())
        };
        vec![
            listed("generator", &self.before, 0),
            Node::new("router", self.router, Position(1), router, self.router_keys),
            listed("sink", &self.after[0], 2),
            listed("beyond", &self.after[1], 3),
        ]
    }

    /// From the generator to the router.
    pub(crate) fn inbound(&self, epoch: Epoch) -> Result<Link> {
        let secret = LinkSecret::agree(&self.before.link, &self.router_keys.link)?;
        Ok(Link::new(self.link_version, &secret, epoch, &self.before.id, &self.router))
    }

    /// From the router to the sink.
    pub(crate) fn outbound(&self, epoch: Epoch) -> Result<Link> {
        let secret = LinkSecret::agree(&self.after[0].link, &self.router_keys.link)?;
        Ok(Link::new(self.link_version, &secret, epoch, &self.router, &self.after[0].id))
    }

    /// A closure that builds packets, given the first one's number and each one's delay at the
    /// router.
    ///
    /// The number goes in the place of the second hop's delay, as microseconds, where one unwrap of
    /// the header alone reveals it.
    pub(crate) fn builder(&self) -> impl FnMut(usize, &[Duration], &mut [&mut [u8]]) -> Result<()> {
        let mut builder = Builder::new(Kernel::best(), self.geometry);
        builder.set_format(self.format);
        let mut rng = SecureRng::new();
        let mut hops =
            [Hop { key: self.router_keys.sphinx, address: self.router.0, delay_ns: 0 }; 5];
        for (hop, node) in hops[1..].iter_mut().zip(&self.after) {
            hop.key = node.sphinx.public();
            hop.address = node.id.0;
        }
        move |first, delays, packets| {
            let draft = |(number, delay): (usize, &Duration)| {
                let mut hops = hops;
                hops[0].delay_ns = delay.as_nanos() as u64;
                hops[1].delay_ns = Duration::from_micros(number as u64).as_nanos() as u64;
                (hops, self.message(number))
            };
            let drafts: Vec<_> = (first..).zip(delays).map(draft).collect();
            let destination = Destination::Drop.encode();
            let identifier = [0; 16];
            let letters: Vec<_> = (drafts.iter())
                .map(|(path, message)| Letter { path, destination, identifier, message })
                .collect();
            Ok(builder.build(&mut rng, &letters, packets)?)
        }
    }

    /// An unwrapper for these packets, or for their headers if `geometry` has a shorter payload.
    pub(crate) fn unwrapper(&self, kernel: Kernel, geometry: Geometry) -> Unwrapper {
        let mut unwrapper = Unwrapper::new(kernel, geometry);
        unwrapper.set_format(self.format);
        unwrapper
    }

    /// The delay in `outcome`, if that says to forward to the node `hop` places after the sink.
    pub(crate) fn delay_before(&self, hop: usize, outcome: Outcome) -> Option<Duration> {
        let Outcome::Forward { address, delay_ns, .. } = outcome else { return None };
        let is_right = address == self.format.shorten_address(self.after[hop].id.0);
        is_right.then_some(Duration::from_nanos(delay_ns))
    }

    /// The plaintext of the packet with this number.
    pub(super) fn message(&self, number: usize) -> Vec<u8> {
        number.to_be_bytes().into_iter().cycle().take(self.geometry.message_bytes()).collect()
    }
}
