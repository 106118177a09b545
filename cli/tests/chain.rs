//! Mixes on hosts of their own, with the test as the provider before and after them.

use std::collections::BTreeSet;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_crypto::{Builder, Geometry, Hop, Kernel, Letter, LinkKey, LinkSecret, Outcome};
use loopmix_crypto::{SecretKey, SecureRng, Unwrapper, open_payload};
use loopmix_protocol::link::{self, Header, Kind, SenderId};
use loopmix_protocol::{Destination, Epoch, EpochKeys, Identity, Parameters, Position, Topology};
use loopmix_router::{Node, NodeConfig};
use loopmix_testkit::{Host, Process, eventually, have_root};
use tempfile::TempDir;

const GEOMETRY: Geometry = Geometry::DEFAULT;
const QUEUES: usize = 2;
const PROVIDER_MAC: &str = "02:00:00:00:00:09";

#[derive(Clone, Copy)]
enum Family {
    V4,
    V6,
}

impl Family {
    /// Gives `interface` the address with this number, and returns where its node listens.
    fn assign(self, host: &Host, interface: &str, number: usize) -> Result<SocketAddr> {
        let (ip, rest) = match self {
            Self::V4 => (format!("192.0.2.{number}"), "24"),
            Self::V6 => (format!("2001:db8::{number}"), "64 nodad"),
        };
        host.ip(&format!("address add {ip}/{rest} dev {interface}"));
        Ok(SocketAddr::new(ip.parse()?, 7400))
    }
}

struct Mix {
    host: Host,
    config: PathBuf,
}

/// A layer of one mix for each backend, on a bridge with the provider.
struct Network {
    hub: Host,
    mixes: Vec<Mix>,
    topology: Topology,
    socket: UdpSocket,
    sphinx_key: SecretKey,
    link_key: SecretKey,
    _folder: TempDir,
}

impl Network {
    fn new(family: Family, backends: &[&str]) -> Result<Self> {
        let (folder, hub, mut rng) = (tempfile::tempdir()?, Host::create(), SecureRng::new());
        hub.ip(&format!("link add switch address {PROVIDER_MAC} type bridge mcast_snooping 0"));
        hub.ip("link set switch up");
        let address = family.assign(&hub, "switch", 9)?;
        let socket = hub.enter(|| UdpSocket::bind(address))?;
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;

        // With this much skew allowed, the keys outlast the test even if their epoch does not.
        let mut parameters = Parameters::default();
        parameters.clock_skew = parameters.epoch.get();
        parameters.loop_rate = loopmix_protocol::Rate::ZERO;
        parameters.layers = backends.len().try_into()?;
        let epoch = parameters.epoch.epoch_at(SystemTime::now());

        let (authority, id) = (Identity::generate(&mut rng), Identity::generate(&mut rng).id());
        let (sphinx_key, link_key) = (SecretKey::generate(&mut rng), SecretKey::generate(&mut rng));
        let keys = EpochKeys::new(sphinx_key.public(), link_key.public());
        let provider = loopmix_protocol::Node::new("provider", id, Position(0), address, keys);

        let (mut mixes, mut listings) = (Vec::new(), Vec::new());
        for (layer, backend) in (1..).zip(backends) {
            let (host, name) = (Host::create(), format!("mix{layer}"));
            hub.link(&name, &host, "eth0", QUEUES);
            hub.ip(&format!("link set {name} master switch"));
            let listen = family.assign(&host, "eth0", layer.into())?;
            let config = folder.path().join(format!("{name}.toml"));
            fs::write(&config, config_text(&name, listen, &authority, backend))?;
            listings.push((name, Position(layer), listen, NodeConfig::load(&config)?));
            mixes.push(Mix { host, config });
        }
        let publish = |epoch: Epoch| {
            let mut nodes = vec![provider.clone()];
            for (name, position, listen, config) in &listings {
                let (id, keys) = config.prepare_keys(epoch)?;
                nodes.push(loopmix_protocol::Node::new(name, id, *position, *listen, keys));
            }
            let topology = Topology::new(epoch, parameters.clone(), nodes)?;
            fs::write(folder.path().join(Topology::file_name(epoch)), topology.sign(&authority))?;
            anyhow::Ok(topology)
        };
        let topology = publish(epoch)?;
        publish(epoch.plus(1))?;
        Ok(Self { hub, mixes, topology, socket, sphinx_key, link_key, _folder: folder })
    }

    /// The provider, then the mixes in order.
    fn nodes(&self) -> &[loopmix_protocol::Node] {
        self.topology.nodes()
    }

    /// The key from one node to another, of which one is the provider, node 0.
    fn key(&self, from: usize, to: usize) -> Result<LinkKey> {
        let nodes = self.nodes();
        let secret = LinkSecret::agree(&self.link_key, &nodes[from.max(to)].keys.link)?;
        Ok(link::node_key(&secret, self.topology.epoch(), &nodes[from].id, &nodes[to].id))
    }

