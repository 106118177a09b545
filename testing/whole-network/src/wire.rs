//! What the network between the hosts does to their traffic.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand_xoshiro::Xoshiro256PlusPlus;

const LATENCY: Duration = Duration::from_millis(1);
/// Enough to reorder the datagrams of a burst.
const JITTER: Duration = Duration::from_millis(2);
/// What each loss costs a request or a response.
const RETRANSMISSION: Duration = Duration::from_millis(300);

/// Some of the hosts, by name.
#[derive(Clone, Debug, Default)]
pub enum Hosts {
    /// Every host.
    #[default]
    All,
    /// These.
    Only(Vec<String>),
    /// The others.
    AllBut(Vec<String>),
}

impl Hosts {
    /// Those with these `names`.
    pub fn named(names: &[&str]) -> Self {
        Self::Only(names.iter().map(|&name| name.into()).collect())
    }

    fn contains(&self, host: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.iter().any(|name| name == host),
            Self::AllBut(names) => names.iter().all(|name| name != host),
        }
    }
}

/// A fault on the way from some hosts to others, in that direction only.
#[derive(Clone, Debug, Default)]
pub struct Impairment {
    /// Whose traffic it hits.
    pub from: Hosts,
    /// Where that traffic is going.
    pub to: Hosts,
    /// The share of IP packets that it loses.
    pub loss: f64,
    /// The most that it adds to a packet's time. Each gets a random part of this.
    pub delay: Duration,
    /// Whether HTTP gets through unharmed.
    pub spares_http: bool,
}

/// Names an [`Impairment`] until it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ImpairmentId(u64);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transport {
    Udp,
    Http,
}

pub(crate) struct Wire {
    impairments: BTreeMap<ImpairmentId, Impairment>,
    added: u64,
    rng: Xoshiro256PlusPlus,
}

impl Wire {
    pub(crate) fn new(rng: Xoshiro256PlusPlus) -> Self {
        Self { impairments: BTreeMap::new(), added: 0, rng }
    }

    pub(crate) fn impair(&mut self, impairment: Impairment) -> ImpairmentId {
        self.added += 1;
        self.impairments.insert(ImpairmentId(self.added), impairment);
        ImpairmentId(self.added)
    }

    pub(crate) fn mend(&mut self, id: ImpairmentId) {
        self.impairments.remove(&id);
    }

    /// How long something takes between two hosts, or `None` if it never arrives.
    pub(crate) fn transit(
        &mut self,
        from: &str,
        to: &str,
        transport: Transport,
    ) -> Option<Duration> {
        let mut time = LATENCY + JITTER.mul_f64(self.rng.random());
        for fault in self.impairments.values() {
            let is_spared = fault.spares_http && transport == Transport::Http;
            if is_spared || !fault.from.contains(from) || !fault.to.contains(to) {
                continue;
            }
            time += fault.delay.mul_f64(self.rng.random());
            while self.rng.random_bool(fault.loss) {
                if transport == Transport::Udp || fault.loss == 1.0 {
                    return None;
                }
                time += RETRANSMISSION;
            }
        }
        Some(time)
    }
}
