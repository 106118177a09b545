//! Which store a provider has, and moving from one to the other.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::disk::DirLock;

use super::postgres::Postgres;
use super::sqlite::{FILE, Sqlite};
use super::{Store, StoreUrl};

/// Where one provider's accounts and mail are.
#[derive(Clone, Debug)]
pub struct Location {
    /// The provider's state directory.
    pub state_dir: PathBuf,
    /// Without one, the store is the embedded one.
    pub url: Option<StoreUrl>,
    /// The certificates that the database's must be signed by.
    pub ca_file: Option<PathBuf>,
    /// How long the database may be silent.
    pub timeout: Duration,
}

impl Location {
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

    /// The embedded store of the provider with this `state_dir`.
    pub fn embedded(state_dir: PathBuf) -> Self {
        Self { state_dir, url: None, ca_file: None, timeout: Self::DEFAULT_TIMEOUT }
    }

    /// Makes a new connection.
    pub fn open(&self) -> Result<Box<dyn Store>> {
        let Some(url) = &self.url else { return Ok(Box::new(Sqlite::open(&self.state_dir)?)) };
        let embedded = self.state_dir.join(FILE);
        ensure!(
            !embedded.exists() || Sqlite::open(&self.state_dir)?.users("", 1)?.is_empty(),
            "{} still has accounts; move them with `loopmix user migrate`",
            embedded.display()
        );
        Ok(Box::new(Postgres::open(url, self)?))
    }

    /// For the provider as it starts: salvages an embedded store that is damaged.
    pub(crate) fn check(&self) -> Result<()> {
        if self.url.is_none() { Sqlite::check(&self.state_dir) } else { Ok(()) }
    }

    /// What the provider's status should say of damage to an embedded store.
    pub(crate) fn damage_warning(&self) -> Option<String> {
        loopmix_base::database::damage_warning(&self.state_dir.join(FILE))
    }

    /// Moves the embedded store's accounts and mail to PostgreSQL, and says how many of each. The
    /// old file stays, under another name.
    pub(crate) fn migrate(&self) -> Result<(usize, usize)> {
        let url =
            self.url.as_ref().context("set `store` under [users] to the database's URL first")?;
        let _lock = DirLock::acquire(&self.state_dir)?;
        let embedded = self.state_dir.join(FILE);
        ensure!(embedded.exists(), "there is no {} to move", embedded.display());
        let counts = Postgres::open(url, self)?
            .adopt(&mut Sqlite::open(&self.state_dir)?)
            .with_context(|| {
                format!(
                    "cannot move {}; if an earlier run did move it, rename that file",
                    embedded.display()
                )
            })?;
        let kept = embedded.with_added_extension("migrated");
        std::fs::rename(&embedded, &kept)
            .with_context(|| format!("all is moved, but {} must be renamed", embedded.display()))?;
        Ok(counts)
    }

    /// Removes this provider's rows from a shared database. For benchmarks.
    pub fn purge(&self) -> Result<()> {
        self.url.iter().try_for_each(|url| Postgres::open(url, self)?.purge())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.url {
            Some(url) => url.fmt(f),
            None => self.state_dir.join(FILE).display().fmt(f),
        }
    }
}
