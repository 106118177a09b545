//! `loopmix demo`: runs the demo network, and prints its events and totals.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_crypto::Format;
use loopmix_setup::DemoConsole;

use crate::signals::{BRIEFLY, Signals};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many seconds to keep sending mail
    #[arg(long, default_value = "4", value_parser = parse_seconds)]
    seconds: Duration,
    /// The packet format: sphinx, or the faster but unaudited kem
    #[arg(long, default_value_t)]
    format: Format,
    /// Print the totals as one JSON object, and the events on standard error
    #[arg(long)]
    json: bool,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds =
        Some(loopmix_base::config::parse_seconds(text)?).filter(|it| (0.0..=86_400.0).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or("expected from 0 to 86400 seconds")
}

struct Terminal {
    signals: Signals,
    json: bool,
}

impl DemoConsole for Terminal {
    fn print(&mut self, line: &str) {
        let _ = if self.json {
            writeln!(std::io::stderr(), "{line}")
        } else {
            writeln!(std::io::stdout(), "{line}")
        };
    }

    fn is_interrupted(&mut self) -> bool {
        self.signals.wait(BRIEFLY).is_some()
    }
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let mut terminal = Terminal { signals: Signals::listen()?, json: args.json };
    let report = loopmix_setup::demo(args.seconds, args.format, &mut terminal)?;
    let text = if args.json { serde_json::to_string(&report)? } else { format!("\n{report}") };
    writeln!(std::io::stdout(), "{text}")?;
    ensure!(report.is_complete(), "some mail did not arrive; the machine may be overloaded");
    Ok(())
}
