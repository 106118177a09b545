//! `loopmix top`: checks the arguments, and starts the live view of a node.

mod history;
mod screen;
mod tables;
#[cfg(test)]
mod tests;
pub(crate) mod units;
mod view;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_base::config::{Role, Span};
use loopmix_base::sockets::control_socket::{self, Common};

use crate::options::{Config, UsageError};
use crate::signals::Signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// How often to refresh the figures
    #[arg(long, value_name = "DURATION", default_value = "1s")]
    interval: Span,
}

pub(crate) fn main(Args { config, interval }: &Args) -> Result<()> {
    let file = config.read()?;
    let usage = |problem: &str| UsageError(problem.into());
    ensure!(interval.0 >= Duration::from_millis(100), usage("--interval must be at least 100ms"));
    ensure!(
        matches!(file.role()?, Role::Mix | Role::Provider),
        usage("`top` shows a mix or a provider; for other roles, use `loopmix status`")
    );
    ensure!(
        std::io::stdout().is_terminal(),
        usage("`top` needs a terminal; in a script, use `loopmix status --json`")
    );
    let state_dir = file.state_dir()?;
    let mut signals = Signals::listen()?;
    let ask = move || control_socket::ask(&state_dir, &Common::Status);
    screen::run(interval.0, ask, || signals.any())
}
