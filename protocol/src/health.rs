//! What a node reports of itself and of others, so that only nodes that forward are listed.

use std::collections::BTreeSet;

use loopmix_crypto::Geometry;
use serde::{Deserialize, Serialize};

use crate::encoding::geometry;
use crate::link::SenderId;

/// Whether packets get from a node through the network and back to the address that it announces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SelfTest {
    /// It has not had the chance to find out.
    #[default]
    Pending,
    /// It has sent probes for some seconds, and none has returned.
    Failed,
    /// A loop or a probe of its own has returned since it started.
    Passed,
}

/// The part of a descriptor that nodes of the first release lack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// Whether it runs as a provider.
    pub is_provider: bool,
    /// The packet size in its config.
    #[serde(with = "geometry")]
    pub geometry: Geometry,
    /// What keeps it from forwarding, if the next epoch will not end that.
    pub fault: Option<String>,
    /// What its own loops and probes have shown.
    pub self_test: SelfTest,
    /// The nodes through which its loops do not return.
    pub failing: BTreeSet<SenderId>,
}

impl Health {
    /// As many [`failing`](Self::failing) nodes as fit a descriptor.
    pub const MAX_FAILING: usize = 400;

    /// The most characters of a [`fault`](Self::fault) that are passed on.
    pub const MAX_FAULT: usize = 300;
}
