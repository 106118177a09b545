//! The results of a deployment scenario, as a table and a chart.

use std::fmt;

use anyhow::Result;
use loopmix_simulator::plot::{Panel, Series};
use loopmix_simulator::stats::gamma_cdf;
use serde::Serialize;

use super::Scenario;

/// One network's figures.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// How many clients ran.
    pub clients: u16,
    /// Each one's packets a minute, of all kinds.
    pub per_minute: f64,
    /// The packets a second that one mix forwarded.
    pub throughput: f64,
    /// Those of them that were mail.
    pub goodput: f64,
    /// The packets that any node dropped.
    pub dropped: u64,
    /// The mixes' loops that were timed.
    pub loops: u64,
    /// Their mean round trip.
    pub latency_mean_ms: f64,
    /// Its standard deviation.
    pub latency_sd_ms: f64,
    /// Its median and its 99th percentile, warm-up included.
    pub latency_quantiles_ms: [f64; 2],
    /// Limits in milliseconds, each with the share of the loops that were back by then.
    pub latency_cdf: Vec<(f64, f64)>,
}

/// A scenario's figures.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The scenario that ran.
    pub scenario: Scenario,
    /// One for each network.
    pub points: Vec<Point>,
}

impl Report {
    /// Draws the scenario's result.
    pub fn chart(&self) -> Result<String> {
        let line = |name, point: fn(&Point) -> (f64, f64)| {
            Series::measured(name, self.points.iter().map(point))
        };
        let panel = match self.scenario {
            Scenario::Throughput => Panel {
                series: vec![
                    line("mail and cover", |p| (p.per_minute, p.throughput)),
                    line("mail only", |p| (p.per_minute, p.goodput)),
                ],
                ..Panel::new(
                    "Traffic through one mix",
                    "each client's sending rate (packets/minute)",
                    "forwarded (packets/s)",
                )
            },
            Scenario::Overhead => Panel {
                series: vec![
                    line("mean", |p| (p.clients.into(), p.latency_mean_ms)),
                    line("median", |p| (p.clients.into(), p.latency_quantiles_ms[0])),
                ],
                ..Panel::new(
                    "A loop's round trip without delays",
                    "number of clients",
                    "round-trip time (ms)",
                )
            },
            Scenario::Latency => Panel {
                series: vec![self.latency_series()],
                ..Panel::new(
                    "A loop's round trip with 0.5 s mean delays",
                    "round-trip time (s)",
                    "share of loops back by then",
                )
            },
        };
        loopmix_simulator::plot::svg(&[panel])
    }

    /// The round trips' CDF up to 6 s, with that of four exponential delays of 0.5 s each.
    fn latency_series(&self) -> Series {
        let cdf = self.points.iter().flat_map(|point| &point.latency_cdf);
        let measured = cdf.map(|&(ms, share)| (ms / 1e3, share));
        let times = (0..=60).map(|tenths| f64::from(tenths) / 10.0);
        let model = times.map(|seconds| (seconds, gamma_cdf(4, seconds / 0.5)));
        Series::measured("real loops", measured.filter(|point| (0.2..=6.0).contains(&point.0)))
            .with_model("Gamma distribution", model)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(concat!(
            "         packets/min  one mix, packets/s  packets   loops          loop round trip, ms\n",
            "clients   per client       all      mail  dropped   timed      mean  std dev   median      p99",
        ))?;
        for point in &self.points {
            let Point { clients, per_minute, throughput, goodput, dropped, loops, .. } = point;
            let Point { latency_mean_ms: mean, latency_sd_ms: sd, .. } = point;
            let [median, p99] = point.latency_quantiles_ms;
            write!(f, "\n{clients:7} {per_minute:12.0} {throughput:9.1} {goodput:9.1}")?;
            write!(f, " {dropped:8} {loops:7} {mean:9.2} {sd:8.2} {median:8.2} {p99:8.2}")?;
        }
        f.write_str("\nThe median and the 99th percentile (p99) include the warm-up.")?;
        if let (Scenario::Overhead, [first, .., last]) = (self.scenario, &self.points[..]) {
            write!(
                f,
                "\nFrom {} to {} clients, the mean round trip changes by {:+.2} ms, from {:.2} ms.",
                first.clients,
                last.clients,
                last.latency_mean_ms - first.latency_mean_ms,
                first.latency_mean_ms
            )?;
        }
        Ok(())
    }
}
