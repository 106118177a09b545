//! Reading a URL in libpq's syntax, which no general parser takes: it can have several hosts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::{Server, StoreUrl, options};

const FORM: &str =
    "expected a URL such as \"postgres://USER:PASSWORD@HOST/DATABASE?sslmode=require\"";
const BAD_PORT: &str =
    "a `port` must be a number up to 65535; in a password, write `@` as `%40` and `%` as `%25`";

const DEFAULT_PORT: u16 = 5432;
/// Where Debian's and Red Hat's builds of libpq look if a URL names no host.
const DEFAULT_HOST: &str = "/var/run/postgresql";

/// The comma-separated parts of a URL, as text.
#[derive(Default)]
struct Lists {
    hosts: Vec<String>,
    addresses: Vec<String>,
    /// Those beside the hosts, and those of `port` options.
    ports: [Vec<String>; 2],
}

impl FromStr for StoreUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(FORM)?;
        if !matches!(scheme, "postgres" | "postgresql") {
            return Err(FORM.into());
        }
        let (credentials, rest) = split_credentials(rest);
        let (user, password) = match credentials.split_once(':') {
            Some((user, password)) => (user, Some(password)),
            None => (credentials, None),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));

        let mut lists = Lists::of_authority(authority)?;
        let mut password = password.map(|text| percent_decode_str(text).collect());
        let mut options = BTreeMap::from([("user", decode(user)?), ("dbname", decode(database)?)]);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or("each option must be NAME=VALUE")?;
            let (name, value) = (decode(name)?, decode(value)?);
            let items = value.split(',').map(String::from);
            match options::check(&name, &value)? {
                "host" => lists.hosts.extend(items),
                "hostaddr" => lists.addresses.extend(items),
                "port" => lists.ports[1].extend(items),
                "password" => password = Some(value.into_bytes()),
                name => drop(options.insert(name, value)),
            }
        }
        options.retain(|_, value| !value.is_empty());
        if options.contains_key("sslcert") != options.contains_key("sslkey") {
            return Err("give both `sslcert` and `sslkey`, or neither".into());
        }
        let mut url = Self { servers: lists.servers()?, password, options, in_use: <_>::default() };
        url.settle_ssl_mode();
        Ok(url)
    }
}

/// A password may have a bare `/` or `?`, and an option a bare `@`.
fn split_credentials(text: &str) -> (&str, &str) {
    let has_options = |start: &str| {
        let first = start.split_once('?').and_then(|(_, query)| query.split_once('='));
        first.is_some_and(|(name, _)| options::exists(name))
    };
    text.split_once('@').filter(|(start, _)| !has_options(start)).unwrap_or(("", text))
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| "a %XX in the URL is not UTF-8; write `%` as `%25`")
}

impl Lists {
    fn of_authority(authority: &str) -> Result<Self, String> {
        let mut lists = Self::default();
        for server in authority.split(',') {
            let (host, port) = match server.strip_prefix('[') {
                Some(bracketed) => match bracketed.split_once(']').ok_or(FORM)? {
                    (host, "") => (host, ""),
                    (host, rest) => (host, rest.strip_prefix(':').ok_or(FORM)?),
                },
                None => server.split_once(':').unwrap_or((server, "")),
            };
            // That is the rest of a password, which must not be shown as a host.
            if host.contains('@') && !host.starts_with('%') {
                return Err("in a user's name or a password, write `@` as `%40`".into());
            }
            lists.hosts.push(decode(host)?);
            lists.ports[0].push(decode(port)?);
        }
        if lists.hosts == [""] {
            lists.hosts.clear();
            lists.ports[0].retain(|port| !port.is_empty());
        }
        Ok(lists)
    }

    fn servers(self) -> Result<Vec<Server>, String> {
        let Self { hosts, addresses, ports: [beside_hosts, of_options] } = self;
        let count = hosts.len().max(addresses.len()).max(1);
        if [&hosts, &addresses].iter().any(|list| ![0, count].contains(&list.len())) {
            return Err("`hostaddr` must have one address for each host".into());
        }
        // `host` options add to the hosts before them, and `port` options then go with those.
        let ports = match (beside_hosts.len(), of_options.len()) {
            (0, 0) => vec![String::new()],
            (_, 0) => beside_hosts,
            (first, more) if first + more == count => [beside_hosts, of_options].concat(),
            _ => of_options,
        };
        if ![1, count].contains(&ports.len()) {
            return Err("`port` must have one number, or one for each host".into());
        }
        let server = |index: usize| {
            let given = |list: &[String]| list.get(index).filter(|it| !it.is_empty()).cloned();
            let address = given(&addresses).map(|text| text.parse::<IpAddr>()).transpose();
            let address = address.map_err(|_| "`hostaddr` must have IP addresses")?;
            let port = match ports[index % ports.len()].as_str() {
                "" => DEFAULT_PORT,
                port => port.parse().map_err(|_| BAD_PORT)?,
            };
            let host = given(&hosts).or(address.map(|address| address.to_string()));
            Ok(Server { host: host.unwrap_or(DEFAULT_HOST.into()), address, port })
        };
        (0..count).map(server).collect()
    }
}
