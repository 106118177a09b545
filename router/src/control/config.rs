//! What the control plane is built from, with the `[loops]` section.

use std::net::SocketAddr;
use std::time::Duration;

use loopmix_base::config::{ConfigError, ConfigFile, Role, Span};
use loopmix_crypto::Kernel;
use loopmix_directory::Network;
use loopmix_os::sizing::filter;
use loopmix_protocol::Parameters;
use serde::{Deserialize, Serialize};

/// The control plane's part of a node's config.
#[derive(Clone, Debug)]
pub struct ControlConfig {
    pub network: Network,
    pub role: Role,
    /// Where other nodes reach this one.
    pub address: SocketAddr,
    pub kernel: Kernel,
    /// The packets a second that the replay filters are sized for.
    pub max_rate: u32,
    pub loops: LoopsSection,
}

impl ControlConfig {
    /// The tags that one key can meet in its lifetime.
    pub fn filter_capacity(&self, parameters: &Parameters) -> u64 {
        filter::capacity(self.max_rate.into(), parameters.key_lifetime())
    }
}

/// What a node does while its loop alarm is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Response {
    /// Send more loops, so that a lone packet still has company.
    Cover,
    /// Forward nothing but loops.
    Halt,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LoopsSection {
    pub threshold: f64,
    pub late_threshold: f64,
    pub window: usize,
    pub slack: Span,
    pub response: Response,
    pub cover_factor: u8,
}

impl Default for LoopsSection {
    fn default() -> Self {
        Self {
            threshold: 0.5,
            late_threshold: 0.2,
            window: 100,
            slack: Span(Duration::from_secs(1)),
            response: Response::Cover,
            cover_factor: 4,
        }
    }
}

impl LoopsSection {
    pub fn check(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        if !(0.0..1.0).contains(&self.threshold) {
            return Err(file.invalid("loops.threshold", "must be at least 0 and below 1"));
        }
        if !(0.01..=1.0).contains(&self.late_threshold) {
            return Err(file.invalid("loops.late_threshold", "must be from 0.01 to 1"));
        }
        if !(10..=1_000_000).contains(&self.window) {
            return Err(file.invalid("loops.window", "must be from 10 to 1000000 loops"));
        }
        if !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&self.slack.0) {
            return Err(file.invalid("loops.slack", "must be from 1ms to 1m"));
        }
        if self.cover_factor == 0 {
            return Err(file.invalid("loops.cover_factor", "must be at least 1"));
        }
        Ok(())
    }
}
