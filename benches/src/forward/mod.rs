//! Benchmarks forwarding: a real router between a load generator and a sink.

mod measure;
mod options;
pub(crate) mod plan;
mod report;
pub(crate) mod router;
pub(crate) mod testbed;

use anyhow::Result;
pub use options::Options;
pub use report::{Lateness, Report};

use self::plan::RunPlan;
use self::testbed::Testbed;
use crate::Observer;

/// Runs the benchmark. The error is a [`BadOption`](crate::BadOption) if `options` are at fault.
///
/// A router that misbehaves still gets a report: see [`Report::verdict`].
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Report> {
    let plan = RunPlan::new(options)?;
    // The router comes first, so that a host which cannot run it wastes no time on packets.
    let mut testbed = Testbed::local(&plan, observer)?;
    plan.caveats().iter().for_each(|caveat| observer.note(caveat));
    let supply = testbed.supply(&plan, observer)?;
    let report = testbed.trial(&plan, &supply, observer)?;
    report.caveats(&plan).iter().for_each(|caveat| observer.note(caveat));
    Ok(report)
}
