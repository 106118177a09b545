//! A running router with a generator and a sink attached. Dropping it removes every trace.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Epoch, Identity, NodeId, Topology};
use loopmix_router::{Node, NodeConfig};
use tempfile::TempDir;

use super::plan::Plan;
use super::wire::{Side, Wire};
use crate::load::{Generator, Path, Sink};

pub(super) struct Rig {
    // Fields drop in this order, and the router must stop before its files go.
    pub(super) router: Node,
    pub(super) generator: Generator,
    pub(super) sink: Sink,
    pub(super) path: Path,
    pub(super) epoch: Epoch,
    _wire: Wire,
    _scratch: TempDir,
}

impl Rig {
    /// Starts a router as `loopmix run` does, from a config file and a signed topology.
    pub(super) fn start(plan: &Plan, backend: &str, wire: Wire) -> Result<Self> {
        // Held until the router starts, so that no socket of ours takes the port.
        let free_port = wire.on(Side::Router, || {
            UdpSocket::bind((wire.address(Side::Router), 0)).context("cannot find a free UDP port")
        })?;
        let listen = free_port.local_addr()?;
        let (mut generator, sink) = wire.on(Side::Load, || {
            let here = wire.address(Side::Load);
            Ok((Generator::open(here, listen, plan.datagram_bytes())?, Sink::open(here)?))
        })?;
        if wire.merges_bursts(plan.datagram_bytes()) {
            generator.avoid_bursts();
        }

        let scratch = scratch_folder()?;
        let write = |name: &str, contents: &[u8]| {
            let file = scratch.path().join(name);
            fs::write(&file, contents)
                .with_context(|| format!("cannot write {}", file.display()))?;
            anyhow::Ok(file)
        };
        let authority = Identity::generate(&mut SecureRng::new());
        let text = config_text(plan, backend, wire.interface(), listen, authority.id());
        let config = NodeConfig::load(&write("config.toml", text.as_bytes())?)?;
        let epoch = plan.parameters.epoch.epoch_at(SystemTime::now());
        let (id, keys) = config.prepare_keys(epoch)?;
        let path = Path::generate(plan.parameters.geometry, id, keys);
        let nodes = path.nodes(listen, sink.address()?);
        let topology = Topology::new(epoch, plan.parameters.clone(), nodes)?;
        write(&Topology::file_name(epoch), &topology.sign(&authority))?;

        drop(free_port);
        let router = wire.on(Side::Router, || Node::start(config));
        let router = router.context("the router cannot start")?;
        wait_until("the router to serve", Duration::from_secs(60), || Ok(router.status().serving))?;
        Ok(Self { router, generator, sink, path, epoch, _wire: wire, _scratch: scratch })
    }

    /// Takes everything down, but for the keys that an audit needs.
    pub(super) fn stop(self) -> Path {
        self.path
    }
}

pub(super) fn wait_until(
    what: &str,
    patience: Duration,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < patience, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// In memory unless `TMPDIR` says otherwise, since that is where a real node has its replay filter.
fn scratch_folder() -> Result<TempDir> {
    let make_in = |parent| tempfile::Builder::new().prefix("loopmix-bench-").tempdir_in(parent);
    let in_memory = env::var_os("TMPDIR").is_none().then(|| make_in("/dev/shm".into()));
    let made = in_memory.filter(Result::is_ok).unwrap_or_else(|| make_in(env::temp_dir()));
    made.context("cannot make a scratch folder; set TMPDIR to a writable folder")
}

fn config_text(
    plan: &Plan,
    backend: &str,
    interface: Option<&str>,
    listen: SocketAddr,
    authority: NodeId,
) -> String {
    let Plan { options, parameters, held_packets, .. } = plan;
    // The filter holds `max_rate` tags for each second of a key's life; the run fills half at most.
    let max_rate = (2 * plan.packets as u64).div_ceil(parameters.key_lifetime().as_secs());
    let interface = interface.map(|name| format!("interface = \"{name}\"")).unwrap_or_default();
    format!(
        r#"role = "mix"
listen = "{listen}"
state_dir = "state"
runtime_dir = "runtime"

[network]
authority_key = "{authority}"
mirrors = ["."]
epoch = "{epoch}s"
payload_bytes = {payload_bytes}

[dataplane]
backend = "{backend}"
{interface}
workers = {workers}
cores = {cores:?}
kernel = "{kernel}"
busy_poll = {busy_poll}
max_rate = {max_rate}
held_packets = {held_packets}
"#,
        epoch = parameters.epoch.get().as_secs(),
        payload_bytes = options.payload_bytes,
        workers = options.workers,
        cores = plan.placement.workers.ids(),
        kernel = options.kernel,
        busy_poll = options.busy_poll,
    )
}
