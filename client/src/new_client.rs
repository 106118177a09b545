//! Creates a new client's folder, with its identity and its config.

use std::path::Path;
use std::time::Duration;

use anyhow::anyhow;
use loopmix_base::config::{ConfigFile, Span};
use loopmix_base::disk::{files, key_file};
use loopmix_directory::AuthorityEntry;

use crate::config::ClientConfig;
use crate::error::{Error, system};

/// What a new client must know of its network. [`ClientConfig::create`] checks the values.
#[derive(Clone, Debug)]
pub struct NewClient {
    provider: String,
    /// Each one's URL and key.
    authorities: Vec<(String, String)>,
    epoch: Option<Duration>,
    geometry: Option<(u8, u16)>,
    mirrors: Vec<String>,
}

impl NewClient {
    /// `provider` and `authority_key` are public identities in hex, as `loopmix init` prints them.
    pub fn new(provider: &str, authority_url: &str, authority_key: &str) -> Self {
        Self {
            provider: provider.into(),
            authorities: vec![(authority_url.into(), authority_key.into())],
            epoch: None,
            geometry: None,
            mirrors: Vec::new(),
        }
    }

    /// Adds another of the network's authorities. A majority of them must then sign each document.
    #[must_use]
    pub fn authority(mut self, url: &str, key: &str) -> Self {
        self.authorities.push((url.into(), key.into()));
        self
    }

    /// Sets the network's epoch length, if that is not the default of 20 minutes.
    #[must_use]
    pub fn epoch(self, length: Duration) -> Self {
        Self { epoch: Some(length), ..self }
    }

    /// Sets the network's `header_hops` and `payload_bytes`, if they are not the defaults of 5 and 1,024.
    #[must_use]
    pub fn packet_size(self, header_hops: u8, payload_bytes: u16) -> Self {
        Self { geometry: Some((header_hops, payload_bytes)), ..self }
    }

    /// Adds a mirror of the topology documents: a URL or a folder. Mirrors are asked in order.
    #[must_use]
    pub fn mirror(mut self, place: &str) -> Self {
        self.mirrors.push(place.into());
        self
    }

    /// The text of its config.
    #[doc(hidden)]
    pub fn to_toml(&self) -> String {
        let line = |key: &str, value: toml::Value| format!("{key} = {value}\n");
        let mut text = line("role", "client".into());
        text += &line("provider", self.provider.as_str().into());
        text += "\n[network]\n";
        text += &AuthorityEntry::to_toml(&self.authorities);
        text.extend(self.epoch.map(|length| line("epoch", Span(length).to_string().into())));
        if let Some((header_hops, payload_bytes)) = self.geometry {
            text += &line("header_hops", header_hops.into());
            text += &line("payload_bytes", u32::from(payload_bytes).into());
        }
        if !self.mirrors.is_empty() {
            text += &line("mirrors", self.mirrors.clone().into());
        }
        text
    }
}

impl ClientConfig {
    /// Makes a client in `folder`: it writes `config.toml`, and an identity unless the folder has
    /// one. It never overwrites a config, and writes nothing if the settings are bad.
    ///
    /// The provider must register the client's [`account_key`](Self::account_key) before it can
    /// connect. Later runs [`load`](Self::load) the config.
    pub fn create(folder: impl AsRef<Path>, settings: &NewClient) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let path = folder.join(loopmix_base::config::FILE_NAME);
        let text = settings.to_toml();
        let config = Self::from_file(&ConfigFile::draft(&path, &text)).map_err(Error::Config)?;
        let write = || {
            if path.exists() {
                return Err(anyhow!("{} exists; load it, or remove it first", path.display()));
            }
            std::fs::create_dir_all(folder).map_err(files::explain("make the folder", folder))?;
            key_file::ensure_identity(&config.settings.state_dir)?;
            files::create(&path, text.as_bytes())
        };
        write().map_err(system)?;
        Ok(config)
    }
}
