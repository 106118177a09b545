//! `loopmix bench sweep`: measures a whole router at a range of loads.

use std::path::PathBuf;

use anyhow::Result;
use loopmix_benches::sweep::{Step, chart, run};

use super::flags::{Load, Router};
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    chart: Chart,
    #[command(flatten)]
    router: Router,
}

#[derive(clap::Args)]
pub(super) struct Chart {
    /// Write a chart of throughput and lateness against offered load to this file
    #[arg(long, value_name = "FILE")]
    pub(super) svg: Option<PathBuf>,
}

impl Chart {
    pub(super) fn draw(&self, steps: &[Step]) -> Result<()> {
        super::write_svg(self.svg.as_deref(), || chart(steps))
    }
}

pub(super) fn main(args: &Args) -> Result<()> {
    let sweep = run(&args.load.apply(args.router.options()), &Progress::new()?)?;
    args.router.common.output.print_beside(args.chart.svg.as_deref(), &sweep, |sweep| {
        format!(
            "{}\nhighest rate (saturation): {:.0} packets/s",
            table(&sweep.steps),
            sweep.saturation.packets_per_second
        )
    })?;
    args.chart.draw(&sweep.steps)
}

const TABLE_HEADER: &str = "\
Rates are in packets. Pace is the share of the packets due that had arrived when the trial ended.
                                              lateness, µs
offered/s forwarded/s     loss    pace     median       p99  dropped";

pub(super) fn table(steps: &[Step]) -> String {
    let row = |Step { rate, loss, report, .. }: &Step| {
        format!(
            "\n{rate:9.0} {:11.0} {:7.3}% {:6.1}% {:10.0} {:9.0}  {}",
            report.packets_per_second,
            100.0 * loss,
            100.0 * report.pace,
            report.lateness_us.p50,
            report.lateness_us.p99,
            report.drops()
        )
    };
    let router = steps.first().map(|Step { report, .. }| {
        format!("{}, {} worker(s)\n", report.backend_and_mode(), report.workers)
    });
    router.unwrap_or_default() + TABLE_HEADER + &steps.iter().map(row).collect::<String>()
}
