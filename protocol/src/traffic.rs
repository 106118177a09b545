//! How clients are to behave. They hide among each other best when they all behave alike.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::encoding::micros;
use crate::{ParameterError, Rate};

/// A client's three streams and its pulls.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Mail, or drop cover when there is none: λ_P.
    pub payload_rate: Rate,
    /// Loops: λ_L.
    pub loop_rate: Rate,
    /// Drop cover: λ_D.
    pub drop_rate: Rate,
    /// The time between pulls.
    #[serde(rename = "pull_interval_us", with = "micros")]
    pub pull_interval: Duration,
    /// The datagrams that answer each pull.
    pub pull_size: u8,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            payload_rate: Rate::per_second(3),
            loop_rate: Rate::per_second(1),
            drop_rate: Rate::per_second(1),
            pull_interval: Duration::from_secs(1),
            pull_size: 12,
        }
    }
}

impl Traffic {
    /// The packets that a client sends in a second.
    pub fn packets_per_second(&self) -> f64 {
        self.payload_rate.get() + self.loop_rate.get() + self.drop_rate.get()
    }

    /// The least mean delay that the paper advises for clients that send `packets_per_second`: each
    /// then sends two packets in that time.
    pub fn advised_mean_delay(packets_per_second: f64) -> Duration {
        Duration::from_millis((2000.0 / packets_per_second).ceil() as u64)
    }

    /// The packets a second that a provider lets one user send, unless its config says otherwise.
    pub fn user_limit(&self) -> f64 {
        2.0 * self.packets_per_second()
    }

    /// The packets of mail that a client can fetch in a second, beside its own loops.
    pub fn mail_fetched_per_second(&self) -> f64 {
        f64::from(self.pull_size) / self.pull_interval.as_secs_f64() - self.loop_rate.get()
    }

    /// Checks that a client can run on these numbers.
    pub fn validate(&self) -> Result<(), ParameterError> {
        let refuse = |key, problem: &str| Err(ParameterError::new(key, problem));
        if self.payload_rate == Rate::ZERO {
            return refuse("clients.payload_rate", "must be above 0, or no mail could leave");
        }
        if self.packets_per_second() > 1000.0 {
            return refuse(
                "clients.payload_rate",
                "and the other two rates must total at most 1000",
            );
        }
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&self.pull_interval) {
            return refuse("clients.pull_interval", "must be from 100ms to 1h");
        }
        if !(1..=64).contains(&self.pull_size) {
            return refuse("clients.pull_size", "must be from 1 to 64");
        }
        if self.mail_fetched_per_second() <= 0.0 {
            return refuse(
                "clients.loop_rate",
                "must be below what pulls fetch, or loops fill the mailbox",
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn by_default_one_user_cannot_send_faster_than_a_mailbox_drains() {
        let traffic = Traffic::default();
        assert!(traffic.user_limit() < traffic.mail_fetched_per_second());
    }
}
