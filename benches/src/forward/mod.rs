//! A real router between a generator and a sink.

mod measure;
mod namespace;
mod options;
mod plan;
mod report;
mod rig;
mod wire;

use anyhow::Result;
pub use options::Options;
pub use report::{Lateness, Report};

use self::measure::measure;
use self::plan::Plan;
use self::rig::Rig;
use self::wire::Wire;
use crate::Observer;
use crate::load::{Audit, Supply};

/// Runs the benchmark. The error is a [`BadOption`](crate::BadOption) if `options` are at fault.
///
/// A router that misbehaves still gets a report: see [`Report::verdict`].
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Report> {
    let plan = Plan::new(options)?;
    // The router comes first, so that a host which cannot run it wastes no time on packets.
    let rig = set_up(&plan, observer)?;
    plan.caveats().iter().for_each(|caveat| observer.note(caveat));
    let supply = Supply::build(&rig.path, rig.epoch, &plan.parameters, plan.packets, observer)?;
    let run = measure(&plan, &rig, &supply, observer)?;
    let path = rig.stop();
    let audit = Audit::new(&path, &run.sent, supply.delays(), &run.capture, observer)?;
    let report = Report::new(&plan, &run, &audit);
    report.caveats().iter().for_each(|caveat| observer.note(caveat));
    Ok(report)
}

fn set_up(plan: &Plan, observer: &dyn Observer) -> Result<Rig> {
    let on_xdp =
        || Rig::start(plan, "xdp", Wire::veth(plan.options.workers, plan.datagram_bytes())?);
    match plan.options.backend.as_str() {
        "xdp" => on_xdp(),
        "auto" => on_xdp().or_else(|cause| {
            observer.note(&format!("using a socket backend on loopback, not xdp: {cause:#}"));
            Rig::start(plan, "auto", Wire::Loopback)
        }),
        sockets => Rig::start(plan, sockets, Wire::Loopback),
    }
}
