//! The config of a mix or provider.

mod dataplane;
mod fit;
mod host_requirements;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_base::config::{ConfigError, ConfigFile, Role};
use loopmix_base::disk::key_file;
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::{Network, NetworkSection};
use loopmix_os::sizing::{frames, spool};
use loopmix_protocol::{Echo, Epoch, EpochKeys, Node, NodeId, link};
use loopmix_provider::UsersSection;
use loopmix_provider::store::{Location, Users};
use loopmix_router::{BackendConfig, BootId, ControlConfig, KeyStore, LoopsSection};
use serde::{Deserialize, Serialize};

use self::dataplane::DataplaneSection;
pub use self::fit::Room;
pub use self::host_requirements::HostRequirements;

const SHARED_MEMORY: &str = "/dev/shm";

/// The file as it is written.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) role: Role,
    pub(crate) listen: SocketAddr,
    address: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) state_dir: PathBuf,
    runtime_dir: Option<PathBuf>,
    pub(crate) user: Option<String>,
    pub(crate) metrics: Option<SocketAddr>,
    network: NetworkSection,
    #[serde(default)]
    pub(crate) dataplane: DataplaneSection,
    #[serde(default)]
    pub(crate) loops: LoopsSection,
    users: Option<UsersSection>,
}

impl Settings {
    /// Whether the node is a provider, and with which settings. Nothing else decides that: the
    /// spool, the store and the last hop exist because this does.
    pub(crate) fn provider(&self) -> Option<&UsersSection> {
        self.users.as_ref()
    }
}

/// A checked config of a mix or provider.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    pub(crate) settings: Settings,
    pub(crate) network: Network,
    pub(crate) kernel: Kernel,
    pub(crate) backend_config: BackendConfig,
    /// Where other nodes reach this one.
    pub(crate) address: SocketAddr,
}

