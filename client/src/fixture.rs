//! A test network whose secret keys are all known, so that tests can unwrap packets hop by hop.

use std::sync::Arc;

use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::{Geometry, Kernel, LinkKey, LinkSecret, Outcome, SecretKey, Unwrapper};
use loopmix_protocol::link::Version;
use loopmix_protocol::user::{self, Content, Direction, MailboxId};
use loopmix_protocol::{
    Destination, Epoch, EpochKeys, EpochLength, Node, NodeId, Parameters, Position, Topology,
};

use crate::exchange::Piece;
use crate::keys::Keys;

pub(crate) const GEOMETRY: Geometry = Geometry::DEFAULT;
pub(crate) const EPOCH: Epoch = Epoch(1000);

/// The start of [`EPOCH`].
pub(crate) fn start() -> Now {
    Now { moment: Moment::default(), wall: EpochLength::DEFAULT.start_of(EPOCH) }
}

fn secret(epoch: Epoch, node: u8) -> SecretKey {
    SecretKey::from_bytes(std::array::from_fn(|at| if at == 9 { epoch.0 as u8 } else { node }))
}

/// Nodes 0 and 1 are the providers, and each layer has two mixes.
pub(crate) fn topology(epoch: Epoch) -> Arc<Topology> {
    topology_of(Version::LATEST, epoch)
}

/// The same, with every node on one version of the link formats.
pub(crate) fn topology_of(version: Version, epoch: Epoch) -> Arc<Topology> {
    let node = |n: u8| {
        let key = secret(epoch, n).public();
        let address = ([192, 0, 2, n + 1], 7400).into();
        let keys = EpochKeys::new(key, key);
        let mut node =
            Node::new(format!("node-{n}"), NodeId([n; 32]), Position(n / 2), address, keys);
        node.link_version = version;
        node
    };
    Arc::new(Topology::new(epoch, Parameters::default(), (0..8).map(node).collect()).unwrap())
}

/// Even users are with provider 0, and odd ones with provider 1.
pub(crate) fn keys(user: u8) -> Arc<Keys> {
    Arc::new(Keys::derive(&[user; 32], NodeId([user % 2; 32])))
}

/// The key of a user's link, as its provider derives it.
pub(crate) fn link_key(user: &Keys, epoch: Epoch, direction: Direction) -> LinkKey {
    let provider = user.address.provider;
    let shared = LinkSecret::agree(&secret(epoch, provider.0[0]), &user.account.0).unwrap();
    user::link_key(&shared, epoch, &provider, user.account.sender(), direction)
}

/// Unwraps a packet at every hop, starting at `provider`. Returns each later hop with its delay,
/// the destination, and the piece that the last hop would store.
pub(crate) fn carry(
    epoch: Epoch,
    provider: u8,
    packet: &mut [u8],
) -> (Vec<(u8, u64)>, Destination, Piece) {
    let mut at = provider;
    let mut way = Vec::new();
    let mut outcome = [Outcome::default()];
    loop {
        Unwrapper::new(Kernel::best(), GEOMETRY).unwrap(
            &secret(epoch, at),
            &mut [packet],
            &mut outcome,
        );
        match outcome[0] {
            Outcome::Forward { address, delay_ns, .. } => {
                way.push((address[0], delay_ns));
                at = address[0];
            }
            Outcome::Final { destination, identifier, .. } => {
                let payload = &mut packet[GEOMETRY.header_bytes()..];
                let destination = match Destination::decode(&destination).unwrap() {
                    Destination::InPayload => {
                        match MailboxId(std::mem::take(payload.first_chunk_mut().unwrap())) {
                            MailboxId::NOBODY => Destination::Drop,
                            mailbox => Destination::Mailbox(mailbox),
                        }
                    }
                    in_header => in_header,
                };
                let content = if matches!(destination, Destination::Reply(_)) {
                    Content::Reply
                } else {
                    Content::Mail
                };
                let payload = payload.into();
                return (way, destination, Piece { content, identifier, payload });
            }
            Outcome::Rejected(why) => panic!("node {at} rejects it: {why}"),
        }
    }
}
