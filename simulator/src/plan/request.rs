//! What a network is to carry, and the parameters that follow from that.

use std::time::Duration;

use loopmix_base::config::Span;
use loopmix_crypto::Geometry;
use loopmix_os::sizing::frames::MOST_WORKERS;
use loopmix_protocol::{EpochLength, Parameters, Traffic};

use crate::Impossible;
use crate::experiment::within;

/// The load and the target to size a network for
#[derive(Clone, Debug, clap::Args)]
pub struct PlanRequest {
    /// Clients that are online at once
    #[arg(long)]
    pub(super) users: u32,
    /// Target: the mean of the total delay that the nodes add to a packet [default: the least that is advised]
    #[arg(long, value_name = "DURATION", conflicts_with = "entropy")]
    latency: Option<Span>,
    /// Target, in place of --latency: each mix hides a packet among 2^BITS candidates
    #[arg(long, value_name = "BITS", allow_negative_numbers = true)]
    entropy: Option<f64>,
    /// Packets a second that each client sends as mail, or as cover when it has no mail
    #[arg(long, default_value_t = Traffic::default().payload_rate.get(), allow_negative_numbers = true)]
    pub(super) payload_rate: f64,
    /// Loops a second that each client sends: cover packets that return to it
    #[arg(long, default_value_t = Traffic::default().loop_rate.get(), allow_negative_numbers = true)]
    pub(super) loop_rate: f64,
    /// Drop packets a second that each client sends: cover that a provider discards
    #[arg(long, default_value_t = Traffic::default().drop_rate.get(), allow_negative_numbers = true)]
    drop_rate: f64,
    /// Datagrams a second that each client fetches from its provider, padding included
    #[arg(long, default_value_t = Traffic::default().pull_size.into(), allow_negative_numbers = true)]
    pub(super) pull_rate: f64,
    /// Loops a second that each mix and provider sends
    #[arg(long, default_value_t = Parameters::default().loop_rate.get(), allow_negative_numbers = true)]
    mix_loop_rate: f64,
    /// Layers of mixes
    #[arg(long, default_value_t = 3)]
    layers: u8,
    /// Mixes in each layer
    #[arg(long, default_value_t = 3)]
    pub(super) mixes_per_layer: u32,
    /// Providers: the nodes that clients connect to, and that store their mail
    #[arg(long, default_value_t = 3)]
    pub(super) providers: u32,
    /// How often the nodes change their keys
    #[arg(long, default_value = "20m")]
    epoch: Span,
    /// The size of each packet's payload
    #[arg(long, default_value_t = Geometry::DEFAULT.payload_bytes())]
    pub payload_bytes: usize,
    /// The packets a second that one core forwards [default: measured on this machine]
    #[arg(long, allow_negative_numbers = true)]
    pub core_rate: Option<f64>,
    /// The users at the default rates that one core of a provider serves, as `bench provider` gives it [default: measured on this machine, or estimated from --core-rate]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub users_per_core: Option<f64>,
    /// The packets a second that a provider's store can save and fetch [default: measured on this machine, or 10000 with --core-rate]
    #[arg(long, value_name = "RATE", allow_negative_numbers = true)]
    pub store_rate: Option<f64>,
    /// Packets a second, for each online user, that come for offline users and so go to the store
    #[arg(long, value_name = "RATE", default_value_t = 0.1, allow_negative_numbers = true)]
    pub(super) offline_mail_rate: f64,
    /// The cores that a provider's host has for workers
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub(super) provider_cores: u32,
    /// The memory of a provider's host, in GiB
    #[arg(long, value_name = "GIB", default_value_t = 256.0, allow_negative_numbers = true)]
    pub(super) provider_memory: f64,
    /// The bandwidth of a provider's host in each direction, in Gbit/s
    #[arg(long, value_name = "GBITS", default_value_t = 100.0, allow_negative_numbers = true)]
    pub(super) provider_bandwidth: f64,
}

