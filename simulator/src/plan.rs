//! Capacity planning: the delay, entropy and each node's resources for a number of users.

use std::time::Duration;

use loopmix_config::Span;
use loopmix_crypto::Geometry;
use loopmix_protocol::{EpochLength, Parameters, Traffic, link};
use loopmix_sizing::{ReceiveBuffer, filter, frames};
use serde::Serialize;

use crate::Impossible;
use crate::experiment::within;
use crate::mix::steady_entropy;
use crate::stats::gamma_quantile;

/// A node is sized for twice its mean load.
const HEADROOM: f64 = 2.0;

/// The bytes that IPv6, UDP and Ethernet add to a datagram, preamble and inter-frame gap included.
const WIRE_OVERHEAD: usize = 40 + 8 + 38;

/// The load and the target to size a network for
#[derive(Clone, Debug, clap::Args)]
pub struct PlanRequest {
    /// Clients that are online at once
    #[arg(long)]
    users: u32,
    /// Target: the mean of the total delay that the nodes add to a packet [default: the least that is advised]
    #[arg(long, value_name = "DURATION", conflicts_with = "entropy")]
    latency: Option<Span>,
    /// Target, in place of --latency: each mix hides a packet among 2^BITS candidates
    #[arg(long, value_name = "BITS", allow_negative_numbers = true)]
    entropy: Option<f64>,
    /// Packets a second that each client sends as mail, or as cover when it has no mail
    #[arg(long, default_value_t = Traffic::default().payload_rate.get(), allow_negative_numbers = true)]
    payload_rate: f64,
    /// Loops a second that each client sends: cover packets that return to it
    #[arg(long, default_value_t = Traffic::default().loop_rate.get(), allow_negative_numbers = true)]
    loop_rate: f64,
    /// Drop packets a second that each client sends: cover that a provider discards
    #[arg(long, default_value_t = Traffic::default().drop_rate.get(), allow_negative_numbers = true)]
    drop_rate: f64,
    /// Datagrams a second that each client fetches from its provider, padding included
    #[arg(long, default_value_t = Traffic::default().pull_size.into(), allow_negative_numbers = true)]
    pull_rate: f64,
    /// Loops a second that each mix and provider sends
    #[arg(long, default_value_t = Parameters::default().loop_rate.get(), allow_negative_numbers = true)]
    mix_loop_rate: f64,
    /// Layers of mixes
    #[arg(long, default_value_t = 3)]
    layers: u8,
    /// Mixes in each layer
    #[arg(long, default_value_t = 3)]
    mixes_per_layer: u16,
    /// Providers: the nodes that clients connect to, and that store their mail
    #[arg(long, default_value_t = 3)]
    providers: u16,
    /// How often the nodes change their keys
    #[arg(long, default_value = "20m")]
    epoch: Span,
    /// The size of each packet's payload
    #[arg(long, default_value_t = Geometry::DEFAULT.payload_bytes())]
    pub payload_bytes: usize,
    /// The packets a second that one core forwards [default: measured on this machine]
    #[arg(long, allow_negative_numbers = true)]
    pub core_rate: Option<f64>,
}

/// A network's predicted delay and entropy, and the resources that its nodes need.
#[derive(Clone, Debug, Serialize)]
pub struct CapacityPlan {
    mean_delay_ms: f64,
    entropy_bits: f64,
    latency_ms: Percentiles,
    core_rate: f64,
    mix: NodePlan,
    provider: NodePlan,
    /// Weak anonymity or exceeded limits that the operator should know of.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
}

#[derive(Clone, Debug, Serialize)]
struct NodePlan {
    packets_per_second: f64,
    pool_mean: f64,
    cores: u64,
    frames_mib: u64,
    filter_mib: u64,
    other_tables_mib: u64,
    megabits_in: f64,
    megabits_out: f64,
    held_packets: u64,
    max_rate: u64,
}

/// One node's load. Each field is a count per second.
struct Load {
    unwrapped: f64,
    delayed: f64,
    /// Entries added to the replay filter.
    tags: f64,
    datagrams_in: f64,
    datagrams_out: f64,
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

    /// Works the plan out for cores that each forward `core_rate` packets a second.
    pub fn plan(&self, core_rate: f64) -> Result<CapacityPlan, Impossible> {
        let parameters = self.parameters()?;
        let delay = parameters.mean_delay.as_secs_f64();
        let mixed = self.mix_rate();
        let users = f64::from(self.users) / f64::from(self.providers);
        let mix = Load {
            unwrapped: mixed,
            delayed: mixed,
            tags: mixed,
            datagrams_in: mixed,
            datagrams_out: mixed,
        };
        // A provider is the first hop of its users' packets and the last of as many others.
        let own = users * self.user_rate();
        let loops = self.node_loops() / f64::from(self.providers);
        let pulls = users * self.pull_rate / f64::from(Traffic::default().pull_size);
        let provider = Load {
            unwrapped: 2.0 * own + loops,
            delayed: own + loops,
            tags: 3.0 * own + loops + pulls,
            datagrams_in: 2.0 * own + loops + pulls,
            datagrams_out: own + loops + users * self.pull_rate,
        };
        let [mix, provider] = [mix, provider].map(|load| size_node(&load, &parameters, core_rate));

        let mut warnings = Vec::new();
        if mix.pool_mean < 2.0 {
            warnings.push(format!(
                "on average {:.2} packets wait at a mix, under 2, so packets are easy to trace; \
                 raise the target or use fewer mixes per layer",
                mix.pool_mean
            ));
        }
        let sent_per_delay = self.user_rate() * delay;
        let advised = Traffic::advised_mean_delay(self.user_rate());
        if parameters.mean_delay < advised {
            warnings.push(format!(
                "a client sends {sent_per_delay:.2} packets per mean delay, under the 2 that the \
                 Loopix paper advises, so senders are easier to tell apart; raise the clients' rates, \
                 or the target to --latency {}",
                Span(advised * self.delays()).to_string().replace(' ', "")
            ));
        }
        if provider.max_rate.max(mix.max_rate) as f64 * parameters.key_lifetime().as_secs_f64()
            > filter::MOST_TAGS as f64
        {
            warnings.push(
                "a node would see more packets under one key than its replay filter can record \
                 (4 billion); shorten --epoch or add nodes"
                    .into(),
            );
        }
        let [p50, p90, p99] =
            [0.5, 0.9, 0.99].map(|chance| 1e3 * delay * gamma_quantile(self.delays(), chance));
        Ok(CapacityPlan {
            mean_delay_ms: 1e3 * delay,
            entropy_bits: steady_entropy(mix.pool_mean),
            latency_ms: Percentiles { p50, p90, p99 },
            core_rate,
            mix,
            provider,
            warnings,
        })
    }

