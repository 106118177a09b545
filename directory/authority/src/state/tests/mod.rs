//! Whole authorities on a virtual clock, with nodes that the tests play.

mod listing;
mod lone_core;
mod voting;

use std::path::Path;

use loopmix_base::clock::Now;
use loopmix_base::config::ConfigFile;
use loopmix_base::disk::key_file;
use loopmix_crypto::{Geometry, SecretKey};
use loopmix_directory::{Request, Response};
use loopmix_protocol::{
    Descriptor, DocumentId, EpochKeys, EpochLength, Health, Identity, Revision, SelfTest, Topology,
};
use tempfile::TempDir;

use super::*;
use crate::{AuthorityAction, AuthorityCore, StateFolder};

const FIRST: Epoch = Epoch(1_500_000);

fn identity(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

fn early(ahead: u32) -> DocumentId {
    Revision::Early.of(FIRST.plus(ahead))
}

fn revised(ahead: u32) -> DocumentId {
    Revision::Revised.of(FIRST.plus(ahead))
}

/// The time `seconds` after the start of the first epoch, for an authority that started at `started`.
fn time(seconds: u64, started: u64) -> Time {
    Time {
        wall: EpochLength::DEFAULT.start_of(FIRST) + Duration::from_secs(seconds),
        now: Moment::default().plus(Duration::from_secs(seconds - started)),
    }
}

/// The same for a core, which counts its own uptime.
fn now(seconds: u64) -> Now {
    let Time { wall, now } = time(seconds, 0);
    Now { moment: now, wall }
}

fn rng() -> SecureRng {
    SecureRng::from_seed([1; 32])
}

fn new_core(config: &AuthorityConfig, now: Now) -> AuthorityCore {
    let (folder, stored) = StateFolder::open(config.state_dir()).unwrap();
    AuthorityCore::new(config.clone(), stored, folder, &mut rng(), now).unwrap()
}

/// A core that has no mirrors, and so listens at once.
fn started_core(config: &AuthorityConfig, now: Now) -> AuthorityCore {
    let mut core = new_core(config, now);
    assert!(matches!(core.poll_action(now), Some(AuthorityAction::Started(Ok(())))));
    core
}

fn get(core: &mut AuthorityCore, path: &str, now: Now) -> Response {
    let url = format!("http://192.0.2.1{path}").parse().unwrap();
    core.handle_request(&Request::get(url, usize::MAX), now)
}

fn post(core: &mut AuthorityCore, node: u8, descriptor: &Descriptor, now: Now) {
    let url = "http://192.0.2.1/descriptors".parse().unwrap();
    core.handle_request(&Request::post(url, descriptor.sign(&identity(node))), now);
}

/// A config that admits `nodes`, each named by its number. The tens give its layer.
fn config(dir: &Path, lines: &str, nodes: &[u8]) -> AuthorityConfig {
    let layers = nodes.iter().map(|node| node / 10).max().unwrap();
    let mut text = format!(
        "role = 'authority'\nlisten = '127.0.0.1:1'\nparameters.layers = {layers}\n{lines}\n"
    );
    for &node in nodes {
        let role = match node / 10 {
            0 => "'provider'".into(),
            layer => format!("'mix'\nlayer = {layer}"),
        };
        text += &format!(
            "[[node]]\nname = '{node}'\nidentity = '{}'\nrole = {role}\n",
            identity(node).id()
        );
    }
    AuthorityConfig::from_file(&ConfigFile::draft(&dir.join("config.toml"), &text)).unwrap()
}

/// A folder with the identity of this `seed`. It is in memory if possible, to spare the syncs.
fn folder(seed: u8) -> TempDir {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    key_file::create_identity(&dir.path().join("state"), &identity(seed)).unwrap();
    dir
}

fn keys(seed: u8) -> EpochKeys {
    let key = SecretKey::from_bytes([seed; 32]).public();
    EpochKeys::new(key, key)
}

/// What a healthy `node` posts to `authority`.
fn descriptor(node: u8, authority: NodeId, time: Time) -> Descriptor {
    static KEYS: std::sync::LazyLock<EpochKeys> = std::sync::LazyLock::new(|| keys(1));
    let length = EpochLength::DEFAULT;
    let current = length.epoch_at(time.wall);
    let keys = current.through(current.plus(Descriptor::EPOCHS_AHEAD)).map(|epoch| (epoch, *KEYS));
    let address = ([192, 0, 2, node + 1], 7400).into();
    let mut descriptor = Descriptor::new(authority, time.wall, length, address, keys.collect());
    descriptor.health = Some(Health {
        is_provider: node < 10,
        geometry: Geometry::DEFAULT,
        fault: None,
        self_test: SelfTest::Passed,
        failing: [].into(),
    });
    descriptor
}

/// The numbers of the listed nodes, in order.
fn numbers(topology: &Topology) -> Vec<u8> {
    let mut numbers =
        Vec::from_iter(topology.nodes().iter().map(|node| node.name.parse().unwrap()));
    numbers.sort();
    numbers
}
