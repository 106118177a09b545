//! `loopmix bench sweep`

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
    picture: Picture,
    #[command(flatten)]
    router: Router,
}

#[derive(clap::Args)]
pub(super) struct Picture {
    /// Draw throughput and lateness against offered load into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Picture {
    pub(super) fn draw(&self, steps: &[Step]) -> Result<()> {
        super::write_picture(self.svg.as_deref(), || chart(steps))
    }
}

pub(super) fn main(args: &Args) -> Result<()> {
    let sweep = run(&args.load.apply(args.router.options()), &Progress::new()?)?;
    args.router.common.output.print(&sweep, |sweep| {
        format!(
            "{}\nsaturation {:.0} packets/s",
            table(&sweep.steps),
            sweep.saturation.packets_per_second
        )
    })?;
    args.picture.draw(&sweep.steps)
}

pub(super) fn table(steps: &[Step]) -> String {
    let row = |Step { rate, loss, report, .. }: &Step| {
        format!(
            "\n{rate:9.0} {:11.0} {:7.3}% {:6.1}% {:9.0} {:9.0}  {}",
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
    router.unwrap_or_default()
        + "offered/s forwarded/s     loss    pace    p50 µs    p99 µs  dropped"
        + &steps.iter().map(row).collect::<String>()
}