impl PlanRequest {
    /// Checks the request, and derives the network's parameters from it.
    pub fn parameters(&self) -> Result<Parameters, Impossible> {
        within("users", self.users, 1.0..=4e9)?;
        within("payload-rate", self.payload_rate, 1e-6..=1000.0)?;
        let rates = [
            ("loop-rate", self.loop_rate),
            ("drop-rate", self.drop_rate),
            ("pull-rate", self.pull_rate),
        ];
        rates.into_iter().try_for_each(|(flag, rate)| within(flag, rate, 0.0..=1000.0))?;
        within("mix-loop-rate", self.mix_loop_rate, 0.0..=10_000.0)?;
        within("layers", self.layers, 1.0..=10.0)?;
        within("mixes-per-layer", self.mixes_per_layer, 1.0..=10_000.0)?;
        within("providers", self.providers, 1.0..=10_000.0)?;
        within("payload-bytes", self.payload_bytes as f64, 256.0..=2900.0)?;
        self.core_rate.map(|rate| within("core-rate", rate, 1.0..=1e9)).transpose()?;
        self.entropy.map(|bits| within("entropy", bits, 2.0..=40.0)).transpose()?;
        self.users_per_core.map(|users| within("users-per-core", users, 1.0..=1e9)).transpose()?;
        self.store_rate.map(|rate| within("store-rate", rate, 1.0..=1e9)).transpose()?;
        within("offline-mail-rate", self.offline_mail_rate, 0.0..=1000.0)?;
        within("provider-cores", self.provider_cores, 1.0..=MOST_WORKERS as f64)?;
        within("provider-memory", self.provider_memory, 0.25..=1e5)?;
        within("provider-bandwidth", self.provider_bandwidth, 0.001..=1e4)?;
        self.derive_parameters()
    }

    pub(super) fn derive_parameters(&self) -> Result<Parameters, Impossible> {
        let refuse =
            |cause: &dyn std::fmt::Display| Impossible(format!("no network can do that: {cause}"));
        let mut parameters = Parameters::default();
        parameters.layers = self.layers;
        parameters.epoch = EpochLength::new(self.epoch.0).map_err(|cause| refuse(&cause))?;
        parameters.clock_skew = parameters.clock_skew.min(self.epoch.0);
        parameters.geometry = Geometry::new(parameters.path_hops().max(5), self.payload_bytes)
            .map_err(|cause| refuse(&cause))?;
        parameters.mean_delay = match (self.entropy, self.latency) {
            (Some(bits), _) => {
                Duration::try_from_secs_f64(bits.exp2() / std::f64::consts::E / self.mix_rate())
                    .unwrap_or(Duration::MAX)
            }
            (None, Some(latency)) => latency.0 / self.delays(),
            (None, None) => Traffic::advised_mean_delay(self.user_rate()),
        };
        if !(Duration::from_nanos(1)..=Duration::from_secs(720)).contains(&parameters.mean_delay) {
            let seconds = parameters.mean_delay.as_secs_f64();
            return Err(refuse(&format!(
                "the target needs a mean delay of {seconds:.3e} s at each hop, but that must be \
                 above zero and at most 12 minutes"
            )));
        }
        parameters.max_delay = Parameters::max_delay_for(parameters.mean_delay);
        parameters.validate().map(|()| parameters).map_err(|cause| refuse(&cause))
    }

    /// How often a packet is delayed: at the sender's provider, and once in each layer.
    pub(super) fn delays(&self) -> u32 {
        u32::from(self.layers) + 1
    }

    pub(super) fn user_rate(&self) -> f64 {
        self.payload_rate + self.loop_rate + self.drop_rate
    }

    /// The loops a second of all nodes together, with so many `providers`. Each crosses every layer once.
    pub(super) fn node_loops(&self, providers: u32) -> f64 {
        self.mix_loop_rate
            * (f64::from(self.layers) * f64::from(self.mixes_per_layer) + f64::from(providers))
    }

    pub(super) fn mix_rate(&self) -> f64 {
        (f64::from(self.users) * self.user_rate() + self.node_loops(self.providers))
            / f64::from(self.mixes_per_layer)
    }
}
