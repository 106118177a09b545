//! The URL of a PostgreSQL store.

mod options;
mod parse;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What is percent-encoded in a name, and in the value of an option.
const IN_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
const IN_VALUE: &AsciiSet = &IN_NAME.remove(b'/');

/// A PostgreSQL URL. It is never shown with its password.
#[derive(Clone)]
pub struct StoreUrl {
    /// At least one.
    pub(super) servers: Vec<Server>,
    pub(super) password: Option<Vec<u8>>,
    /// All other options, by libpq's names. Each value has been checked.
    options: BTreeMap<&'static str, String>,
    /// The server that last took a connection. Clones share it, so that after a failover none of a
    /// process's connections stays with the old primary, or goes back to it.
    pub(super) in_use: Arc<Mutex<Option<Server>>>,
}

/// One of a URL's hosts.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    /// A name, an IP address, or the folder of a Unix socket.
    pub(super) host: String,
    /// If there is one, `host` is only the name that the certificate must have.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn is_unix_socket(&self) -> bool {
        self.host.starts_with('/') && self.address.is_none()
    }

    fn is_local(&self) -> bool {
        self.host.starts_with('/')
            || self.host == "localhost"
            || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl StoreUrl {
    /// Whether the server is reached through a Unix socket, and so from any network namespace.
    pub fn is_unix_socket(&self) -> bool {
        self.servers.iter().all(Server::is_unix_socket)
    }

    pub(crate) fn option(&self, name: &str) -> Option<&str> {
        debug_assert!(options::exists(name));
        self.options.get(name).map(String::as_str)
    }

    /// To libpq, a number that is not positive asks for the default.
    pub(super) fn number(&self, name: &str) -> Option<u32> {
        self.option(name)?.parse().ok().filter(|&number| number > 0)
    }

    /// Passes each path of a certificate or a key through `resolve`.
    pub(crate) fn resolve_paths(&mut self, resolve: impl Fn(&str) -> PathBuf) {
        for name in ["sslrootcert", "sslcert", "sslkey"] {
            if let Some(path) = self.options.get_mut(name).filter(|path| *path != "system") {
                *path = resolve(path).to_string_lossy().into();
            }
        }
    }

    /// Leaves nothing to negotiate, since an attacker could then turn TLS off. Only a server on this
    /// host goes without it unasked.
    fn settle_ssl_mode(&mut self) {
        if !matches!(self.option("sslmode"), None | Some("allow" | "prefer")) {
            return;
        }
        let needs_tls = self.option("sslrootcert").or(self.option("sslcert")).is_some()
            || self.option("channel_binding") == Some("require")
            || !self.servers.iter().all(Server::is_local);
        self.options.insert("sslmode", if needs_tls { "require" } else { "disable" }.into());
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.parse() {
            Ok(IpAddr::V6(_)) => write!(f, "[{}]:{}", self.host, self.port),
            _ => write!(f, "{}:{}", utf8_percent_encode(&self.host, IN_NAME), self.port),
        }
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [user, database] = ["user", "dbname"]
            .map(|name| utf8_percent_encode(self.option(name).unwrap_or_default(), IN_NAME));
        let password = self.password.as_ref().map_or("", |_| ":***");
        let list = |show: fn(&Server) -> String| Vec::from_iter(self.servers.iter().map(show));
        let hosts = list(Server::to_string).join(",");
        write!(f, "postgres://{user}{password}@{hosts}/{database}")?;
        let others = self.options.iter().filter(|(name, _)| !["user", "dbname"].contains(name));
        for (index, (name, value)) in others.enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            write!(f, "{separator}{name}={}", utf8_percent_encode(value, IN_VALUE))?;
        }
        if self.servers.iter().any(|server| server.address.is_some()) {
            let addresses = list(|it| it.address.map(|ip| ip.to_string()).unwrap_or_default());
            write!(f, "&hostaddr={}", addresses.join(","))?;
        }
        Ok(())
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
