//! Real nodes between neighbours that the test plays, with their documents signed ahead.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::SystemTime;

use loopmix_base::sockets::control_socket::{self, Common};
use loopmix_crypto::SecureRng;
use loopmix_node::{NodeConfig, Status};
use loopmix_protocol::{Epoch, Identity, Node, Parameters, Position, Rate, Topology};
use loopmix_testkit::{Process, eventually, have_io_uring, have_root, skip, wait_for};
use nix::sys::statvfs::statvfs;
use tempfile::TempDir;

use super::lan::{Family, Lan, LanHost};
use super::stand_in::StandIn;

const PORT: u16 = 7400;

/// Replay filters belong on tmpfs.
const TMPFS: &str = "/dev/shm";
/// Enough for the filters of tests that run at once. A container often has only 64 MiB.
const TMPFS_MEBIBYTES: u64 = 512;

/// Whether a [`Testbed`] with these backends can run here. If not, the test is skipped.
pub(crate) fn have_testbed(backends: &[&str]) -> bool {
    have_root() && have_tmpfs() && (!backends.contains(&"io-uring") || have_io_uring())
}

fn have_tmpfs() -> bool {
    let bytes = statvfs(TMPFS).map_or(0, |volume| volume.blocks() * volume.fragment_size());
    let is_enough = bytes >> 20 >= TMPFS_MEBIBYTES;
    if !is_enough {
        skip(&format!("{TMPFS_MEBIBYTES} MiB in {TMPFS}"));
    }
    is_enough
}

/// What a [`Testbed`] is made of. All real nodes have the same settings but for their backends.
pub(crate) struct TestbedOptions {
    pub(crate) family: Family,
    pub(crate) parameters: Parameters,
    /// The layer and the backend of each real node.
    pub(crate) nodes: Vec<(u8, &'static str)>,
    /// The layer of each stand-in.
    pub(crate) stand_ins: Vec<u8>,
    pub(crate) workers: usize,
    /// More lines for the configs, which end in `[dataplane]`.
    pub(crate) settings: String,
    /// How many documents to sign.
    pub(crate) epochs: u32,
}

impl TestbedOptions {
    /// A layer of one mix for each backend, and one stand-in provider.
    pub(crate) fn chain(backends: &[&'static str]) -> Self {
        // With this much skew allowed, the keys outlast the test even if their epoch does not.
        let mut parameters = Parameters::default();
        parameters.clock_skew = parameters.epoch.get();
        parameters.loop_rate = Rate::ZERO;
        parameters.layers = backends.len().try_into().unwrap();
        Self {
            family: Family::V4,
            parameters,
            nodes: (1..).zip(backends.iter().copied()).collect(),
            stand_ins: vec![0],
            workers: 2,
            settings: "pin = false\nmax_rate = 10\nheld_packets = 256".into(),
            epochs: 2,
        }
    }

    fn config(&self, layer: u8, backend: &str, listen: SocketAddr, authority: &Identity) -> String {
        let role = if layer == 0 { "provider" } else { "mix" };
        let interface = if backend == "xdp" { "interface = 'eth0'" } else { "" };
        format!(
            "role = '{role}'
            listen = '{listen}'
            runtime_dir = 'runtime'
            [network]
            authority_key = '{}'
            mirrors = ['..']
            epoch = '{}s'
            [dataplane]
            backend = '{backend}'
            {interface}
            workers = {}
            {}",
            authority.id(),
            self.parameters.epoch.get().as_secs(),
            self.workers,
            self.settings,
        )
    }
}

/// A real node, running or not.
pub(crate) struct Member {
    pub(crate) lan_host: LanHost,
    pub(crate) config: PathBuf,
    pub(crate) address: SocketAddr,
    /// Its entry in each document, from the first epoch on.
    listings: Vec<Node>,
    pub(super) first_epoch: Epoch,
}

impl Member {
    pub(crate) fn listing(&self, epoch: Epoch) -> &Node {
        &self.listings[(epoch.0 - self.first_epoch.0) as usize]
    }

    /// Returns once it serves.
    pub(crate) fn start(&self) -> Process {
        let process = self.lan_host.run(&self.config);
        process.wait_for_log("serving epoch");
        eventually("the node to say that it serves", || self.status().serving);
        process
    }

    /// Asks without starting a process, which would disturb a measurement.
    pub(crate) fn status(&self) -> Status {
        let state_dir = self.config.with_file_name("state");
        wait_for("the node to answer", || control_socket::ask(&state_dir, &Common::Status).ok())
    }
}

pub(crate) struct Testbed {
    pub(crate) lan: Lan,
    pub(crate) members: Vec<Member>,
    pub(crate) stand_ins: Vec<StandIn>,
    pub(crate) parameters: Parameters,
    /// The epoch in which it was made.
    pub(crate) epoch: Epoch,
    _folder: TempDir,
}

impl Testbed {
    /// Makes the hosts and the files, and starts nothing. Check [`have_testbed`] first.
    pub(crate) fn new(options: TestbedOptions) -> Self {
        let folder = tempfile::Builder::new().prefix("loopmix-test-").tempdir_in(TMPFS).unwrap();
        let mut lan = Lan::new(options.family);
        let authority = Identity::generate(&mut SecureRng::new());
        let stand_in = |&layer| StandIn::new(lan.join(options.workers), Position(layer), PORT);
        let stand_ins: Vec<_> = options.stand_ins.iter().map(stand_in).collect();
        let first_epoch = options.parameters.epoch.epoch_at(SystemTime::now());
        let epochs = || first_epoch.through(first_epoch.plus(options.epochs - 1));

        let member = |&(layer, backend)| {
            let lan_host = lan.join(options.workers);
            let name = &lan_host.port;
            let address = SocketAddr::new(lan_host.ip, PORT);
            let config = folder.path().join(name).join("config.toml");
            fs::create_dir(folder.path().join(name)).unwrap();
            fs::write(&config, options.config(layer, backend, address, &authority)).unwrap();
            let loaded = NodeConfig::load(&config).unwrap();
            let listing = |epoch| {
                let (id, keys) = loaded.prepare_keys(epoch).unwrap();
                Node::new(name, id, Position(layer), address, keys)
            };
            let listings = epochs().map(listing).collect();
            Member { lan_host, config, address, listings, first_epoch }
        };
        let members: Vec<_> = options.nodes.iter().map(member).collect();

        for epoch in epochs() {
            let real = members.iter().map(|member| member.listing(epoch));
            let nodes = real.chain(stand_ins.iter().map(|s| &s.listing)).cloned().collect();
            let topology = Topology::new(epoch, options.parameters.clone(), nodes).unwrap();
            let path = folder.path().join(topology.id().file_name());
            fs::write(path, topology.sign(&authority)).unwrap();
        }
        let parameters = options.parameters;
        Self { lan, members, stand_ins, parameters, epoch: first_epoch, _folder: folder }
    }
}
