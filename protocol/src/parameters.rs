//! The numbers that a whole network shares.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use loopmix_crypto::{Format, Geometry};
use serde::{Deserialize, Serialize};

use crate::encoding::{format, geometry, micros};
use crate::link::Version;
use crate::{Epoch, EpochLength, ParameterError, Rate, Traffic};

const LONGEST_DELAY: Duration = Duration::from_secs(3600);

/// The network's parameters. Every topology document carries them. Rates are per second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Parameters {
    /// How long an epoch lasts.
    #[serde(rename = "epoch_seconds")]
    pub epoch: EpochLength,
    /// How far two clocks may differ. Keys become valid this long before their epoch.
    #[serde(rename = "clock_skew_us", with = "micros")]
    pub clock_skew: Duration,
    /// The number of mix layers.
    pub layers: u8,
    /// The size of every Sphinx packet.
    #[serde(with = "geometry")]
    pub geometry: Geometry,
    /// The format of every packet of the epoch.
    #[serde(default, with = "format")]
    pub format: Format,
    /// Nodes refuse datagrams in earlier versions of the link formats.
    #[serde(default = "Version::first")]
    pub min_link_version: Version,
    /// The mean of the exponential delay at each hop: 1/μ.
    #[serde(rename = "mean_delay_us", with = "micros")]
    pub mean_delay: Duration,
    /// A packet that asks a hop for more than this is dropped.
    #[serde(rename = "max_delay_us", with = "micros")]
    pub max_delay: Duration,
    /// How often each mix and provider sends a loop: λ_M.
    pub loop_rate: Rate,
    /// How clients behave.
    pub clients: Traffic,
}

impl Default for Parameters {
    fn default() -> Self {
        let mean_delay = Duration::from_millis(50);
        Self {
            epoch: EpochLength::DEFAULT,
            clock_skew: Duration::from_secs(30),
            layers: 3,
            geometry: Geometry::DEFAULT,
            format: Format::Sphinx,
            min_link_version: Version::FIRST,
            mean_delay,
            max_delay: Self::max_delay_for(mean_delay),
            loop_rate: Rate::per_second(10),
            clients: Traffic::default(),
        }
    }
}

impl Parameters {
    /// The limit on [`grace`](Self::grace), since each live epoch costs every node a replay filter.
    pub const MOST_GRACE_EPOCHS: u32 = 64;

    /// A maximum that cuts off only two in a billion exponential delays.
    pub fn max_delay_for(mean_delay: Duration) -> Duration {
        mean_delay.saturating_mul(20).min(LONGEST_DELAY)
    }

    /// The hops of a client's packet: a provider, a mix in each layer, and a provider.
    pub fn path_hops(&self) -> usize {
        usize::from(self.layers) + 2
    }

    /// How long keys outlive their epoch: the longest path, a second in transit, and clock skew.
    pub fn grace(&self) -> Duration {
        let longest_path = self.max_delay.saturating_mul(u32::from(self.layers) + 1);
        longest_path.saturating_add(Duration::from_secs(1)).saturating_add(self.clock_skew)
    }

    /// How long one epoch's keys are valid.
    pub fn key_lifetime(&self) -> Duration {
        self.clock_skew.saturating_add(self.epoch.get()).saturating_add(self.grace())
    }

    /// When nodes take packets of `epoch`. The parameters must be [valid](Self::validate).
    pub fn validity(&self, epoch: Epoch) -> Range<SystemTime> {
        self.epoch.start_of(epoch) - self.clock_skew..self.epoch.end_of(epoch) + self.grace()
    }

    /// The most epoch keys, and so replay filters, that a node has in use at once.
    pub fn most_live_keys(&self) -> u64 {
        self.key_lifetime().as_secs().div_ceil(self.epoch.get().as_secs())
    }

    /// Whether a member of the first release can take part in such a network.
    pub fn suit_first_release(&self) -> bool {
        self.format == Format::Sphinx && self.min_link_version.common_format().is_outdated()
    }

    /// Checks that a network can run on these numbers.
    pub fn validate(&self) -> Result<(), ParameterError> {
        let refuse = |key, problem: &str| Err(ParameterError::new(key, problem));
        if !(1..=10).contains(&self.layers) {
            return refuse("layers", "must be from 1 to 10");
        }
        if self.path_hops() > self.geometry.hops() {
            let layers = self.layers;
            let hops = self.path_hops();
            return refuse("header_hops", &format!("must be at least {hops} for {layers} layers"));
        }
        if self.min_link_version.format().is_none() {
            return refuse("min_link_version", "must be 1 or 2");
        }
        if self.max_delay > LONGEST_DELAY {
            return refuse("max_delay", "must be at most 1h");
        }
        if self.mean_delay > self.max_delay / 5 {
            return refuse("mean_delay", "must be at most a fifth of `max_delay`");
        }
        if self.loop_rate > Rate::per_second(10_000) {
            return refuse("loop_rate", "must be at most 10000");
        }
        if self.clock_skew > self.epoch.get() {
            return refuse("clock_skew", "must be at most one epoch");
        }
        if self.grace() > self.epoch.get() * Self::MOST_GRACE_EPOCHS {
            let problem = format!(
                "is too short for these delays: keys would outlive it by {} s, which is more than \
                 {} epochs",
                self.grace().as_secs(),
                Self::MOST_GRACE_EPOCHS
            );
            return refuse("epoch", &problem);
        }
        self.clients.validate()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_outlast_the_slowest_packet_of_the_slowest_clock() {
        let p = Parameters::default();
        let valid = p.validity(Epoch(7));
        assert_eq!(valid.start, p.epoch.start_of(Epoch(7)) - p.clock_skew);
        assert!(valid.end > p.epoch.end_of(Epoch(7)) + p.clock_skew + p.max_delay * 4);
        assert_eq!(valid.end.duration_since(valid.start).unwrap(), p.key_lifetime());
    }

    #[test]
    fn a_refusal_names_the_parameter() {
        let refused = |change: fn(&mut Parameters)| {
            let mut parameters = Parameters::default();
            change(&mut parameters);
            parameters.validate().err().map(|error| error.key())
        };
        assert_eq!(refused(|_| {}), None);
        assert_eq!(refused(|p| p.layers = 0), Some("layers"));
        assert_eq!(refused(|p| p.layers = 4), Some("header_hops"));
        assert_eq!(refused(|p| p.max_delay = Duration::MAX), Some("max_delay"));
        assert_eq!(refused(|p| p.mean_delay = p.max_delay), Some("mean_delay"));
        assert_eq!(refused(|p| p.clock_skew = Duration::MAX), Some("clock_skew"));
    }
}
