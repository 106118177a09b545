//! Opens what a node sends to other nodes, with the keys that the node has.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use loopmix_crypto::{LinkKey, LinkSecret, SecureRng};
use loopmix_protocol::link::{self, Header};
use loopmix_protocol::{Epoch, Node};
use loopmix_router::LiveEpoch;

pub(super) struct Tap {
    epochs: Vec<Arc<LiveEpoch>>,
    /// By the link's epoch and the peer's public key.
    keys: BTreeMap<(Epoch, [u8; 32]), Option<LinkKey>>,
    rng: SecureRng,
}

struct Opened<'a> {
    header: Header,
    key: &'a LinkKey,
    epoch: &'a LiveEpoch,
    datagram: Vec<u8>,
    rng: &'a mut SecureRng,
}

impl Tap {
    pub(super) fn new(rng: SecureRng) -> Self {
        Self { epochs: Vec::new(), keys: BTreeMap::new(), rng }
    }

    pub(super) fn follow(&mut self, epochs: &[Arc<LiveEpoch>]) {
        self.epochs = epochs.into();
    }

    /// What names the Sphinx packet in a datagram: the MAC of its header.
    pub(super) fn packet_name(&mut self, to: SocketAddr, datagram: &[u8]) -> Option<[u8; 16]> {
        let Opened { epoch, mut datagram, .. } = self.open(to, datagram)?;
        epoch.topology.parameters().format.header_mac(link::body(&mut datagram)).copied()
    }

    /// The same packet in a new datagram.
    pub(super) fn reseal(&mut self, to: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let Opened { header, key, mut datagram, rng, .. } = self.open(to, datagram)?;
        header.seal(header.label(&datagram)?, key, rng, &mut datagram);
        Some(datagram)
    }

    fn open(&mut self, to: SocketAddr, sealed: &[u8]) -> Option<Opened<'_>> {
        let header = Header::parse(sealed, self.epochs.last()?.topology.epoch())?;
        let epoch = self.epochs.iter().find(|live| live.topology.epoch() == header.epoch)?;
        let peers = || epoch.topology.nodes().iter().filter(|node| node.address == to);
        let name = |peer: &Node| (header.epoch, *peer.keys.link.as_bytes());
        for peer in peers() {
            self.keys.entry(name(peer)).or_insert_with(|| {
                let secret = LinkSecret::agree(&epoch.secrets.link, &peer.keys.link).ok()?;
                Some(link::node_key(&secret, header.epoch, &epoch.us.id, &peer.id))
            });
        }
        let (key, datagram) = peers().find_map(|peer| {
            let key = self.keys[&name(peer)].as_ref()?;
            let mut datagram = sealed.to_vec();
            link::open(key, &mut datagram).ok()?;
            Some((key, datagram))
        })?;
        Some(Opened { header, key, epoch, datagram, rng: &mut self.rng })
    }
}
