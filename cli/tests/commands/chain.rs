//! Mixes on hosts of their own, with the test as the provider before and after them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::support::lan::Family;
use crate::support::stand_in::{StandIn, build, datagram_bytes, hop};
use crate::support::testbed::{Member, Testbed, TestbedOptions, have_testbed};
use anyhow::Result;
use loopmix_node::{Node, NodeConfig};
use loopmix_testkit::eventually;

const QUEUES: usize = 2;

/// A layer of one mix for each backend, on a bridge with the provider.
struct Network(Testbed);

impl Network {
    fn new(family: Family, backends: &[&'static str]) -> Result<Self> {
        let network = Self(Testbed::new(TestbedOptions {
            family,
            workers: QUEUES,
            ..TestbedOptions::chain(backends)
        }));
        network.provider().socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        Ok(network)
    }

    fn provider(&self) -> &StandIn {
        &self.0.stand_ins[0]
    }

    fn mixes(&self) -> &[Member] {
        &self.0.members
    }

    /// An unsealed datagram, whose packet passes every mix and ends at the provider.
    fn packet(&self, message: &str) -> Vec<u8> {
        let mixes = self.mixes().iter().map(|mix| mix.listing(self.0.epoch));
        let nodes = mixes.chain([&self.provider().listing]);
        let path: Vec<_> = nodes.map(|node| hop(node, Duration::from_millis(2))).collect();
        let mut datagram = vec![0; datagram_bytes()];
        build([(&path[..], message.as_bytes())], &mut datagram);
        datagram
    }

    /// Seals `packet` afresh, and sends it to the first mix from a new source port.
    fn send(&self, packet: &[u8]) -> Result<()> {
        let first = &self.mixes()[0];
        let mut datagram = packet.to_vec();
        self.provider().sealer(first, self.0.epoch).seal(&mut datagram);
        self.provider().connect(first).send(&datagram)?;
        Ok(())
    }

    /// Whether a datagram is here, or comes in a moment.
    fn has_datagram(&self) -> bool {
        self.provider().socket.peek(&mut [0]).is_ok()
    }

    /// The plaintext of the next packet from the last mix.
    fn receive(&self) -> Result<String> {
        eventually("a packet from the last mix", || self.has_datagram());
        let mut datagram = [0; 2048];
        let last = self.mixes().last().expect("a mix");
        let (bytes, source) = self.provider().socket.recv_from(&mut datagram)?;
        assert_eq!(source.ip(), last.address.ip());
        Ok(String::from_utf8(self.provider().open(last, vec![datagram[..bytes].into()]).concat())?)
    }
}

fn chain_delivers(family: Family, backends: [&'static str; 3]) -> Result<()> {
    if !have_testbed(&backends) {
        return Ok(());
    }
    let network = Network::new(family, &backends)?;
    let processes: Vec<_> = network.mixes().iter().map(Member::start).collect();
    for (process, backend) in processes.iter().zip(backends) {
        process.wait_for_log(backend);
    }

    // Until it has resolved its next hop, an xdp mix drops what it cannot address.
    eventually("a probe to get through", || {
        network.send(&network.packet("probe")).expect("a probe is sent");
        network.has_datagram()
    });

    let mut messages: BTreeSet<_> = (0..20).map(|number| format!("letter {number}")).collect();
    for message in &messages {
        network.send(&network.packet(message))?;
    }
    while !messages.is_empty() {
        let message = network.receive()?;
        assert!(messages.remove(&message) || message == "probe", "{message:?} was not awaited");
    }
    Ok(())
}

#[test]
fn a_chain_of_the_three_backends_delivers_over_ipv4() -> Result<()> {
    chain_delivers(Family::V4, ["xdp", "io-uring", "mio"])
}

#[test]
fn a_chain_of_the_three_backends_delivers_over_ipv6() -> Result<()> {
    chain_delivers(Family::V6, ["mio", "xdp", "io-uring"])
}

fn two_queues_forward_once(backend: &'static str) -> Result<()> {
    if !have_testbed(&[backend]) {
        return Ok(());
    }
    let network = Network::new(Family::V4, &[backend])?;
    let Member { lan_host, config, .. } = &network.mixes()[0];
    // The one copy that passes must not be lost for want of an ARP reply.
    lan_host.add_neighbour(&network.provider().lan_host);
    let config = NodeConfig::load(config)?;
    let node = lan_host.host.enter(|| Node::start(config))?;
    eventually("the mix to serve", || node.status().serving);
    assert_eq!((node.status().backend.as_str(), node.status().workers.len()), (backend, QUEUES));

    // The source port picks the queue, by a hash that only the kernel knows.
    let packet = network.packet("once");
    let mut copies = 0;
    while node.status().workers.iter().any(|worker| worker.received == 0) {
        assert!(copies < 100, "one worker got every copy");
        network.send(&packet)?;
        copies += 1;
        eventually("the copy to arrive", || node.status().received == copies);
    }
    eventually("every copy to be dealt with", || {
        let status = node.status();
        status.forwarded + status.dropped.values().sum::<u64>() == copies
    });
    let status = node.status();
    assert_eq!((status.forwarded, status.dropped["replay"]), (1, copies - 1), "{status:?}");

    assert_eq!(network.receive()?, "once");
    network.send(&network.packet("the next"))?;
    assert_eq!(network.receive()?, "the next");
    Ok(())
}

#[test]
fn one_packet_into_two_xdp_queues_comes_out_once() -> Result<()> {
    two_queues_forward_once("xdp")
}

#[test]
fn one_packet_into_two_io_uring_queues_comes_out_once() -> Result<()> {
    two_queues_forward_once("io-uring")
}

#[test]
fn one_packet_into_two_mio_queues_comes_out_once() -> Result<()> {
    two_queues_forward_once("mio")
}
