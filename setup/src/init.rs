//! A new node, authority or client.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use loopmix_client::{ClientConfig, NewClient};
use loopmix_config::{Role, Span};
use loopmix_disk::key_file;
use loopmix_privileges::UnixUser;
use loopmix_protocol::{Node, NodeId};

use crate::draft::{BadSetup, Draft, admission, quoted};
use crate::service;

/// What to make
#[derive(Debug, clap::Args)]
pub struct Init {
    /// The folder for config.toml and the state; an identity that is there is kept
    #[arg(value_name = "DIR", required_unless_present = "service")]
    folder: Option<PathBuf>,
    /// In place of DIR: set up this host's systemd service, in /etc/loopmix and /var/lib/loopmix
    #[arg(long, conflicts_with = "folder")]
    service: bool,
    /// mix, provider, authority or client
    #[arg(long, default_value = "mix")]
    role: Role,
    /// The address to listen on: UDP for a node, TCP for an authority
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Where other nodes reach this one, if not at --listen
    #[arg(long, value_name = "IP:PORT")]
    address: Option<SocketAddr>,
    /// The authority's URL
    #[arg(long, value_name = "URL")]
    authority: Option<String>,
    /// The authority's public key
    #[arg(long, value_name = "HEX")]
    authority_key: Option<NodeId>,
    /// The network's epoch length [default: 20m]
    #[arg(long, value_name = "DURATION")]
    epoch: Option<Span>,
    /// Use the xdp backend on this network interface
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The identity of a client's provider
    #[arg(long, value_name = "HEX")]
    provider: Option<NodeId>,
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
        let draft = Draft::new(self.folder.as_deref().unwrap_or(service::FOLDER.as_ref()), text)?;
        let config = draft.config_path();
        ensure!(!config.exists(), "{} exists; edit it, or remove it first", config.display());
        let unix_user = self.service.then(service::prepare).transpose()?;
        let state_dir = if self.service { service::STATE_DIR.into() } else { draft.state_dir() };
        draft.make_folder()?;
        let identity = UnixUser::borrow(unix_user, || key_file::ensure_identity(&state_dir))?.id();
        draft.write()?;
        unix_user.map(|unix_user| service::share(&config, unix_user)).transpose()?;
        Ok(Made { next_step: self.next_step(&config, &identity)?, config, identity })
    }

    fn authority_config(&self) -> Result<String, BadSetup> {
        let for_nodes = [&self.authority, &self.interface].into_iter().any(Option::is_some);
        if for_nodes || self.address.is_some() || self.authority_key.or(self.provider).is_some() {
            return Err(BadSetup("an authority takes only --listen and --epoch".into()));
        }
        let listen = self.listen.unwrap_or(([0, 0, 0, 0], 7401).into());
        let places = self.places();
        let epoch = self.epoch.map_or("20m".into(), |epoch| epoch.to_string());
        Ok(format!(
            "role = \"authority\"\nlisten = \"{listen}\"\n{places}\n\
             [parameters]\nepoch = \"{epoch}\"\nlayers = 3\nmean_delay = \"50ms\"\nloop_rate = 10\n\n\
             # Add a [[node]] for each mix and provider; `loopmix init` prints it.\n"
        ))
    }

    fn node_config(&self) -> Result<String, BadSetup> {
        let (Some(listen), Some(network), None) =
            (self.listen, self.network_section(), self.provider)
        else {
            return Err(
                self.needs("--listen, --authority and --authority-key, and takes no --provider")
            );
        };
        let mut text = format!("role = \"{}\"\nlisten = \"{listen}\"\n", self.role);
        text.extend(self.address.map(|address| format!("address = \"{address}\"\n")));
        text += &(self.places() + &network);
        let interface = self.interface.as_deref().map(quoted);
        text.extend(interface.map(|name| format!("\n[dataplane]\ninterface = {name}\n")));
        Ok(text)
    }

    fn client_config(&self) -> Result<String, BadSetup> {
        let for_nodes =
            self.listen.or(self.address).is_some() || self.interface.is_some() || self.service;
        let (Some(provider), Some(url), Some(key), false) =
            (self.provider, &self.authority, self.authority_key, for_nodes)
        else {
            return Err(self.needs(
                "--provider, --authority and --authority-key, and takes no addresses nor --service",
            ));
        };
        let client = NewClient::new(&provider.to_string(), url, &key.to_string());
        Ok(self.epoch.into_iter().fold(client, |client, epoch| client.epoch(epoch.0)).to_toml())
    }

    fn places(&self) -> String {
        if self.service { service::settings(self.role) } else { String::new() }
    }

    fn network_section(&self) -> Option<String> {
        let url = quoted(self.authority.as_ref()?);
        let key = self.authority_key?;
        let mut text = format!("\n[network]\nauthority = {url}\nauthority_key = \"{key}\"\n");
        text.extend(self.epoch.map(|epoch| format!("epoch = \"{epoch}\"\n")));
        Some(text)
    }

    fn needs(&self, flags: &str) -> BadSetup {
        let role = self.role;
        BadSetup(format!(
            "a {role} needs {flags}; for a network on this machine alone, try `loopmix net init`"
        ))
    }

    fn next_step(&self, config: &Path, identity: &NodeId) -> Result<String> {
        let host = nix::sys::utsname::uname()?;
        let name = match &self.folder {
            Some(folder) => folder.file_name().and_then(|name| name.to_str()),
            None => host.nodename().to_str(),
        };
        let name = name.filter(|name| Node::check_name(name).is_ok()).unwrap_or("NAME");
        Ok(match self.role {
            Role::Authority => {
                format!("Give every node and client this flag:\n\n--authority-key {identity}\n")
            }
            Role::Client => format!(
                "Have the provider run:\n\nloopmix user add --config PROVIDER_CONFIG {name} {}\n",
                ClientConfig::load(config)?.account_key()?
            ),
            Role::Mix | Role::Provider => format!(
                "Have this added to the authority's config, and the authority reloaded:\n\n{}",
                admission(name, identity, (self.role == Role::Mix).then_some(1))
            ),
        })
    }
}
