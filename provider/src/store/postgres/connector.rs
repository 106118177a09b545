//! Finding the one of a URL's servers that takes writes, and connecting to it.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::threads::lock;
use loopmix_crypto::SecureRng;
use rand::seq::SliceRandom;
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::{Connection, describe};
use super::tls;
use crate::store::StoreUrl;
use crate::store::url::Server;

/// Enough for the resolver to give up on two silent name servers, and ask a third.
const LOOKUP_TIME: Duration = Duration::from_secs(15);

const IS_READ_ONLY: &str =
    "SELECT pg_is_in_recovery() OR current_setting('transaction_read_only')::boolean";

pub(super) struct Connector {
    pub(super) url: StoreUrl,
    ca_file: Option<PathBuf>,
    tls: MakeRustlsConnect,
    /// How long a server may be silent.
    pub(super) patience: Duration,
}

impl Connector {
    pub(super) fn new(url: &StoreUrl, ca_file: Option<&Path>, patience: Duration) -> Result<Self> {
        let tls = MakeRustlsConnect::new(tls::config(url, ca_file)?);
        Ok(Self { url: url.clone(), ca_file: ca_file.map(PathBuf::from), tls, patience })
    }

    /// Whether no other connection of this process has moved on to another server.
    pub(super) fn is_current(&self, connection: &Connection) -> bool {
        lock(&self.url.in_use).as_ref() == Some(&connection.server)
    }

    /// Tries the server in use, and then the others. An error says what was wrong with each.
    pub(super) async fn connect(&mut self) -> Result<Connection, String> {
        // Certificates are renewed while a provider runs. If a file has gone, what it had still serves.
        if let Ok(renewed) = tls::config(&self.url, self.ca_file.as_deref()) {
            self.tls = MakeRustlsConnect::new(renewed);
        }
        let in_use = lock(&self.url.in_use).clone();
        let mut hosts = self.url.servers.clone();
        if self.url.option("load_balance_hosts") == Some("random") {
            hosts.shuffle(&mut SecureRng::new());
        }
        let is_in_use = |it: &Server| {
            in_use.as_ref().is_some_and(|used| (&used.host, used.port) == (&it.host, it.port))
        };
        hosts.sort_by_key(|host| !is_in_use(host));
        let mut causes = Vec::new();
        for host in &hosts {
            match self.connect_to_host(host, in_use.as_ref()).await {
                Ok(connection) => {
                    let server = &connection.server;
                    let before = lock(&self.url.in_use).replace(server.clone());
                    if before.is_some_and(|before| before != *server) {
                        log::warn!("the mail store has moved to another server, at {server}");
                    }
                    return Ok(connection);
                }
                Err(cause) if hosts.len() == 1 => causes.push(describe(&cause)),
                Err(cause) => causes.push(format!("{host}: {}", describe(&cause))),
            }
        }
        causes.sort();
        Err(causes.join("; "))
    }

    /// Tries each of its addresses.
    async fn connect_to_host(&self, host: &Server, in_use: Option<&Server>) -> Result<Connection> {
        let mut servers = vec![host.clone()];
        if !host.is_unix_socket() && host.address.is_none() {
            let at = |address| Server { address: Some(address), ..host.clone() };
            servers = look_up(&host.host).await?.map(at).collect();
            servers.sort_by_key(|server| Some(server) != in_use);
        }
        let given = self.url.number("connect_timeout").map(|it| seconds(it.max(2)));
        let limit = given.unwrap_or(self.patience / 2);
        let mut causes = Vec::new();
        for server in servers {
            let silence = || format!("no answer in {limit:?} to a new connection");
            match timeout(limit, self.handshake(server)).await.with_context(silence).flatten() {
                Ok(connection) => return Ok(connection),
                Err(cause) => causes.push(cause),
            }
        }
        // An address on which nothing listens, such as ::1 for localhost, says the least.
        let is_system_error = |cause: &anyhow::Error| {
            cause.root_cause().downcast_ref().and_then(std::io::Error::raw_os_error).is_some()
        };
        Err(causes.into_iter().min_by_key(is_system_error).context("its name has no address")?)
    }

    async fn handshake(&self, server: Server) -> Result<Connection> {
        let (client, driver) = self.config(&server).connect(self.tls.clone()).await?;
        let mut connection = Connection::new(server, client, driver);
        let row = connection.drive(async |it| it.query_typed_one(IS_READ_ONLY, &[]).await).await?;
        ensure!(!row.try_get::<_, bool>(0)?, "it is a standby or read-only, and not the primary");
        Ok(connection)
    }

    fn config(&self, server: &Server) -> Config {
        let url = &self.url;
        let mut config = Config::new();
        config.host(&server.host).port(server.port);
        server.address.map(|address| config.hostaddr(address));
        url.option("user").map(|user| config.user(user));
        url.password.as_ref().map(|password| config.password(password));
        url.option("dbname").map(|name| config.dbname(name));
        url.option("options").map(|options| config.options(options));
        let name = url.option("application_name").or(url.option("fallback_application_name"));
        config.application_name(name.unwrap_or("loopmix"));

        let is_plain = server.is_unix_socket() || url.option("sslmode") == Some("disable");
        config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
        if url.option("sslnegotiation") == Some("direct") {
            config.ssl_negotiation(SslNegotiation::Direct);
        }
        config.channel_binding(match url.option("channel_binding") {
            Some("disable") => ChannelBinding::Disable,
            Some("require") => ChannelBinding::Require,
            _ => ChannelBinding::Prefer,
        });

        // With these, an idle connection to a host that has vanished ends in about `patience` too.
        // Linux refuses larger values than these limits.
        let time = |name| url.number(name).map(|number| seconds(number.min(32_767)));
        let unacknowledged = url.number("tcp_user_timeout").map(|it| it.min(i32::MAX as u32));
        config
            .keepalives(url.option("keepalives") != Some("0"))
            .keepalives_idle(time("keepalives_idle").unwrap_or(seconds(1).max(self.patience / 2)))
            .keepalives_interval(time("keepalives_interval").unwrap_or(seconds(1)))
            .keepalives_retries(url.number("keepalives_count").unwrap_or(5).min(127))
            .tcp_user_timeout(
                unacknowledged.map_or(self.patience, |it| Duration::from_millis(it.into())),
            );
        config
    }
}

fn seconds(number: u32) -> Duration {
    Duration::from_secs(number.into())
}

async fn look_up(name: &str) -> Result<impl Iterator<Item = IpAddr>> {
    let found = timeout(LOOKUP_TIME, tokio::net::lookup_host((name, 0))).await;
    let found = found.with_context(|| format!("no name server answered in {LOOKUP_TIME:?}"))?;
    Ok(found?.map(|address| address.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keepalive_and_the_user_timeout_are_set_by_default_or_as_the_url_says() {
        let given =
            "keepalives_idle=7&keepalives_interval=2&keepalives_count=3&tcp_user_timeout=4000";
        for (options, [idle, interval, count, unacknowledged]) in
            [("", [5, 1, 5, 10]), (given, [7, 2, 3, 4])]
        {
            let url = format!("postgres://localhost?{options}").parse().unwrap();
            let config = Connector::new(&url, None, seconds(10)).unwrap().config(&url.servers[0]);
            assert!(config.get_keepalives());
            assert_eq!(config.get_keepalives_idle(), seconds(idle));
            assert_eq!(config.get_keepalives_interval(), Some(seconds(interval)));
            assert_eq!(config.get_keepalives_retries(), Some(count));
            assert_eq!(config.get_tcp_user_timeout(), Some(&seconds(unacknowledged)));
        }
    }
}
