//! What to measure of a provider.

use std::path::PathBuf;
use std::str::FromStr;

use loopmix_crypto::{Format, Geometry, Kernel};
use loopmix_protocol::Traffic;
use loopmix_protocol::link::Version;

/// What the users do, and what happens to the provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    /// Users send and get packets, loops and mail, and pull.
    Traffic,
    /// They only pull, from empty mailboxes.
    Pulls,
    /// They pull while the epoch changes.
    EpochChange,
    /// The provider is killed and started again, and each user pulls until it has an answer.
    Restart,
    /// The workers take pulls from memory, as fast as they can, and send nothing.
    Memory,
}

impl Scenario {
    const ALL: [Self; 5] =
        [Self::Traffic, Self::Pulls, Self::EpochChange, Self::Restart, Self::Memory];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Traffic => "traffic",
            Self::Pulls => "pulls",
            Self::EpochChange => "epoch-change",
            Self::Restart => "restart",
            Self::Memory => "memory",
        }
    }
}

impl FromStr for Scenario {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|scenario| scenario.name() == name);
        known.ok_or_else(|| format!("must be one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// What to measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many users are online.
    pub users: u32,
    /// What they do.
    pub scenario: Scenario,
    /// Their rates.
    pub traffic: Traffic,
    /// The packets a second, for each online user, that come for users who are offline.
    pub offline_mail_rate: f64,
    /// `embedded`, or a PostgreSQL URL.
    pub store: String,
    /// `auto`, `xdp`, `io-uring` or `mio`.
    pub backend: String,
    /// The crypto kernel.
    pub kernel: Kernel,
    /// The packet format.
    pub format: Format,
    /// The payload size of the five-hop packets.
    pub payload_bytes: usize,
    /// How many workers the provider has.
    pub workers: usize,
    /// How long to measure for.
    pub seconds: f64,
    /// The program that is the provider, if not this one.
    pub binary: Option<PathBuf>,
    /// The link format that everyone uses.
    pub link_version: Version,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            users: 1000,
            scenario: Scenario::Traffic,
            traffic: Traffic::default(),
            offline_mail_rate: 0.1,
            store: "embedded".into(),
            backend: "auto".into(),
            kernel: Kernel::best(),
            format: Format::default(),
            payload_bytes: Geometry::DEFAULT.payload_bytes(),
            workers: 1,
            seconds: 5.0,
            binary: None,
            link_version: Version::LATEST,
        }
    }
}
