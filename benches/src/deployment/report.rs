//! A deployment's figures, as a table and a picture.

use std::fmt;

use anyhow::Result;
use loopmix_plot::{Panel, Series};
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
    /// Which it was.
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
                    line("all packets", |p| (p.per_minute, p.throughput)),
                    line("mail", |p| (p.per_minute, p.goodput)),
                ],
                ..Panel::new("One mix's traffic", "each client's packets a minute", "packets/s")
            },
            Scenario::Overhead => Panel {
                series: vec![
                    line("mean", |p| (p.clients.into(), p.latency_mean_ms)),
                    line("median", |p| (p.clients.into(), p.latency_quantiles_ms[0])),
                ],
                ..Panel::new("A loop's round trip without delays", "clients", "ms")
            },
            Scenario::Latency => {
                let seen = self
                    .points
                    .iter()
                    .flat_map(|point| &point.latency_cdf)
                    .map(|&(ms, share)| (ms / 1e3, share));
                let model = (0..=60)
                    .map(|step| f64::from(step) / 10.0)
                    .map(|seconds| (seconds, gamma_cdf(4, 2.0 * seconds)));
                Panel {
                    series: vec![
                        Series::measured(
                            "real loops",
                            seen.filter(|point| (0.2..=6.0).contains(&point.0)),
                        ),
                        Series::model("Gamma(4, 2)", model),
                    ],
                    ..Panel::new("A loop's round trip at μ = 2", "seconds", "share that is back")
                }
            }
        };
        loopmix_plot::svg(&[panel])
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "clients  each/min  throughput/s  goodput/s  dropped  loops    mean ms      sd ms     p50 ms     p99 ms"
        )?;
        self.points.iter().try_for_each(|p| {
            let [p50, p99] = p.latency_quantiles_ms;
            write!(
                f,
                "\n{:7} {:9.0} {:13.1} {:10.1} {:8} {:6}",
                p.clients, p.per_minute, p.throughput, p.goodput, p.dropped, p.loops
            )?;
            write!(f, " {:10.2} {:10.2} {p50:10.2} {p99:10.2}", p.latency_mean_ms, p.latency_sd_ms)
        })
    }
}
