//! The URL of a PostgreSQL store.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use postgres::Config;
use postgres::config::{Host, SslMode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A PostgreSQL URL. It is never shown with its password.
#[derive(Clone)]
pub struct StoreUrl(Box<Config>);

impl StoreUrl {
    /// Whether the server is reached through a Unix socket, and so from any network namespace.
    pub fn is_unix_socket(&self) -> bool {
        self.0.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)))
    }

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
        let config = &self.0;
        let hosts = Vec::from_iter(self.0.get_hosts().iter().map(name)).join(",");
        let user = config.get_user().unwrap_or_default();
        let password = config.get_password().map_or("", |_| ":***");
        let port = config.get_ports().first().unwrap_or(&5432);
        let database = config.get_dbname().unwrap_or_default();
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
