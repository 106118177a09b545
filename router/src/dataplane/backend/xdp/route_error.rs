//! Why a next hop cannot be reached, logged once when that starts and once when it ends.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// A neighbour that has only just been asked for its address is not worth a warning.
const TIME_TO_ANSWER: Duration = Duration::from_secs(3);

/// Why packets cannot be sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RouteError {
    #[error("the kernel finds no way there ({0}); check with `ip route get`")]
    Lookup(String),
    #[error("it is not another host, and the xdp backend sends only to the wire")]
    NotRemote,
    #[error(
        "its route leaves by {theirs}, and the xdp backend sends only on {ours} and its VLANs; \
         route it through {ours}, or use the io-uring backend"
    )]
    OtherInterface { ours: String, theirs: String },
    #[error("datagrams need an MTU of {needed}; run `ip link set {name} mtu {needed}`")]
    SmallMtu { name: String, needed: usize },
    #[error("{0} has no address to send from")]
    NoSource(String),
    #[error("{0} does not answer ARP or neighbour discovery")]
    Silent(IpAddr),
}

impl From<io::Error> for RouteError {
    fn from(error: io::Error) -> Self {
        Self::Lookup(error.to_string())
    }
}

struct Outage {
    since: Instant,
    reported: Option<RouteError>,
}

#[derive(Default)]
pub(super) struct RouteErrorLog(HashMap<IpAddr, Outage>);

impl RouteErrorLog {
    /// Records what, if anything, is in the way now, and logs it if that is news.
    pub(super) fn note(&mut self, hop: IpAddr, error: Option<RouteError>) {
        let Some(error) = error else {
            if self.0.remove(&hop).is_some_and(|outage| outage.reported.is_some()) {
                log::info!("sending to next hop {hop} again");
            }
            return;
        };
        let outage = self.0.entry(hop).or_insert(Outage { since: Instant::now(), reported: None });
        let may_yet_answer =
            matches!(error, RouteError::Silent(_)) && outage.since.elapsed() < TIME_TO_ANSWER;
        if !may_yet_answer && outage.reported.as_ref() != Some(&error) {
            log::warn!("cannot send to next hop {hop}: {error}");
            outage.reported = Some(error);
        }
    }

    /// Forgets those who have left the topology.
    pub(super) fn keep_only(&mut self, next_hops: &BTreeSet<IpAddr>) {
        self.0.retain(|hop, _| next_hops.contains(hop));
    }
}
