//! `loopmix bench serve` and `bench drive`: measure a router across a real link.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use loopmix_benches::forward::Options;
use loopmix_benches::two_hosts::{self, Outcome, Serve};

use super::flags::{Load, Output, Router};
use super::sweep::{Chart, table};
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct ServeArgs {
    /// This host's address, for the router (UDP) and for the control connection (TCP)
    #[arg(long, value_name = "IP:PORT", value_parser = loopmix_base::config::parse_address)]
    listen: SocketAddr,
    /// The host that runs `bench drive`; the router talks to no other
    #[arg(long, value_name = "IP")]
    load_host: IpAddr,
    /// Use xdp on this interface, with a worker for each of its queues
    #[arg(long, value_name = "NAME", conflicts_with = "workers")]
    interface: Option<String>,
    #[command(flatten)]
    router: Router,
}

#[derive(clap::Args)]
pub(crate) struct DriveArgs {
    /// Where `bench serve` listens
    #[arg(value_name = "IP:PORT", value_parser = loopmix_base::config::parse_address)]
    router: SocketAddr,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    chart: Chart,
    #[command(flatten)]
    output: Output,
}

pub(super) fn serve(args: &ServeArgs) -> Result<()> {
    let serve =
        Serve { listen: args.listen, load_host: args.load_host, interface: args.interface.clone() };
    two_hosts::serve(&serve, &args.router.options(), &Progress::new()?)
}

pub(super) fn drive(args: &DriveArgs) -> Result<()> {
    let outcome =
        two_hosts::drive(args.router, &args.load.apply(Options::default()), &Progress::new()?)?;
    args.output.print_beside(args.chart.svg.as_deref(), &outcome, text)?;
    args.chart.draw(&outcome.steps)
}

fn text(outcome: &Outcome) -> String {
    let Outcome { packets_per_second, pps_per_core, limited_elsewhere, steps, .. } = outcome;
    let limit = if *limited_elsewhere {
        "\nAbove that rate, the bottleneck was this host or the link, and not the router."
    } else {
        ""
    };
    let rate = format!("{packets_per_second:.0} packets/s, {pps_per_core:.0} per core");
    format!("{}\nhighest sustained rate with under 0.1% loss: {rate}{limit}", table(steps))
}
