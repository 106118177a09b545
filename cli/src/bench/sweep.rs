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
        let (late, rate_out) = (&report.lateness_us, report.packets_per_second);
        format!(
            "\n{rate:9.0} {rate_out:11.0} {:7.3}% {:9.0} {:9.0}",
            100.0 * loss,
            late.p50,
            late.p99
        )
    };
    "offered/s forwarded/s     loss    p50 µs    p99 µs".to_owned()
        + &steps.iter().map(row).collect::<String>()
}
