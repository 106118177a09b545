//! Validates a new config in memory, so that nothing is written for one that cannot work.

use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_authority::AuthorityConfig;
use loopmix_base::config::{ConfigFile, FILE_NAME, Role};
use loopmix_base::disk::files;
use loopmix_client::ClientConfig;
use loopmix_node::{NodeConfig, Room};
use loopmix_protocol::NodeId;

/// The requested settings cannot work. Nothing has been written.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadSetup(pub(crate) String);

pub(crate) struct Draft {
    folder: PathBuf,
    text: String,
}

impl Draft {
    /// Checks `text` just as `loopmix run` will.
    pub(crate) fn new(folder: &Path, text: String) -> Result<Self, BadSetup> {
        let file = ConfigFile::draft(Path::new(""), &text);
        let checked = file.role().and_then(|role| match role {
            Role::Mix | Role::Provider => NodeConfig::from_file(&file).map(drop),
            Role::Authority => AuthorityConfig::from_file(&file).map(drop),
            Role::Client => ClientConfig::from_file(&file).map(drop),
        });
        checked.map_err(|error| BadSetup(error.problem().into()))?;
        Ok(Self { folder: folder.into(), text })
    }

    /// Lowers a node's sizes if this host is too small for the defaults, and then says so. The
    /// service has a runtime folder that grows with the memory.
    pub(crate) fn fit_host(&mut self, is_service: bool) -> Result<Option<String>> {
        let Ok(config) = NodeConfig::from_file(&ConfigFile::draft(Path::new(""), &self.text))
        else {
            return Ok(None);
        };
        let room = if is_service { Room::in_memory() } else { Room::free_for(&config) };
        let Some(sizes) = config.sizes_for(room)? else { return Ok(None) };
        // That section is the last, if it is there.
        if !self.text.contains("[dataplane]") {
            self.text += "\n[dataplane]\n";
        }
        self.text += &format!(
            "# Lower than the defaults, to fit this host.\nmax_rate = {}\nheld_packets = {}\n",
            sizes.max_rate, sizes.held_packets
        );
        Ok(Some(format!("To fit this host's memory, it has {sizes}.\n")))
    }

    pub(crate) fn config_path(&self) -> PathBuf {
        self.folder.join(FILE_NAME)
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.folder.join("state")
    }

    pub(crate) fn make_folder(&self) -> Result<()> {
        std::fs::create_dir_all(&self.folder)
            .map_err(files::explain("make the folder", &self.folder))
    }

    pub(crate) fn write(&self) -> Result<()> {
        files::create(&self.config_path(), self.text.as_bytes())
    }
}

/// Quotes `text` as a TOML string.
pub(crate) fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// The `[[node]]` entry for the authority's config. A provider has no `layer`.
pub(crate) fn admission(name: &str, id: &NodeId, layer: Option<u8>) -> String {
    let role = layer.map_or("\"provider\"".into(), |layer| format!("\"mix\"\nlayer = {layer}"));
    format!("[[node]]\nname = {}\nidentity = \"{id}\"\nrole = {role}\n", quoted(name))
}