    /// How often a packet is delayed: at the sender's provider, and once in each layer.
    fn delays(&self) -> u32 {
        u32::from(self.layers) + 1
    }

    fn user_rate(&self) -> f64 {
        self.payload_rate + self.loop_rate + self.drop_rate
    }

    /// The loops a second of all nodes together. Each crosses every layer once.
    fn node_loops(&self) -> f64 {
        self.mix_loop_rate
            * (f64::from(self.layers) * f64::from(self.mixes_per_layer) + f64::from(self.providers))
    }

    fn mix_rate(&self) -> f64 {
        (f64::from(self.users) * self.user_rate() + self.node_loops())
            / f64::from(self.mixes_per_layer)
    }
}

fn size_node(load: &Load, parameters: &Parameters, core_rate: f64) -> NodePlan {
    let datagram = link::datagram_bytes(parameters.geometry);
    let pool_mean = load.delayed * parameters.mean_delay.as_secs_f64();
    let cores = (HEADROOM * load.unwrapped / core_rate).ceil();
    let held_packets = (HEADROOM * pool_mean / cores).ceil().max(4096.0);
    let max_rate = (HEADROOM * load.tags).ceil();
    // The NIC is unknown, so assume the frame size that suits any.
    let frames_per_worker =
        frames::bytes_per_worker(held_packets as u64, ReceiveBuffer::safe_frame_size());
    let tags = filter::capacity(max_rate as u64, parameters);
    let filters = filter::most_at_once(parameters);
    let other_tables = frames::xdp_record_bytes(held_packets as u64, cores as u64)
        .saturating_add(filter::recent_datagram_bytes(tags) * filters);
    let mebibytes = |bytes: u64| bytes.div_ceil(1 << 20);
    let megabits = |datagrams: f64| datagrams * (8 * (datagram + WIRE_OVERHEAD)) as f64 / 1e6;
    NodePlan {
        packets_per_second: load.unwrapped,
        pool_mean,
        cores: cores as u64,
        frames_mib: mebibytes(frames_per_worker.saturating_mul(cores as u64)),
        filter_mib: mebibytes(filter::bytes(tags) * filters),
        other_tables_mib: mebibytes(other_tables),
        megabits_in: megabits(load.datagrams_in),
        megabits_out: megabits(load.datagrams_out),
        held_packets: held_packets as u64,
        max_rate: max_rate as u64,
    }
}

impl std::fmt::Display for CapacityPlan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Percentiles { p50, p90, p99 } = self.latency_ms;
        let bits = self.entropy_bits;
        writeln!(f, "mean delay  {:.3} ms at each hop", self.mean_delay_ms)?;
        writeln!(
            f,
            "entropy     {bits:.1} bits: each mix hides a packet among about {:.0}",
            bits.exp2()
        )?;
        writeln!(
            f,
            "latency     median {p50:.0} ms, 90% within {p90:.0} ms, 99% within {p99:.0} ms"
        )?;
        writeln!(
            f,
            "            plus network transit, and the wait for the recipient's next pull"
        )?;
        writeln!(f, "one core    forwards {:.0} packets/s", self.core_rate)?;
        writeln!(f, "\n{:30}{:>12}{:>15}", "", "each mix", "each provider")?;
        type Figure = fn(&NodePlan) -> f64;
        let rows: [(&str, Figure); 10] = [
            ("load, packets/s", |node| node.packets_per_second),
            ("packets held, on average", |node| node.pool_mean),
            ("cores, for twice that load", |node| node.cores as f64),
            ("packet buffers, MiB at most", |node| node.frames_mib as f64),
            ("replay filters, MiB", |node| node.filter_mib as f64),
            ("other tables, MiB at most", |node| node.other_tables_mib as f64),
            ("traffic in, Mbit/s", |node| node.megabits_in.ceil()),
            ("traffic out, Mbit/s", |node| node.megabits_out.ceil()),
            ("set dataplane.held_packets to", |node| node.held_packets as f64),
            ("set dataplane.max_rate to", |node| node.max_rate as f64),
        ];
        rows.iter().try_for_each(|(label, value)| {
            writeln!(f, "{label:30}{:12.0}{:15.0}", value(&self.mix), value(&self.provider))
        })
    }
}
