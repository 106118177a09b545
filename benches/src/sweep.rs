//! Measures throughput and lateness at a range of offered loads.

use anyhow::Result;
use loopmix_simulator::plot::{Panel, Series};
use serde::Serialize;

use crate::Observer;
use crate::forward::plan::RunPlan;
use crate::forward::testbed::Testbed;
use crate::forward::{Options, Report};

/// The loads to offer, as multiples of the rate at saturation.
const LOADS: [f64; 8] = [0.1, 0.25, 0.5, 0.7, 0.85, 1.0, 1.25, 1.5];

/// One trial at a fixed rate.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// The packets a second that the generator was to send.
    pub rate: f64,
    /// The share of them that did not reach the sink.
    pub loss: f64,
    /// All that was measured.
    #[serde(flatten)]
    pub report: Report,
}

impl Step {
    pub(crate) fn new(rate: f64, report: Report) -> Self {
        Self { rate, loss: 1.0 - report.forwarded as f64 / report.offered.max(1) as f64, report }
    }
}

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Sweep {
    /// The first trial. The other loads are multiples of its rate.
    pub saturation: Report,
    /// The others, by rising rate.
    pub steps: Vec<Step>,
}

/// Finds the rate at saturation, then offers from a tenth of it to one and a half times as much.
/// `options.rate` is ignored.
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Sweep> {
    let plan = RunPlan::new(&Options { rate: None, ..options.clone() })?;
    let largest = plan.at_rate(plan.ceiling * LOADS[LOADS.len() - 1]);
    let mut testbed = Testbed::local(&largest, observer)?;
    let supply = testbed.supply(&largest, observer)?;
    let saturation = testbed.trial(&plan.within(&supply), &supply, observer)?;
    saturation.verdict()?;
    let step = |load: &f64| {
        let rate = (load * saturation.packets_per_second).max(1.0).round();
        let report = testbed.trial(&plan.at_rate(rate).within(&supply), &supply, observer)?;
        report.verdict().map(|()| Step::new(rate, report))
    };
    Ok(Sweep { steps: LOADS.iter().map(step).collect::<Result<_>>()?, saturation })
}

/// Draws `steps`, which must be by rising rate.
pub fn chart(steps: &[Step]) -> Result<String> {
    let line = |name, value: fn(&Report) -> f64| {
        Series::measured(name, steps.iter().map(|s| (s.rate, value(&s.report))))
    };
    let about =
        steps.first().map(|Step { report, .. }| format!(": {}, {}", report.backend, report.kernel));
    let panel = |title: &str, y_label: &str, log_y, series| Panel {
        title: format!("{title}{}", about.as_deref().unwrap_or_default()),
        x_label: "offered load (packets/s)".into(),
        y_label: y_label.into(),
        log_x: false,
        log_y,
        series,
    };
    let lossless = steps.iter().map(|step| (step.rate, step.rate));
    let throughput =
        vec![line("measured", |r| r.packets_per_second).with_model("without loss", lossless)];
    let lateness =
        vec![line("median", |r| r.lateness_us.p50), line("99th percentile", |r| r.lateness_us.p99)];
    loopmix_simulator::plot::svg(&[
        panel("Throughput", "forwarded (packets/s)", false, throughput),
        panel("Lateness", "time past due (µs)", true, lateness),
    ])
}
