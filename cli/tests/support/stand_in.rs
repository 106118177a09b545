//! A node that the test plays: a host, and keys that serve in every epoch.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use loopmix_crypto::{Builder, Geometry, Hop, Kernel, Letter, LinkKey, LinkSecret, Outcome};
use loopmix_crypto::{SecretKey, SecureRng, Unwrapper, open_payload};
use loopmix_protocol::link::{self, Header, Kind, Label, Link, LinkFormat, SenderId};
use loopmix_protocol::{Destination, Epoch, EpochKeys, Identity, Node, Position};

use super::lan::LanHost;
use super::testbed::Member;

pub(crate) const GEOMETRY: Geometry = Geometry::DEFAULT;

pub(crate) fn datagram_bytes() -> usize {
    link::datagram_bytes(GEOMETRY)
}

pub(crate) fn hop(node: &Node, delay: Duration) -> Hop {
    Hop { key: node.keys.sphinx, address: node.id.0, delay_ns: delay.as_nanos() as u64 }
}

/// Fills `datagrams`, end to end, with a packet for each path and message. They are not yet sealed.
pub(crate) fn build<'a>(
    drafts: impl IntoIterator<Item = (&'a [Hop], &'a [u8])>,
    datagrams: &mut [u8],
) {
    let destination = Destination::Drop.encode();
    let identifier = [0; 16];
    let letter = |(path, message)| Letter { path, destination, identifier, message };
    let letters: Vec<_> = drafts.into_iter().map(letter).collect();
    let mut packets: Vec<_> = datagrams.chunks_mut(datagram_bytes()).map(link::body).collect();
    let mut builder = Builder::new(Kernel::best(), GEOMETRY);
    builder.build(&mut SecureRng::new(), &letters, &mut packets).unwrap();
}

/// The sending end of a link, in one epoch.
pub(crate) struct Sealer {
    pub(crate) header: Header,
    pub(crate) key: LinkKey,
}

impl Sealer {
    /// For a user's packets. They are sealed long before they are sent, which only version 1 allows.
    pub(crate) fn of_user(epoch: Epoch, sender: SenderId, key: LinkKey) -> Self {
        Self { header: Header { format: LinkFormat::V1, link: Link::Client, epoch, sender }, key }
    }

    pub(crate) fn seal(&self, datagrams: &mut [u8]) {
        let mut rng = SecureRng::new();
        let kind = if self.header.link == Link::Node { Kind::Node } else { Kind::UserPacket };
        for datagram in datagrams.chunks_mut(datagram_bytes()) {
            self.header.seal(Label::new(kind, self.header.epoch), &self.key, &mut rng, datagram);
        }
    }
}

pub(crate) struct StandIn {
    pub(crate) lan_host: LanHost,
    pub(crate) listing: Node,
    /// Bound to the listed address.
    pub(crate) socket: UdpSocket,
    sphinx: SecretKey,
    link: SecretKey,
}

impl StandIn {
    pub(super) fn new(lan_host: LanHost, position: Position, port: u16) -> Self {
        let mut rng = SecureRng::new();
        let [sphinx, link] = [(); 2].map(|()| SecretKey::generate(&mut rng));
        let id = Identity::generate(&mut rng).id();
        let address = SocketAddr::new(lan_host.ip, port);
        let keys = EpochKeys::new(sphinx.public(), link.public());
        let listing = Node::new(&lan_host.port, id, position, address, keys);
        let socket = lan_host.host.enter(|| UdpSocket::bind(address)).unwrap();
        Self { lan_host, listing, socket, sphinx, link }
    }

    /// A socket on a new source port, which can send only to `member`.
    pub(crate) fn connect(&self, member: &Member) -> UdpSocket {
        let socket = self.lan_host.host.enter(|| UdpSocket::bind((self.lan_host.ip, 0))).unwrap();
        socket.connect(member.address).unwrap();
        socket
    }

    pub(crate) fn sealer(&self, to: &Member, epoch: Epoch) -> Sealer {
        let us = &self.listing;
        let to = to.listing(epoch);
        let secret = LinkSecret::agree(&self.link, &to.keys.link).unwrap();
        let header = Header {
            format: LinkFormat::LATEST,
            link: Link::Node,
            epoch,
            sender: SenderId::of(&us.id),
        };
        Sealer { header, key: link::node_key(&secret, epoch, &us.id, &to.id) }
    }

    /// The plaintexts of datagrams that `from` sent, each of which must be intact and end here.
    pub(crate) fn open(&self, from: &Member, mut datagrams: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let mut keys = std::collections::BTreeMap::new();
        let mut packets = Vec::new();
        for datagram in &mut datagrams {
            assert_eq!(datagram.len(), datagram_bytes());
            let epoch = Header::parse(datagram, from.first_epoch).expect("a link header").epoch;
            let key = keys.entry(epoch).or_insert_with(|| {
                let from = from.listing(epoch);
                let secret = LinkSecret::agree(&self.link, &from.keys.link).unwrap();
                link::node_key(&secret, epoch, &from.id, &self.listing.id)
            });
            packets.push(link::open(key, datagram).unwrap());
        }
        let mut outcomes = vec![Outcome::default(); packets.len()];
        Unwrapper::new(Kernel::best(), GEOMETRY).unwrap(&self.sphinx, &mut packets, &mut outcomes);
        let plaintext = |(packet, outcome): (&mut [u8], Outcome)| {
            assert!(matches!(outcome, Outcome::Final { .. }), "{outcome:?}");
            open_payload(&packet[GEOMETRY.header_bytes()..]).expect("an intact payload").to_vec()
        };
        packets.into_iter().zip(outcomes).map(plaintext).collect()
    }
}
