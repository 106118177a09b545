//! `loopmix run`

use std::time::Duration;

use anyhow::Result;
use loopmix_router::{Node, NodeConfig};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let config = NodeConfig::from_file(&args.config.read()?)?;
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let node = Node::start(config)?;
    let mut draining = false;
    while node.is_running() {
        match signals.pending().next() {
            None => std::thread::sleep(Duration::from_millis(20)),
            Some(_) if draining => break,
            Some(_) => {
                log::info!("sending what is held, then stopping; signal again to stop at once");
                node.drain();
                draining = true;
            }
        }
    }
    node.stop()
}
