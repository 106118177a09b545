//! Drawing a packet's way through the layers, and its delays.

use std::time::Duration;

use loopmix_crypto::{Hop, SecureRng};
use rand::RngExt;

use crate::rate::exponential;
use crate::{Node, Parameters, Position, Topology};

/// The nodes that one packet visits, and how long each holds it. Draw a new one for every packet.
#[derive(Clone, Debug)]
pub struct Path(Vec<Hop>);

impl Path {
    /// From the layer after `node`, through a random node of each other layer, back to `node`.
    pub fn around(topology: &Topology, node: &Node, rng: &mut SecureRng) -> Self {
        let mut path = Self(Vec::new());
        path.continue_to(topology, node.position, node, rng);
        path
    }

    /// A client's path: from one provider through a random mix of each layer to another provider,
    /// or to the same one.
    pub fn across(topology: &Topology, first: &Node, last: &Node, rng: &mut SecureRng) -> Self {
        let mut path = Self(Vec::new());
        path.push(first, topology.parameters().draw_delay(rng));
        path.continue_to(topology, first.position, last, rng);
        path
    }

    /// Through exactly these nodes, none of which holds the packet. It hides nothing.
    pub fn without_delays<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let mut path = Self(Vec::new());
        nodes.into_iter().for_each(|node| path.push(node, Duration::ZERO));
        path
    }

    /// Adds a random node of each layer after `from`, until `last` can follow.
    fn continue_to(
        &mut self,
        topology: &Topology,
        from: Position,
        last: &Node,
        rng: &mut SecureRng,
    ) {
        let parameters = topology.parameters();
        let mut position = from;
        for _ in 0..parameters.layers {
            position = position.next(parameters.layers);
            self.push(topology.draw_node(position, rng), parameters.draw_delay(rng));
        }
        self.push(last, Duration::ZERO);
    }

    fn push(&mut self, node: &Node, delay: Duration) {
        let delay_ns = delay.as_nanos() as u64;
        self.0.push(Hop { key: node.keys.sphinx, address: node.id.0, delay_ns });
    }

    /// The hops, for the packet builder.
    pub fn hops(&self) -> &[Hop] {
        &self.0
    }

    /// The sum of the delays after the first hop's.
    pub fn delay_after_first(&self) -> Duration {
        Duration::from_nanos(self.0.iter().skip(1).map(|hop| hop.delay_ns).sum())
    }

    /// The sum of the delays.
    pub fn delay(&self) -> Duration {
        Duration::from_nanos(self.0.iter().map(|hop| hop.delay_ns).sum())
    }
}

impl Topology {
    /// A node of one layer, each as likely as the next.
    ///
    /// # Panics
    /// If the network has no such layer.
    pub fn draw_node(&self, position: Position, rng: &mut SecureRng) -> &Node {
        let layer = self.layer(position);
        &layer[rng.random_range(0..layer.len())]
    }
}

impl Parameters {
    /// One hop's delay. One above the maximum is drawn again, since a pile of delays at exactly the
    /// maximum would stand out. The parameters must be [valid](Self::validate).
    pub fn draw_delay(&self, rng: &mut SecureRng) -> Duration {
        loop {
            let delay = exponential(self.mean_delay, rng);
            if delay <= self.max_delay {
                return delay;
            }
        }
    }
}
