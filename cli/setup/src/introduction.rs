//! A member's public identity, and what others must be given in order to admit or trust it.

use std::path::Path;

use anyhow::Result;
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::disk::key_file;
use loopmix_client::ClientConfig;
use loopmix_protocol::{Node, NodeId};

use crate::draft::admission;
use crate::service;

/// How to introduce one member to its network.
#[derive(Debug)]
pub struct Introduction {
    /// Its role.
    pub role: Role,
    /// Its public identity, which for an authority is the key that members pin.
    pub identity: NodeId,
    /// What is to be passed on: an entry for a config, a flag or a command.
    pub entry: String,
}

impl Introduction {
    /// That of the member with this config. It need not be running.
    pub fn of(file: &ConfigFile) -> Result<Self> {
        let role = file.role()?;
        let identity = key_file::read_identity(&file.state_dir()?)?.id();
        let name = suggested_name(&file.resolve(""))?;
        let entry = match role {
            Role::Authority => format!("--authority-key {identity}\n"),
            Role::Client => {
                let key = ClientConfig::from_file(file)?.account_key()?;
                format!("loopmix user add --config PROVIDER_CONFIG {name} {key}\n")
            }
            Role::Mix => admission(&name, &identity, Some(1)),
            Role::Provider => admission(&name, &identity, None),
        };
        Ok(Self { role, identity, entry })
    }

    /// The entry, with what to do with it.
    pub fn next_step(&self) -> String {
        let instruction = match self.role {
            Role::Authority => "Pass this to `loopmix init` for every node and client",
            Role::Client => "Ask the provider's operator to register this client",
            Role::Mix | Role::Provider => {
                "Ask the authority's operator to add this to its config and reload it"
            }
        };
        format!("{instruction}:\n\n{}", self.entry)
    }
}

/// The name of the config's `folder`, or for the service that of the host.
fn suggested_name(folder: &Path) -> Result<String> {
    let host = nix::sys::utsname::uname()?;
    let is_service = folder == Path::new(service::FOLDER);
    let name = if is_service { Some(host.nodename()) } else { folder.file_name() };
    let name = name.and_then(|name| name.to_str()).filter(|name| Node::check_name(name).is_ok());
    Ok(name.unwrap_or("NAME").into())
}