    /// A packet that passes every mix and ends at the provider.
    fn packet(&self, message: &str) -> Result<Vec<u8>> {
        let path: Vec<_> = (self.nodes()[1..].iter().chain(&self.nodes()[..1]))
            .map(|node| Hop { key: node.keys.sphinx, address: node.id.0, delay_ns: 2_000_000 })
            .collect();
        let (destination, message) = (Destination::Drop.encode(), message.as_bytes());
        let letter = Letter { path: &path, destination, identifier: [0; 16], message };
        let mut packet = vec![0; GEOMETRY.packet_bytes()];
        let mut builder = Builder::new(Kernel::best(), GEOMETRY);
        builder.build(&mut SecureRng::new(), &[letter], &mut [&mut packet])?;
        Ok(packet)
    }

    /// Seals `packet` afresh, and sends it to the first mix from a new source port.
    fn send(&self, packet: &[u8]) -> Result<()> {
        let (provider, first) = (&self.nodes()[0], &self.nodes()[1]);
        let mut datagram = vec![0; link::datagram_bytes(GEOMETRY)];
        link::body(&mut datagram).copy_from_slice(packet);
        let header = Header::new(Kind::Node, self.topology.epoch(), SenderId::of(&provider.id));
        header.seal(&self.key(0, 1)?, &mut SecureRng::new(), &mut datagram);
        let socket = self.hub.enter(|| UdpSocket::bind((provider.address.ip(), 0)))?;
        socket.send_to(&datagram, first.address)?;
        Ok(())
    }

    /// Whether a datagram is here, or comes in a moment.
    fn has_mail(&self) -> bool {
        self.socket.peek(&mut [0]).is_ok()
    }

    /// The plaintext of the next packet from the last mix.
    fn receive(&self) -> Result<String> {
        eventually("a packet from the last mix", || self.has_mail());
        let (mut datagram, last) = ([0; 2048], self.mixes.len());
        let (bytes, source) = self.socket.recv_from(&mut datagram)?;
        assert_eq!(bytes, link::datagram_bytes(GEOMETRY));
        assert_eq!(source.ip(), self.nodes()[last].address.ip());
        let packet = link::open(&self.key(last, 0)?, &mut datagram[..bytes])?;
        let (mut unwrapper, mut outcome) =
            (Unwrapper::new(Kernel::best(), GEOMETRY), [Outcome::default()]);
        unwrapper.unwrap(&self.sphinx_key, &mut [&mut *packet], &mut outcome);
        assert!(matches!(outcome, [Outcome::Final { .. }]), "{outcome:?}");
        let message = open_payload(&packet[GEOMETRY.header_bytes()..]).expect("an intact payload");
        Ok(String::from_utf8(message.into())?)
    }
}

fn config_text(name: &str, listen: SocketAddr, authority: &Identity, backend: &str) -> String {
    let interface = if backend == "xdp" { "interface = 'eth0'" } else { "" };
    format!(
        "role = 'mix'
        listen = '{listen}'
        state_dir = '{name}-state'
        runtime_dir = '{name}-runtime'
        [network]
        authority_key = '{}'
        mirrors = ['.']
        [dataplane]
        backend = '{backend}'
        {interface}
        workers = {QUEUES}
        pin = false
        max_rate = 10
        held_packets = 256",
        authority.id()
    )
}

fn chain_delivers(family: Family, backends: [&str; 3]) -> Result<()> {
    if !have_root() {
        return Ok(());
    }
    let network = Network::new(family, &backends)?;
    let run = |mix: &Mix| {
        let mut command = mix.host.command(env!("CARGO_BIN_EXE_loopmix"));
        Process::spawn(command.args(["run", "--config"]).arg(&mix.config))
    };
    let processes: Vec<_> = network.mixes.iter().map(run).collect();
    for (process, backend) in processes.iter().zip(backends) {
        process.wait_for_log("serving epoch");
        process.wait_for_log(backend);
    }

    // Until it has resolved its next hop, an xdp mix drops what it cannot address.
    eventually("a probe to get through", || {
        network.packet("probe").and_then(|probe| network.send(&probe)).expect("a probe is sent");
        network.has_mail()
    });

    let mut messages: BTreeSet<_> = (0..20).map(|number| format!("letter {number}")).collect();
    for message in &messages {
        network.send(&network.packet(message)?)?;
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

fn two_queues_forward_once(backend: &str) -> Result<()> {
    if !have_root() {
        return Ok(());
    }
    let network = Network::new(Family::V4, &[backend])?;
    let Mix { host, config } = &network.mixes[0];
    // The one copy that passes must not be lost for want of an ARP reply.
    let provider = network.nodes()[0].address.ip();
    host.ip(&format!("neighbour replace {provider} lladdr {PROVIDER_MAC} dev eth0"));
    let config = NodeConfig::load(config)?;
    let node = host.enter(|| Node::start(config))?;
    eventually("the mix to serve", || node.status().serving);
    assert_eq!((node.status().backend.as_str(), node.status().workers.len()), (backend, QUEUES));

    // The source port picks the queue, by a hash that only the kernel knows.
    let (packet, mut copies) = (network.packet("once")?, 0);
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
    network.send(&network.packet("the next")?)?;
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
