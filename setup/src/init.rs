//! A new node, authority or client.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use loopmix_client::ClientConfig;
use loopmix_daemon::{Role, Span, key_file};
use loopmix_protocol::{Node, NodeId};

use crate::draft::{BadPlan, Draft, admission, quoted};

/// What to make.
#[derive(Debug)]
pub struct Init {
    /// The folder for the config and the state.
    pub folder: PathBuf,
    /// What it is to be.
    pub role: Role,
    /// Where it listens.
    pub listen: Option<SocketAddr>,
    /// Where others reach a node, if not there.
    pub address: Option<SocketAddr>,
    /// The authority's URL.
    pub authority: Option<String>,
    /// The authority's public key.
    pub authority_key: Option<NodeId>,
    /// The network's epoch length, if not the default.
    pub epoch: Option<Span>,
    /// The interface for the xdp backend.
    pub interface: Option<String>,
    /// A client's provider.
    pub provider: Option<NodeId>,
}

/// What was made.
#[derive(Debug)]
pub struct Made {
    /// The config's path.
    pub config: PathBuf,
    /// The public identity.
    pub identity: NodeId,
    /// What the operator has to do next.
    pub next_step: String,
}

impl Init {
    /// Writes the config, and an identity unless the folder has one.
    pub fn write(&self) -> Result<Made> {
        let text = match self.role {
            Role::Authority => self.authority_config()?,
            Role::Mix | Role::Provider => self.node_config()?,
            Role::Client => self.client_config()?,
        };
        let draft = Draft::new(&self.folder, text)?;
        let config = draft.config_path();
        ensure!(!config.exists(), "{} exists; edit it, or remove it first", config.display());
        draft.make_folder()?;
        let identity = key_file::ensure_identity(&draft.state_dir())?.id();
        draft.write()?;
        Ok(Made { next_step: self.next_step(&config, &identity)?, config, identity })
    }

    fn authority_config(&self) -> Result<String, BadPlan> {
        let for_nodes = [&self.authority, &self.interface].into_iter().any(Option::is_some);
        if for_nodes || self.address.is_some() || self.authority_key.or(self.provider).is_some() {
            return Err(BadPlan("an authority takes only --listen and --epoch".into()));
        }
        let listen = self.listen.unwrap_or(([0, 0, 0, 0], 7401).into());
        let epoch = self.epoch.map_or("20m".into(), |epoch| epoch.to_string());
        Ok(format!(
            "role = \"authority\"\nlisten = \"{listen}\"\n\n\
             [parameters]\nepoch = \"{epoch}\"\nlayers = 3\nmean_delay = \"50ms\"\nloop_rate = 10\n\n\
             # Add a [[node]] for each mix and provider; `loopmix init` prints it.\n"
        ))
    }

    fn node_config(&self) -> Result<String, BadPlan> {
        let (Some(listen), Some(network), None) =
            (self.listen, self.network_section(), self.provider)
        else {
            return Err(
                self.needs("--listen, --authority and --authority-key, and takes no --provider")
            );
        };
        let mut text = format!("role = \"{}\"\nlisten = \"{listen}\"\n", self.role);
        text.extend(self.address.map(|address| format!("address = \"{address}\"\n")));
        text += &network;
        let interface = self.interface.as_deref().map(quoted);
        text.extend(interface.map(|name| format!("\n[dataplane]\ninterface = {name}\n")));
        Ok(text)
    }

    fn client_config(&self) -> Result<String, BadPlan> {
        let for_nodes = self.listen.or(self.address).is_some() || self.interface.is_some();
        let (Some(provider), Some(network), false) =
            (self.provider, self.network_section(), for_nodes)
        else {
            return Err(
                self.needs("--provider, --authority and --authority-key, and takes no addresses")
            );
        };
        Ok(format!("role = \"client\"\nprovider = \"{provider}\"\n{network}"))
    }

    fn network_section(&self) -> Option<String> {
        let (url, key) = (quoted(self.authority.as_ref()?), self.authority_key?);
        let mut text = format!("\n[network]\nauthority = {url}\nauthority_key = \"{key}\"\n");
        text.extend(self.epoch.map(|epoch| format!("epoch = \"{epoch}\"\n")));
        Some(text)
    }

    fn needs(&self, flags: &str) -> BadPlan {
        let role = self.role;
        BadPlan(format!(
            "a {role} needs {flags}; for a network on this machine alone, try `loopmix net init`"
        ))
    }

    fn next_step(&self, config: &Path, identity: &NodeId) -> Result<String> {
        let folder = self.folder.file_name().and_then(|name| name.to_str());
        let name = folder.filter(|name| Node::check_name(name).is_ok()).unwrap_or("NAME");
        Ok(match self.role {
            Role::Authority => {
                format!("Give every node and client this flag:\n\n--authority-key {identity}\n")
            }
            Role::Client => format!(
                "Have the provider run:\n\nloopmix user add --config PROVIDER_CONFIG {name} {}\n",
                ClientConfig::load(config)?.account_key()?
            ),
            Role::Mix | Role::Provider => format!(
                "Have this added to the authority's config, and the authority sent SIGHUP:\n\n{}",
                admission(name, identity, (self.role == Role::Mix).then_some(1))
            ),
        })
    }
}
