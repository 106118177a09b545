//! Writes the config and identity of a new node, authority or client.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use loopmix_base::config::{ConfigFile, Role, Span, parse_address};
use loopmix_base::disk::key_file;
use loopmix_client::NewClient;
use loopmix_directory::AuthorityEntry;
use loopmix_os::privileges::UnixUser;
use loopmix_protocol::{NodeId, Traffic};

use crate::draft::{BadSetup, Draft, quoted};
use crate::{Introduction, service};

/// The settings of a new node, authority or client
#[derive(Debug, clap::Args)]
pub struct Init {
    /// The folder for config.toml and the state; an existing identity key is kept
    #[arg(value_name = "DIR", required_unless_present = "service")]
    folder: Option<PathBuf>,
    /// Instead of DIR, set up this host's systemd service in /etc/loopmix and /var/lib/loopmix
    #[arg(long, conflicts_with = "folder")]
    service: bool,
    /// What to create: mix, provider, authority or client
    #[arg(long, default_value = "mix")]
    role: Role,
    /// The address to listen on: UDP for a node, TCP for an authority
    #[arg(long, value_name = "IP:PORT", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// The address at which others reach this node, if not --listen (behind NAT, for example)
    #[arg(long, value_name = "IP:PORT", value_parser = parse_address)]
    address: Option<SocketAddr>,
    /// The URL of the authority, the server that lists the network's nodes; repeat it if there are several
    #[arg(long, value_name = "URL")]
    authority: Vec<String>,
    /// The authority's public key, as its own `loopmix init` printed it; one for each --authority
    #[arg(long, value_name = "HEX")]
    authority_key: Vec<NodeId>,
    /// The network's epoch length: how often its keys change [default: 20m]
    #[arg(long, value_name = "DURATION")]
    epoch: Option<Span>,
    /// Use the xdp backend on this network interface
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// For a client: its provider's identity (public key), as `loopmix identity` prints it there
    #[arg(long, value_name = "HEX")]
    provider: Option<NodeId>,
}

/// What [`Init::write`] created.
#[derive(Debug)]
pub struct Created {
    /// The config's path.
    pub config: PathBuf,
    /// The public identity.
    pub identity: NodeId,
    /// What the operator has to do next.
    pub next_step: String,
}

impl Init {
    /// Writes the config, and an identity unless the folder has one.
    pub fn write(&self) -> Result<Created> {
        let text = match self.role {
            Role::Authority => self.authority_config()?,
            Role::Mix | Role::Provider => self.node_config()?,
            Role::Client => self.client_config()?,
        };
        let folder = self.folder.as_deref().unwrap_or(service::FOLDER.as_ref());
        let mut draft = Draft::new(folder, text)?;
        let sizing = draft.fit_host(self.service)?;
        let config = draft.config_path();
        ensure!(!config.exists(), "{} exists; edit it, or remove it first", config.display());
        let unix_user = self.service.then(service::prepare).transpose()?;
        let state_dir = if self.service { service::STATE_DIR.into() } else { draft.state_dir() };
        draft.make_folder()?;
        let identity = UnixUser::borrow(unix_user, || key_file::ensure_identity(&state_dir))?.id();
        draft.write()?;
        if let Some(unix_user) = unix_user {
            service::share(&config, unix_user)?;
        }
        let next_step = Introduction::of(&ConfigFile::read(&config)?)?.next_step();
        Ok(Created { next_step: sizing.unwrap_or_default() + &next_step, config, identity })
    }

    fn authority_config(&self) -> Result<String, BadSetup> {
        let names_authority = !self.authority.is_empty() || !self.authority_key.is_empty();
        let for_nodes = self.interface.is_some() || self.address.is_some();
        if names_authority || for_nodes || self.provider.is_some() {
            return Err(BadSetup("an authority takes only --listen and --epoch".into()));
        }
        let listen = self.listen.unwrap_or(([0, 0, 0, 0], 7401).into());
        let service_lines = self.service_lines();
        let epoch = self.epoch.map_or("20m".into(), |epoch| epoch.to_string());
        let delay = Span(Traffic::advised_mean_delay(Traffic::default().packets_per_second()));
        Ok(format!(
            "role = \"authority\"\nlisten = \"{listen}\"\n{service_lines}\n\
             [parameters]\nepoch = \"{epoch}\"\nlayers = 3\n\
             # A shorter delay makes mail faster, and its sender easier to identify.\n\
             mean_delay = \"{delay}\"\nloop_rate = 10\n\n\
             # Add a [[node]] for each mix and provider; `loopmix init` prints it.\n"
        ))
    }

    fn node_config(&self) -> Result<String, BadSetup> {
        let (Some(listen), Some(network), None) =
            (self.listen, self.network_section()?, self.provider)
        else {
            return Err(
                self.needs("--listen, --authority and --authority-key, and takes no --provider")
            );
        };
        let mut text = format!("role = \"{}\"\nlisten = \"{listen}\"\n", self.role);
        text.extend(self.address.map(|address| format!("address = \"{address}\"\n")));
        text += &(self.service_lines() + &network);
        let interface = self.interface.as_deref().map(quoted);
        text.extend(interface.map(|name| format!("\n[dataplane]\ninterface = {name}\n")));
        Ok(text)
    }

    fn client_config(&self) -> Result<String, BadSetup> {
        let for_nodes =
            self.listen.or(self.address).is_some() || self.interface.is_some() || self.service;
        let authorities = self.authorities()?;
        let (Some(provider), [(url, key), others @ ..], false) =
            (self.provider, &authorities[..], for_nodes)
        else {
            return Err(self.needs(
                "--provider, --authority and --authority-key, and takes no --listen, \
                 --address, --interface or --service",
            ));
        };
        let mut client = NewClient::new(&provider.to_string(), url, key);
        for (url, key) in others {
            client = client.authority(url, key);
        }
        if let Some(epoch) = self.epoch {
            client = client.epoch(epoch.0);
        }
        Ok(client.to_toml())
    }

    fn service_lines(&self) -> String {
        if self.service { service::settings(self.role) } else { String::new() }
    }

    /// Each one's URL and key. It is empty if either flag is missing.
    fn authorities(&self) -> Result<Vec<(String, String)>, BadSetup> {
        let (urls, keys) = (self.authority.len(), self.authority_key.len());
        if urls != keys && urls.min(keys) > 0 {
            return Err(BadSetup(
                "give one --authority-key for each --authority, in the same order".into(),
            ));
        }
        Ok(self
            .authority
            .iter()
            .cloned()
            .zip(self.authority_key.iter().map(NodeId::to_string))
            .collect())
    }

    fn network_section(&self) -> Result<Option<String>, BadSetup> {
        let authorities = self.authorities()?;
        let mut text = format!("\n[network]\n{}", AuthorityEntry::to_toml(&authorities));
        text.extend(self.epoch.map(|epoch| format!("epoch = \"{epoch}\"\n")));
        Ok(Some(text).filter(|_| !authorities.is_empty()))
    }

    fn needs(&self, flags: &str) -> BadSetup {
        let role = self.role;
        BadSetup(format!(
            "a {role} needs {flags}; for a network on this machine alone, try `loopmix net init`"
        ))
    }
}
