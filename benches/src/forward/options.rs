//! The options of the forwarding benchmark.

use std::time::Duration;

use loopmix_crypto::{Format, Kernel};
use loopmix_os::sizing::filter;
use loopmix_protocol::Parameters;

/// What to measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// `xdp`, `io-uring` or `mio`; or `auto`, for xdp if this process can set it up.
    pub backend: String,
    /// The router's kernel.
    pub kernel: Kernel,
    /// The format of the packets.
    pub format: Format,
    /// The router's workers.
    pub workers: usize,
    /// Whether idle workers spin.
    pub busy_poll: bool,
    /// How long the load lasts, warm-up included.
    pub seconds: f64,
    /// Packets a second to offer. `None` is as many as the router takes.
    pub rate: Option<f64>,
    /// Whether that rate comes as a Poisson stream, and not evenly.
    pub poisson: bool,
    /// The mean of the packets' exponential delays.
    pub mean_delay: Duration,
    /// The payload size of the five-hop packets.
    pub payload_bytes: usize,
    /// The tags that the replay filter has room for. It gets more if the packets need that, and
    /// fewer if memory is short.
    pub filter_capacity: u64,
}

impl Default for Options {
    fn default() -> Self {
        let network = Parameters::default();
        Self {
            backend: "auto".into(),
            kernel: Kernel::best(),
            format: network.format,
            workers: 1,
            busy_poll: false,
            seconds: 3.0,
            rate: None,
            poisson: false,
            mean_delay: network.mean_delay,
            payload_bytes: network.geometry.payload_bytes(),
            filter_capacity: filter::capacity(
                filter::DEFAULT_MAX_RATE.into(),
                network.key_lifetime(),
            ),
        }
    }
}
