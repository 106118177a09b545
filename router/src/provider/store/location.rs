//! Which store a provider has, and moving from one to the other.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use loopmix_daemon::files::DirLock;
use loopmix_daemon::key_file;
use postgres::Config;
use postgres::config::{Host, SslMode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Store;
use super::postgres::Postgres;
use super::sqlite::{FILE, Sqlite};

/// A PostgreSQL URL. It is never shown with its password.
#[derive(Clone)]
pub(crate) struct StoreUrl(Box<Config>);

impl StoreUrl {
    pub(super) fn config(&self) -> Config {
        Config::clone(&self.0)
    }
}

impl FromStr for StoreUrl {
    type Err = &'static str;

    /// TLS always verifies the server here, and only a server on this host can go without it unasked.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let form =
            "expected a URL such as \"postgres://USER:PASSWORD@HOST/DATABASE?sslmode=require\"";
        let text = text.trim().replace("sslmode=verify-full", "sslmode=require");
        let mut config: Config =
            text.parse().ok().filter(|_| text.starts_with("postgres")).ok_or(form)?;
        let is_local = |host: &Host| match host {
            Host::Tcp(name) => {
                name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
            }
            Host::Unix(_) => true,
        };
        if config.get_hosts().is_empty() {
            return Err(form);
        }
        if config.get_ssl_mode() == SslMode::Prefer {
            config.ssl_mode(if config.get_hosts().iter().all(is_local) {
                SslMode::Disable
            } else {
                SslMode::Require
            });
        }
        Ok(Self(config.into()))
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |host: &Host| match host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(path) => path.to_string_lossy().replace('/', "%2F"),
        };
        let (config, hosts) =
            (&self.0, Vec::from_iter(self.0.get_hosts().iter().map(name)).join(","));
        let (user, password) =
            (config.get_user().unwrap_or_default(), config.get_password().map_or("", |_| ":***"));
        let (port, database) =
            (config.get_ports().first().unwrap_or(&5432), config.get_dbname().unwrap_or_default());
        let tls = if config.get_ssl_mode() == SslMode::Disable { "disable" } else { "require" };
        write!(f, "postgres://{user}{password}@{hosts}:{port}/{database}?sslmode={tls}")
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for StoreUrl {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for StoreUrl {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Where one provider's accounts and mail are.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub(crate) state_dir: PathBuf,
    /// Without one, the store is the embedded one.
    pub(crate) url: Option<StoreUrl>,
    pub(crate) ca_file: Option<PathBuf>,
}

impl Location {
    pub(crate) fn open(&self) -> Result<Box<dyn Store>> {
        let Some(url) = &self.url else { return Ok(Box::new(Sqlite::open(&self.state_dir)?)) };
        let embedded = self.state_dir.join(FILE);
        ensure!(
            !embedded.exists() || Sqlite::open(&self.state_dir)?.users("", 1)?.is_empty(),
            "{} still has accounts; move them with `loopmix user migrate`",
            embedded.display()
        );
        Ok(Box::new(self.connect(url)?))
    }

    fn connect(&self, url: &StoreUrl) -> Result<Postgres> {
        Postgres::open(
            url,
            self.ca_file.as_deref(),
            &key_file::read_identity(&self.state_dir)?.id(),
        )
    }

    /// Moves the embedded store's accounts and mail to PostgreSQL, and says how many of each. The
    /// old file stays, under another name.
    pub(crate) fn migrate(&self) -> Result<(usize, usize)> {
        let url =
            self.url.as_ref().context("set `store` under [users] to the database's URL first")?;
        let _lock = DirLock::acquire(&self.state_dir)?;
        let embedded = self.state_dir.join(FILE);
        ensure!(embedded.exists(), "there is no {} to move", embedded.display());
        let counts =
            self.connect(url)?.adopt(&mut Sqlite::open(&self.state_dir)?).with_context(|| {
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
    pub(crate) fn purge(&self) -> Result<()> {
        self.url.iter().try_for_each(|url| self.connect(url)?.purge())
    }
}
