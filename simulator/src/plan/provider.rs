//! How many users one provider can serve, by each of its limits.

use std::collections::BTreeMap;
use std::time::Duration;

use loopmix_os::sizing::spool::{HOLD, MOST_SLOTS, serves_pulls};
use loopmix_protocol::{Parameters, Traffic};
use serde::Serialize;

use super::PlanRequest;
use super::node::{HEADROOM, Load, NodePlan};

/// The datagrams of pulls' answers that cost as much CPU time as forwarding one packet.
const ANSWERS_PER_PACKET: f64 = 6.0;

/// The rate of a store that nobody has measured. The stores in the manual do 8,800 to 14,300.
const ASSUMED_STORE_RATE: f64 = 10_000.0;

/// How fast the hardware is.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Speeds {
    /// The packets a second that one core forwards.
    pub core_rate: f64,
    /// The users at the default rates that one core of a provider serves.
    pub users_per_core: f64,
    /// The packets a second that a store can save and fetch.
    pub store_rate: f64,
}

impl Speeds {
    /// Estimates the rest from the `core_rate`.
    pub fn estimate(core_rate: f64) -> Self {
        Self {
            core_rate,
            users_per_core: core_rate / default_work(),
            store_rate: ASSUMED_STORE_RATE,
        }
    }
}

/// What one user costs in a second, in forwarded packets. A provider is the first hop of its users'
/// packets and the last of as many others.
fn work(packet_rate: f64, pull_rate: f64) -> f64 {
    2.0 * packet_rate + pull_rate / ANSWERS_PER_PACKET
}

fn default_work() -> f64 {
    let traffic = Traffic::default();
    work(
        traffic.packets_per_second(),
        f64::from(traffic.pull_size) / traffic.pull_interval.as_secs_f64(),
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Limit {
    Cores,
    Store,
    Filter,
    Memory,
    Bandwidth,
}

impl Limit {
    const ALL: [Self; 5] = [Self::Cores, Self::Store, Self::Filter, Self::Memory, Self::Bandwidth];

    pub(super) fn name(self) -> &'static str {
        ["cores", "store", "filter", "memory", "bandwidth"][self as usize]
    }

    pub(super) fn remedy(self) -> &'static str {
        match self {
            Self::Cores => "raise --provider-cores",
            Self::Store => "use a faster store",
            Self::Filter => {
                "shorten --epoch, since a replay filter records at most 4 billion packets"
            }
            Self::Memory => "raise --provider-memory, or shorten --epoch",
            Self::Bandwidth => "raise --provider-bandwidth",
        }
    }
}

pub(super) struct Providers<'a> {
    pub(super) request: &'a PlanRequest,
    pub(super) parameters: &'a Parameters,
    pub(super) speeds: Speeds,
}

impl Providers<'_> {
    /// One of `count` providers, which has so many `users`.
    pub(super) fn size(&self, users: f64, count: u32) -> NodePlan {
        let request = self.request;
        let own = users * request.user_rate();
        let loops = request.node_loops(count) / f64::from(count);
        let pull_interval = self.pull_interval().as_secs_f64();
        let pulls = users / pull_interval;
        let relative_work = work(request.user_rate(), request.pull_rate) / default_work();
        // Mail waits half an interval for its pull, and a whole one for its receipt.
        let in_spool = (1.5 * pull_interval).min(HOLD.as_secs_f64());
        let load = Load {
            cores: users * relative_work / self.speeds.users_per_core
                + loops / self.speeds.core_rate,
            unwrapped: 2.0 * own + loops,
            delayed: own + loops,
            tags: 3.0 * own + loops + pulls,
            datagrams_in: 2.0 * own + loops + pulls,
            datagrams_out: own + loops + users * request.pull_rate,
            users,
            spooled: users * (request.payload_rate + request.loop_rate) * in_spool,
        };
        NodePlan::new(&load, self.parameters)
    }

    fn pull_interval(&self) -> Duration {
        let seconds = f64::from(Traffic::default().pull_size) / self.request.pull_rate;
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    /// The packets a second that go to the store, for each online user.
    fn stored_rate(&self) -> f64 {
        let PlanRequest { offline_mail_rate, payload_rate, loop_rate, .. } = *self.request;
        let from_spool = serves_pulls(self.pull_interval());
        offline_mail_rate + if from_spool { 0.0 } else { payload_rate + loop_rate }
    }

    /// The fewest that can share the users. `None` means that no number can.
    pub(super) fn needed(&self) -> Option<u32> {
        let users = f64::from(self.request.users);
        least(|count| {
            Limit::ALL.iter().all(|&limit| self.fits(limit, users / f64::from(count), count))
        })
    }

    /// The most users that each limit allows one of `count` providers. A limit that never binds is left out.
    pub(super) fn most_users(&self, count: u32) -> BTreeMap<Limit, u32> {
        let most =
            |limit| Some((limit, least(|users| !self.fits(limit, users.into(), count))? - 1));
        Limit::ALL.into_iter().filter_map(most).collect()
    }

    fn fits(&self, limit: Limit, users: f64, count: u32) -> bool {
        let request = self.request;
        let node = self.size(users, count);
        match limit {
            Limit::Cores => node.cores <= request.provider_cores.into(),
            Limit::Store => HEADROOM * users * self.stored_rate() <= self.speeds.store_rate,
            Limit::Filter => node.filter_share(self.parameters) <= 1.0,
            Limit::Memory => {
                node.buffer <= MOST_SLOTS
                    && node.memory_mib() as f64 <= 1024.0 * request.provider_memory
            }
            Limit::Bandwidth => {
                HEADROOM * node.megabits_in.max(node.megabits_out)
                    <= 1e3 * request.provider_bandwidth
            }
        }
    }
}

/// The least number from 1 on that `is_enough`, by bisection.
fn least(is_enough: impl Fn(u32) -> bool) -> Option<u32> {
    let mut too_few = 0;
    let mut enough = u32::MAX;
    while enough - too_few > 1 {
        let middle = too_few + (enough - too_few) / 2;
        if is_enough(middle) {
            enough = middle;
        } else {
            too_few = middle;
        }
    }
    is_enough(enough).then_some(enough)
}