impl NodeConfig {
    /// Reads and checks the config at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_file(&ConfigFile::read(path.as_ref())?)
    }

    /// Checks a config that has been read.
    pub fn from_file(file: &ConfigFile) -> Result<Self, ConfigError> {
        if !matches!(file.role()?, Role::Mix | Role::Provider) {
            return Err(file.invalid("role", "must be \"mix\" or \"provider\" here"));
        }
        let mut settings: Settings = file.parse()?;
        settings.state_dir = file.state_dir()?;
        settings.runtime_dir = settings.runtime_dir.map(|dir| file.resolve(dir));
        if settings.runtime_dir.as_ref() == Some(&settings.state_dir) {
            return Err(file.invalid("runtime_dir", "must differ from `state_dir`"));
        }
        if settings.listen.port() == 0 {
            return Err(file.invalid("listen", "needs a port other than 0"));
        }
        let network = settings.network.check(file)?;
        let address = settings.address.unwrap_or(settings.listen);
        if let Err(problem) = Node::check_address(address)
            && network.has_authority_url()
        {
            let key = if settings.address.is_some() { "address" } else { "listen" };
            return Err(file.invalid(key, format!("{problem}; give that as `address`")));
        }
        settings.loops.check(file)?;
        match (settings.role, &mut settings.users) {
            (Role::Provider, users) => users.get_or_insert_default().check(file)?,
            (_, Some(_)) => return Err(file.invalid("users", "only a provider has users")),
            (_, None) => {}
        }
        let dataplane = &settings.dataplane;
        dataplane.check(file)?;
        let kernel = dataplane.kernel.parse().map_err(|e| file.invalid("dataplane.kernel", e))?;
        let datagram = link::datagram_bytes(network.geometry);
        let frame_size = frames::least_size(datagram)
            .map_err(|problem| file.invalid("network.payload_bytes", problem))?;
        let serves_users = settings.provider().is_some();
        let shortest = if serves_users { Echo::SMALL_BYTES } else { datagram };
        let backend_config = BackendConfig {
            listen: settings.listen,
            workers: dataplane.workers.or(dataplane.cores.as_ref().map(Vec::len)),
            datagram_bytes: shortest..=datagram,
            serves_users,
            frame_size,
            held_frames: dataplane.held_packets + frames::WAITING + frames::HANDED_OVER,
            busy_poll: dataplane.busy_poll,
            xdp_mode: dataplane.xdp_mode,
        };
        Ok(Self { settings, network, kernel, backend_config, address })
    }

    /// The settings in effect, as TOML, followed by comments on what they imply.
    pub fn describe(&self) -> Result<String> {
        let host_requirements = self.host_requirements();
        let HostRequirements { kernel, datagram_bytes, filter_bytes, filters, .. } =
            host_requirements;
        let device = host_requirements.find_device();
        let frame_bytes = host_requirements.frame_size(device.as_ref()).bytes();
        let frames = host_requirements.frame_bytes(device.as_ref()).div_ceil(1 << 20);
        let filter = filter_bytes.div_ceil(1 << 20);
        let workers = host_requirements.worker_count(device.as_ref());
        let other = host_requirements.other_bytes(workers as u64).div_ceil(1 << 20);
        let mut settings = self.settings.clone();
        settings.users.iter_mut().for_each(|users| users.buffer = self.spool_slots());
        Ok(format!(
            "{}\n# crypto kernel: {kernel}\n# datagram: {datagram_bytes} bytes\n\
             # frames: {frames} MiB a worker, at {frame_bytes} bytes each\n\
             # replay filter: about {filter} MiB an epoch, {filters} at an epoch's edge\n\
             # other tables: {other} MiB with {workers} worker(s)\n",
            toml::to_string(&settings)?,
        ))
    }

    /// Makes the identity and the keys of `epoch` unless they exist, and returns the public halves.
    /// This is for networks whose documents are signed without an authority server.
    pub fn prepare_keys(&self, epoch: Epoch) -> Result<(NodeId, EpochKeys)> {
        let id = key_file::ensure_identity(&self.settings.state_dir)?.id();
        Ok((id, self.open_key_store(&id, BootId::read()?)?.prepare(epoch, &mut SecureRng::new())?))
    }

    /// Makes and locks the node's folders.
    pub fn open_key_store(&self, id: &NodeId, boot: BootId) -> Result<KeyStore> {
        KeyStore::open(&self.settings.state_dir, &self.runtime_dir(id), boot)
    }

    pub(crate) fn runtime_dir(&self, id: &NodeId) -> PathBuf {
        let shared_memory = || format!("{SHARED_MEMORY}/loopmix-{id:.16}").into();
        self.settings.runtime_dir.clone().unwrap_or_else(shared_memory)
    }

    /// The slots of a provider's spool.
    pub(crate) fn spool_slots(&self) -> Option<u64> {
        let default = || spool::default_slots(self.settings.dataplane.max_rate);
        Some(self.settings.provider()?.buffer.unwrap_or_else(default))
    }

    /// The accounts of the provider that `file` describes.
    pub fn users_of(file: &ConfigFile) -> Result<Users, ConfigError> {
        if file.role()? != Role::Provider {
            return Err(file.invalid("role", "only a provider has users"));
        }
        Ok(Users::new(Self::from_file(file)?.store(), file.user()?))
    }

    /// Where a provider has its accounts and mail.
    pub fn store(&self) -> Location {
        let UsersSection { store: url, store_ca_file: ca_file, store_timeout, .. } =
            self.settings.provider().cloned().unwrap_or_default();
        Location {
            state_dir: self.settings.state_dir.clone(),
            url,
            ca_file,
            timeout: store_timeout.0,
        }
    }

    /// The packets that each worker can hold for their delays.
    pub(crate) fn pool_capacity(&self) -> usize {
        self.settings.dataplane.held_packets as usize
    }

    /// The same with another crypto kernel.
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// The UDP address that the node listens on.
    pub fn listen(&self) -> SocketAddr {
        self.settings.listen
    }

    /// What a backend is built from.
    pub fn backend_config(&self) -> &BackendConfig {
        &self.backend_config
    }

    /// What the control plane is built from.
    pub fn control_config(&self) -> ControlConfig {
        ControlConfig {
            network: self.network.clone(),
            role: self.settings.role,
            address: self.address,
            kernel: self.kernel,
            max_rate: self.settings.dataplane.max_rate,
            loops: self.settings.loops.clone(),
        }
    }
}
