//! Configures, starts and restarts the router under test.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};
use std::{env, fs};

use anyhow::{Context, Result};
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_node::{Node, NodeConfig, Status};
use loopmix_os::sizing::filter;
use loopmix_protocol::link::Version;
use loopmix_protocol::{Epoch, EpochKeys, Identity, NodeId, Parameters, Topology};
use nix::sys::statvfs::statvfs;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::machine::memory_budget;
use crate::observer::{Observer, check_interrupt};
use crate::wait::wait_until;

/// A router that can be started again with the same keys and an empty filter. A real one never
/// does that; here it lets one supply of packets serve many trials.
pub(crate) trait RouterUnderTest: Send + Sync {
    fn restart(&mut self, trial: &Trial, observer: &dyn Observer) -> Result<()>;

    fn status(&self, observer: &dyn Observer) -> Result<Status>;
}

/// The router's identity, keys and address, which the packets are built for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) id: NodeId,
    pub(crate) keys: EpochKeys,
    pub(crate) epoch: Epoch,
    pub(crate) address: SocketAddr,
    #[serde(default = "Version::first")]
    pub(crate) link_version: Version,
}

/// The topology and the sizes that the router needs for one trial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Trial {
    pub(crate) parameters: Parameters,
    pub(crate) nodes: Vec<loopmix_protocol::Node>,
    /// The least number of tags that its replay filter must hold.
    pub(crate) tags: u64,
    /// How many it should hold, if the router's host has the memory.
    #[serde(default)]
    pub(crate) wanted_tags: u64,
    /// How many packets each worker must be able to hold.
    pub(crate) held_packets: usize,
}

/// The router's address and data-plane settings.
#[derive(Clone, Debug)]
pub(crate) struct RouterSettings {
    pub(crate) listen: SocketAddr,
    pub(crate) backend: String,
    pub(crate) interface: Option<String>,
    /// `None` gives the backend's own number of workers.
    pub(crate) cores: Option<Vec<usize>>,
    pub(crate) kernel: Kernel,
    pub(crate) busy_poll: bool,
}

/// A router in this process, started as `loopmix run` does it: from a config and a signed topology.
pub(crate) struct LocalRouter {
    // Fields drop in this order, and the router must stop before its files go.
    node: Option<Node>,
    pub(crate) target: Target,
    files: NodeFiles,
    /// The epoch's key file as it was before the first run, to restore at each restart.
    unused_key: Vec<u8>,
}

struct NodeFiles {
    router_settings: RouterSettings,
    authority: Identity,
    scratch: TempDir,
}

impl LocalRouter {
    /// Generates the router's keys, without starting it.
    pub(crate) fn new(router_settings: RouterSettings, parameters: &Parameters) -> Result<Self> {
        let authority = Identity::generate(&mut SecureRng::new());
        let files = NodeFiles { router_settings, authority, scratch: scratch_folder()? };
        let epoch = parameters.epoch.epoch_at(SystemTime::now());
        let (id, keys) = files.configure(parameters, 1, 64)?.prepare_keys(epoch)?;
        let unused_key = fs::read(files.key_path(epoch))?;
        Ok(Self {
            node: None,
            target: Target {
                id,
                keys,
                epoch,
                address: files.router_settings.listen,
                link_version: Version::LATEST,
            },
            files,
            unused_key,
        })
    }

    /// Stops the router, and writes its files for `trial`.
    pub(crate) fn prepare(&mut self, trial: &Trial) -> Result<(NodeConfig, Topology)> {
        self.node = None;
        let files = &self.files;
        let epoch = self.target.epoch;
        for used in ["runtime", "state/topology"] {
            let _ = fs::remove_dir_all(files.scratch.path().join(used));
        }
        // The stamp would show that the key is a copy.
        let _ = fs::remove_file(files.key_path(epoch).with_extension("stamp"));
        loopmix_base::disk::files::replace(&files.key_path(epoch), &self.unused_key)?;
        let topology = Topology::new(epoch, trial.parameters.clone(), trial.nodes.clone())?;
        files.write(&topology.id().file_name(), &topology.sign(&files.authority))?;
        let tags = trial.wanted_tags.min(files.most_tags()).max(trial.tags);
        Ok((files.configure(&trial.parameters, tags, trial.held_packets)?, topology))
    }
}

impl RouterUnderTest for LocalRouter {
    fn restart(&mut self, trial: &Trial, observer: &dyn Observer) -> Result<()> {
        let (config, _) = self.prepare(trial)?;
        let node = self.node.insert(Node::start(config).context("the router cannot start")?);
        let serves = || check_interrupt(observer).map(|()| node.status().serving);
        wait_until("the router to serve", Duration::from_secs(60), serves)
            .with_context(|| node.status().problem.unwrap_or_default())
    }

    fn status(&self, _: &dyn Observer) -> Result<Status> {
        Ok(self.node.as_ref().context("the router is not running")?.status())
    }
}

impl NodeFiles {
    fn key_path(&self, epoch: Epoch) -> PathBuf {
        self.scratch.path().join(format!("state/keys/{epoch}.key"))
    }

    /// The largest filter that leaves the benchmark its memory, and the scratch folder some room.
    fn most_tags(&self) -> u64 {
        let free = statvfs(self.scratch.path());
        let free = free.map_or(0, |disk| disk.blocks_available() * disk.fragment_size());
        filter::capacity_within((free / 2).min(memory_budget() as u64 / 2))
    }

    fn write(&self, name: &str, contents: &[u8]) -> Result<PathBuf> {
        let file = self.scratch.path().join(name);
        fs::write(&file, contents).with_context(|| format!("cannot write {}", file.display()))?;
        Ok(file)
    }

    fn configure(
        &self,
        parameters: &Parameters,
        tags: u64,
        held_packets: usize,
    ) -> Result<NodeConfig> {
        let RouterSettings { listen, backend, interface, cores, kernel, busy_poll } =
            &self.router_settings;
        let text = format!(
            r#"role = "mix"
listen = "{listen}"
runtime_dir = "runtime"

[network]
authority_key = "{authority}"
mirrors = ["."]
epoch = "{epoch}s"
payload_bytes = {payload_bytes}

[dataplane]
backend = {backend:?}
{interface}
{cores}
kernel = "{kernel}"
busy_poll = {busy_poll}
max_rate = {max_rate}
held_packets = {held_packets}
"#,
            authority = self.authority.id(),
            epoch = parameters.epoch.get().as_secs(),
            payload_bytes = parameters.geometry.payload_bytes(),
            interface =
                interface.as_ref().map(|name| format!("interface = {name:?}")).unwrap_or_default(),
            cores = cores.as_ref().map(|cores| format!("cores = {cores:?}")).unwrap_or_default(),
            // The filter holds `max_rate` tags for each second of a key's life.
            max_rate = tags.div_ceil(parameters.key_lifetime().as_secs()).max(1),
        );
        Ok(NodeConfig::load(self.write("config.toml", text.as_bytes())?)?)
    }
}

/// Makes a temporary folder. Unless `TMPDIR` is set it is in memory, like a real replay filter.
pub(crate) fn scratch_folder() -> Result<TempDir> {
    let make_in = |parent| tempfile::Builder::new().prefix("loopmix-bench-").tempdir_in(parent);
    let in_memory = env::var_os("TMPDIR").is_none().then(|| make_in("/dev/shm".into()));
    let made = in_memory.filter(Result::is_ok).unwrap_or_else(|| make_in(env::temp_dir()));
    made.context("cannot make a scratch folder; set TMPDIR to a writable folder")
}
