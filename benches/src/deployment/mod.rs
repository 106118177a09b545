//! Repeats the three measurements of the Loopix paper's evaluation, on its topology of six mixes
//! and four providers.

mod network;
mod report;

use std::str::FromStr;
use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_crypto::Format;
use loopmix_node::Status;
use loopmix_protocol::histogram::Distribution;

use self::network::{Network, Setting};
pub use self::report::{Point, Report};
use crate::Observer;
use crate::observer::check_interrupt;

/// Each client's packets a minute in the throughput scenario. The paper starts at the first rate.
/// With 500 clients, the last exceeds the paper's limit for a mix, yet two cores can carry it.
const RATES_PER_MINUTE: [f64; 4] = [5.0, 25.0, 50.0, 75.0];

/// Each node's loops a second. The paper's one or fewer would take too long to give enough samples.
const NODE_LOOPS: f64 = 10.0;

/// One of the paper's measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scenario {
    /// A mix's throughput and goodput against the clients' rate, with delays of 1 ms.
    Throughput,
    /// The latency of loops without delays, against the number of clients.
    Overhead,
    /// The latency of loops, with a mean delay of 500 ms at each hop.
    Latency,
}

impl FromStr for Scenario {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "throughput" => Ok(Self::Throughput),
            "overhead" => Ok(Self::Overhead),
            "latency" => Ok(Self::Latency),
            _ => Err("expected throughput, overhead or latency"),
        }
    }
}

/// Measures each of the scenario's points on a fresh network, with up to `clients` clients.
pub fn run(
    scenario: Scenario,
    clients: u16,
    format: Format,
    duration: Option<Duration>,
    observer: &dyn Observer,
) -> Result<Report> {
    let setting = |clients, delay_ms, per_minute: [f64; 3]| Setting {
        clients,
        mean_delay: Duration::from_millis(delay_ms),
        format,
        node_loops: NODE_LOOPS,
        client_rates: per_minute.map(|rate| rate / 60.0),
    };
    let (settings, seconds) = match scenario {
        Scenario::Throughput => (
            RATES_PER_MINUTE
                .map(|sum| setting(clients, 1, [0.6, 0.2, 0.2].map(|part| part * sum)))
                .into(),
            8,
        ),
        Scenario::Overhead => (
            [1, 4, 7, 10]
                .map(|tenths| setting((clients * tenths).div_ceil(10), 0, [10.0; 3]))
                .into(),
            8,
        ),
        // A third of the paper's rates, since one small machine cannot carry them in full.
        Scenario::Latency => (vec![setting(clients, 500, [20.0; 3])], 30),
    };
    let duration = duration.unwrap_or(Duration::from_secs(seconds));
    let measure = |&setting| measure(setting, scenario == Scenario::Throughput, duration, observer);
    Ok(Report { scenario, points: settings.iter().map(measure).collect::<Result<_>>()? })
}

fn measure(
    setting: Setting,
    with_mail: bool,
    duration: Duration,
    observer: &dyn Observer,
) -> Result<Point> {
    let network = Network::start(setting, observer)?;
    let warm_up = Duration::from_secs(1) + 10 * setting.mean_delay;
    if with_mail {
        // Queue enough mail that no client runs out, with a wide margin for random variation.
        let expected = setting.client_rates[0] * ((warm_up + duration).as_secs_f64() + 5.0);
        let body =
            vec![0; (930 * (1.5 * expected + 4.0) as usize).min(loopmix_client::MAX_MESSAGE_BYTES)];
        for (client, next) in network.clients.iter().zip(network.clients.iter().cycle().skip(1)) {
            check_interrupt(observer)?;
            client.send(&next.address(), &body)?;
        }
    }
    let queued = || network.clients.iter().map(|client| client.status().held).sum::<u64>();
    let run_for = |time, task| {
        let start = Instant::now();
        while start.elapsed() < time {
            check_interrupt(observer)?;
            observer.progress(
                task,
                start.elapsed().as_millis() as usize,
                time.as_millis() as usize,
            );
            std::thread::sleep(Duration::from_millis(50));
        }
        anyhow::Ok((network.mixes(), Instant::now(), network.dropped()))
    };
    let (before, start, dropped_before) = run_for(warm_up, "warming up")?;
    let queued_before = queued();
    let (after, end, dropped_after) = run_for(duration, "measuring")?;
    let queued_after = queued();

    let per_second = |count: u64| count as f64 / (end - start).as_secs_f64();
    let forwarded = |mixes: &[Status]| mixes.iter().map(|mix| mix.forwarded).sum::<u64>();
    let (mean_us, sd_us, loops) = latency_between(&before, &after);
    Ok(Point {
        clients: setting.clients,
        per_minute: 60.0 * setting.client_rates.iter().sum::<f64>(),
        throughput: per_second(forwarded(&after) - forwarded(&before)) / after.len() as f64,
        // A mix cannot tell mail from cover, so count it at the clients. Each of a layer's two
        // mixes carries half.
        goodput: per_second(queued_before - queued_after) / 2.0,
        dropped: dropped_after - dropped_before,
        loops,
        latency_mean_ms: mean_us / 1e3,
        latency_sd_ms: sd_us / 1e3,
        latency_quantiles_ms: quantiles(&after),
        latency_cdf: cdf_between(&before, &after, loops),
    })
}

/// The round-trip times of each mix's loops since it started, in microseconds.
fn round_trips(mixes: &[Status]) -> impl Iterator<Item = &Distribution> {
    mixes.iter().map(|mix| &mix.loops.summary.latency_us)
}

/// The mean, standard deviation and number of the round trips that ended between two statuses.
fn latency_between(before: &[Status], after: &[Status]) -> (f64, f64, u64) {
    let increase = |moment: fn(&Distribution) -> f64| {
        let sum = |mixes| round_trips(mixes).map(|d| d.count as f64 * moment(d)).sum::<f64>();
        sum(after) - sum(before)
    };
    let count = increase(|_| 1.0);
    let mean = increase(|d| d.mean) / count;
    let square = increase(|d| d.mean * d.mean + d.sd * d.sd) / count;
    (mean, (square - mean * mean).max(0.0).sqrt(), count as u64)
}

/// The median and the 99th percentile since the start, averaged over the mixes.
fn quantiles(mixes: &[Status]) -> [f64; 2] {
    let mean = |pick: fn(&Distribution) -> u64| {
        round_trips(mixes).map(pick).sum::<u64>() as f64 / mixes.len() as f64
    };
    [mean(|d| d.p50) / 1e3, mean(|d| d.p99) / 1e3]
}

/// For each histogram bucket: its limit in milliseconds, and the share of the loops within it.
fn cdf_between(before: &[Status], after: &[Status], loops: u64) -> Vec<(f64, f64)> {
    let up_to = |mixes: &[Status], limit: u64| -> u64 {
        let buckets = round_trips(mixes).flat_map(|times| &times.buckets);
        buckets.filter(|bucket| bucket.0 <= limit).map(|bucket| bucket.1).sum()
    };
    let buckets = &after[0].loops.summary.latency_us.buckets;
    let limits = buckets.iter().map(|bucket| bucket.0).filter(|&limit| limit < u64::MAX);
    limits
        .map(|limit| {
            (limit as f64 / 1e3, (up_to(after, limit) - up_to(before, limit)) as f64 / loops as f64)
        })
        .collect()
}
