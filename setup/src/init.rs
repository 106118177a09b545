//! A new node or authority.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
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
        };
        let draft = Draft::new(&self.folder, text)?;
        let config = draft.config_path();
        ensure!(!config.exists(), "{} exists; edit it, or remove it first", config.display());
        draft.make_folder()?;
        let identity = key_file::ensure_identity(&draft.state_dir())?.id();
        draft.write()?;
        Ok(Made { next_step: self.next_step(&identity), config, identity })
    }

    fn authority_config(&self) -> Result<String, BadPlan> {
        let for_nodes = [&self.authority, &self.interface].into_iter().any(Option::is_some);
        if for_nodes || self.address.is_some() || self.authority_key.is_some() {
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
        let (Some(listen), Some(authority), Some(key)) =
            (self.listen, &self.authority, self.authority_key)
        else {
            return Err(BadPlan(format!(
                "a {} needs --listen, --authority and --authority-key; for a network on this \
                 machine alone, try `loopmix net init`",
                self.role
            )));
        };
        let mut text = format!("role = \"{}\"\nlisten = \"{listen}\"\n", self.role);
        text.extend(self.address.map(|address| format!("address = \"{address}\"\n")));
        text += &format!("\n[network]\nauthority = {}\n", quoted(authority));
        text += &format!("authority_key = \"{key}\"\n");
        text.extend(self.epoch.map(|epoch| format!("epoch = \"{epoch}\"\n")));
        let interface = self.interface.as_deref().map(quoted);
        text.extend(interface.map(|name| format!("\n[dataplane]\ninterface = {name}\n")));
        Ok(text)
    }

    fn next_step(&self, identity: &NodeId) -> String {
        if self.role == Role::Authority {
            return format!("Give every node this flag:\n\n--authority-key {identity}\n");
        }
        let folder = self.folder.file_name().and_then(|name| name.to_str());
        let name = folder.filter(|name| Node::check_name(name).is_ok()).unwrap_or("my-node");
        let entry = admission(name, identity, (self.role == Role::Mix).then_some(1));
        format!(
            "Have this added to the authority's config, and the authority sent SIGHUP:\n\n{entry}"
        )
    }
}
