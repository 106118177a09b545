//! A provider's store and accounts, for the benchmarks that need them.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loopmix_base::config::ConfigFile;
use loopmix_protocol::NodeId;
use loopmix_protocol::user::AccountKey;
use loopmix_provider::store::StoreUrl;
use tempfile::TempDir;

use crate::BadOption;

/// The store that `--store` names.
pub(crate) struct StoreChoice {
    /// `embedded` or `postgres`.
    pub(crate) name: &'static str,
    /// What the `[users]` section needs for it.
    pub(crate) setting: String,
    /// It is out of reach from a network namespace.
    pub(crate) needs_host_network: bool,
}

impl StoreChoice {
    pub(crate) fn parse(flag: &str) -> Result<Self, BadOption> {
        if matches!(flag, "embedded" | "sqlite") {
            return Ok(Self {
                name: "embedded",
                setting: String::new(),
                needs_host_network: false,
            });
        }
        let refusal =
            |cause| BadOption::new("store", format!("must be `embedded` or a URL: {cause}"));
        let url: StoreUrl = flag.parse().map_err(refusal)?;
        Ok(Self {
            name: "postgres",
            setting: format!("store = {flag:?}"),
            needs_host_network: !url.is_unix_socket(),
        })
    }

    /// The least config of a provider in `folder` that has this store.
    pub(crate) fn config(&self, folder: &Path, authority: NodeId) -> ConfigFile {
        let text = format!(
            "role = 'provider'\nlisten = '127.0.0.1:9'\n\
             [network]\nauthority_key = '{authority}'\nmirrors = ['.']\n\
             [users]\n{}",
            self.setting
        );
        ConfigFile::draft(&folder.join("config.toml"), &text)
    }
}

/// A temporary folder on disk, as a provider's state is.
pub(crate) fn state_folder() -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("loopmix-bench-").tempdir();
    folder.context("cannot make a scratch folder; set TMPDIR")
}

/// Writes a file for `user import` in `folder`, and returns its path.
pub(crate) fn write_csv(keys: impl Iterator<Item = AccountKey>, folder: &Path) -> Result<PathBuf> {
    let path = folder.join("users.csv");
    let mut csv = BufWriter::new(File::create(&path)?);
    writeln!(csv, "name,key")?;
    for (number, key) in keys.enumerate() {
        writeln!(csv, "user{number}@example.org,{key}")?;
    }
    csv.flush()?;
    Ok(path)
}
