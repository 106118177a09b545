//! Looking host names up apart from the requests, so that a slow name server delays none.
//!
//! A request takes the last good answer at once, however old, and has it refreshed in the background.
//! It waits only if there has been none, and a lookup goes on after its request has given up.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Condvar, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use loopmix_base::threads::{lock, spawn};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{self, ResolvedSocketAddrs};
use ureq::unversioned::transport::NextTimeout;

/// An answer is refreshed when it is used at this age.
const REFRESH: Duration = Duration::from_secs(10);

/// A lookup cannot be cancelled. After this long it is written off, and another may begin.
const LONGEST_LOOKUP: Duration = Duration::from_secs(60);

/// As many as a request can try.
const MOST_ADDRESSES: usize = 16;

const NO_ANSWER: &str = "the name servers have not answered; check /etc/resolv.conf";

/// One for the process, so that its answers outlive a reload of the config.
pub(crate) static SYSTEM: LazyLock<Resolver> =
    LazyLock::new(|| Resolver::new(|host| Ok((host, 0).to_socket_addrs()?.collect())));

type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Resolver {
    look_up: Arc<LookUp>,
    refresh: Duration,
    names: Arc<Mutex<BTreeMap<String, Name>>>,
    lookup_ended: Arc<Condvar>,
}

#[derive(Default)]
struct Name {
    /// The last good answer.
    addresses: Vec<SocketAddr>,
    /// Why the last lookup failed, if it did.
    failure: Option<String>,
    /// When that lookup ended.
    ended: Option<Instant>,
    /// When the one under way began.
    began: Option<Instant>,
}

impl Resolver {
    fn new(look_up: impl Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static) -> Self {
        Self {
            look_up: Arc::new(look_up),
            refresh: REFRESH,
            names: Arc::default(),
            lookup_ended: Arc::default(),
        }
    }

    /// The addresses of `host`, which may be one itself, with port 0. An error does not quote it,
    /// since a mistyped URL can have part of a password there.
    pub(crate) fn addresses(&self, host: &str, patience: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = format!("{host}:0").parse() {
            return Ok(vec![address]);
        }
        let mut names = lock(&self.names);
        self.begin_if_due(host, names.entry(host.into()).or_default())?;
        let is_awaited = |names: &mut BTreeMap<String, Name>| {
            names[host].addresses.is_empty() && names[host].began.is_some()
        };
        let waited = self.lookup_ended.wait_timeout_while(names, patience, is_awaited);
        let (names, _) = waited.unwrap_or_else(PoisonError::into_inner);
        match &names[host] {
            Name { addresses, .. } if !addresses.is_empty() => Ok(addresses.clone()),
            Name { failure, .. } => Err(io::Error::other(failure.as_deref().unwrap_or(NO_ANSWER))),
        }
    }

    fn begin_if_due(&self, host: &str, name: &mut Name) -> io::Result<()> {
        let is_fresh = name.ended.is_some_and(|ended| ended.elapsed() < self.refresh);
        let is_under_way = name.began.is_some_and(|began| began.elapsed() < LONGEST_LOOKUP);
        if is_under_way || (is_fresh && !name.addresses.is_empty()) {
            return Ok(());
        }
        let (resolver, host) = (self.clone(), host.to_owned());
        spawn("lookup", move || resolver.run(&host)).map_err(io::Error::other)?;
        name.began = Some(Instant::now());
        Ok(())
    }

    fn run(&self, host: &str) {
        let answer = (self.look_up)(host);
        let mut names = lock(&self.names);
        let name = names.entry(host.into()).or_default();
        let was_failing = name.failure.take().is_some();
        match answer {
            Ok(addresses) if !addresses.is_empty() => name.addresses = addresses,
            Ok(_) => name.failure = Some("its name has no address".into()),
            Err(cause) => name.failure = Some(cause.to_string()),
        }
        (name.began, name.ended) = (None, Some(Instant::now()));
        let news = name.failure.clone().filter(|_| !was_failing && !name.addresses.is_empty());
        // The log may be on a slow disk.
        drop(names);
        self.lookup_ended.notify_all();
        if let Some(cause) = news {
            log::warn!("cannot look {host} up: {cause}; keeping to its last known address");
        }
    }
}

impl std::fmt::Debug for Resolver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Resolver")
    }
}

impl resolver::Resolver for Resolver {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let host = uri.host().ok_or(ureq::Error::HostNotFound)?;
        let port =
            uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
        let mut resolved = self.empty();
        let addresses = self.addresses(host, LONGEST_LOOKUP.min(*timeout.after))?;
        for mut address in addresses.into_iter().take(MOST_ADDRESSES) {
            address.set_port(port);
            resolved.push(address);
        }
        Ok(resolved)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use loopmix_testkit::eventually;

    use super::*;

    #[test]
    fn no_request_waits_for_a_name_that_has_once_been_found() {
        let (answer, answers) = mpsc::sync_channel(0);
        let answers = Mutex::new(answers);
        let resolver = Resolver {
            refresh: Duration::ZERO,
            ..Resolver::new(move |_| lock(&answers).recv().map_err(io::Error::other)?)
        };
        let ask = |patience| resolver.addresses("one.test", patience);
        let [old, new] = [1, 2].map(|last| vec![SocketAddr::from(([127, 0, 0, last], 0))]);
        let is_idle = || lock(&resolver.names)["one.test"].began.is_none();

        for _ in 0..3 {
            assert_eq!(ask(Duration::from_millis(1)).unwrap_err().to_string(), NO_ANSWER);
        }
        answer.send(Ok(old.clone())).unwrap();
        eventually("the end of the only lookup", is_idle);
        for next in [Err(io::Error::other("down")), Ok(Vec::new()), Ok(new.clone())] {
            assert_eq!(ask(Duration::MAX).unwrap(), old);
            answer.send(next).unwrap();
            eventually("the end of the lookup", is_idle);
        }
        assert_eq!(ask(Duration::MAX).unwrap(), new);
    }
}
