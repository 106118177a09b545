//! The files of a network whose only real member is the provider under test.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loopmix_crypto::SecureRng;
use loopmix_node::NodeConfig;
use loopmix_protocol::{Epoch, EpochKeys, Identity, Node, NodeId, Position, Topology};
use loopmix_provider::store_benchmark::Cleanup;
use tempfile::TempDir;

use super::plan::RunPlan;
use crate::accounts::state_folder;
use crate::forward::router::scratch_folder;
use crate::load::MockNode;

/// Where the provider listens, and where its next layer does.
#[derive(Clone, Copy)]
pub(super) struct Addresses<'a> {
    pub(super) provider: SocketAddr,
    pub(super) mixes: SocketAddr,
    pub(super) interface: Option<&'a str>,
}

/// Fields drop in order, and the store is found through the folder.
pub(super) struct Network {
    pub(super) provider: NodeId,
    pub(super) address: SocketAddr,
    /// The provider's, in the order of the plan's epochs.
    pub(super) keys: Vec<(Epoch, EpochKeys)>,
    /// One for each layer.
    pub(super) mixes: [MockNode; 3],
    /// That of the first epoch.
    pub(super) topology: Topology,
    _cleanup: Cleanup,
    folder: TempDir,
    _runtime: TempDir,
}

impl Network {
    pub(super) fn write(plan: &RunPlan, addresses: Addresses) -> Result<Self> {
        let folder = state_folder()?;
        let runtime = scratch_folder()?;
        let write = |name: &str, contents: &[u8]| {
            let file = folder.path().join(name);
            fs::write(&file, contents)
                .with_context(|| format!("cannot write {}", file.display()))?;
            anyhow::Ok(file)
        };
        let mut rng = SecureRng::new();
        let authority = Identity::generate(&mut rng);
        let text = config_text(plan, addresses, authority.id(), &runtime.path().join("runtime"));
        let config = NodeConfig::load(write("config.toml", text.as_bytes())?)?;
        let mixes = [(); 3].map(|()| MockNode::generate(&mut rng));

        let mut keys = Vec::new();
        let mut topologies = Vec::new();
        for &epoch in &plan.epochs {
            let (id, epoch_keys) = config.prepare_keys(epoch)?;
            let provider =
                Node::new("provider", id, Position::PROVIDER, addresses.provider, epoch_keys);
            let mix = |(mix, layer): (&MockNode, u8)| {
                Node::new(
                    format!("mix-{layer}"),
                    mix.id,
                    Position(layer),
                    addresses.mixes,
                    mix.keys(),
                )
            };
            let mut nodes = Vec::from_iter(mixes.iter().zip(1..).map(mix).chain([provider]));
            nodes.iter_mut().for_each(|node| node.link_version = plan.options.link_version);
            let topology = Topology::new(epoch, plan.parameters.clone(), nodes)?;
            write(&topology.id().file_name(), &topology.sign(&authority))?;
            keys.push((epoch, epoch_keys));
            topologies.push(topology);
        }
        let topology = topologies.swap_remove(0);
        Ok(Self {
            provider: topology.layer(Position::PROVIDER)[0].id,
            address: addresses.provider,
            keys,
            mixes,
            topology,
            _cleanup: Cleanup::of(config.store()),
            folder,
            _runtime: runtime,
        })
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(super) fn config(&self) -> PathBuf {
        self.folder().join("config.toml")
    }
}

/// It has only keys that every release knows.
fn config_text(plan: &RunPlan, addresses: Addresses, authority: NodeId, runtime: &Path) -> String {
    format!(
        r#"role = "provider"
listen = "{listen}"
runtime_dir = {runtime:?}

[network]
authority_key = "{authority}"
mirrors = ["."]
epoch = "{epoch}s"
payload_bytes = {payload_bytes}

[dataplane]
backend = {backend:?}
{interface}
cores = {cores:?}
kernel = "{kernel}"
max_rate = {max_rate}
held_packets = {held_packets}

[users]
buffer = {buffer}
{store}
"#,
        listen = addresses.provider,
        epoch = plan.parameters.epoch.get().as_secs(),
        payload_bytes = plan.options.payload_bytes,
        backend = plan.options.backend,
        interface =
            addresses.interface.map(|name| format!("interface = {name:?}")).unwrap_or_default(),
        cores = plan.placement.workers.ids(),
        kernel = plan.options.kernel,
        max_rate = plan.max_rate(),
        held_packets = plan.held_packets(),
        buffer = plan.spool_slots(),
        store = plan.store.setting,
    )
}
