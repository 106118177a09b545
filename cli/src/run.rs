//! `loopmix run`

use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_client::{ClientConfig, remote};
use loopmix_daemon::{Role, confine};
use loopmix_router::{Authority, AuthorityConfig, Node, NodeConfig};
use loopmix_setup::Fleet;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// End when this parent process does
    #[arg(long, hide = true, value_name = "PID")]
    parent: Option<u32>,
}

/// What a signal asks for.
pub(crate) enum Wish {
    Reload,
    Stop,
}

/// The signals that steer a foreground process.
pub(crate) struct Wishes(Signals);

impl Wishes {
    pub(crate) fn listen() -> Result<Self> {
        Ok(Self(Signals::new([SIGHUP, SIGINT, SIGTERM])?))
    }

    /// Takes the next one, or gives `None` after a short sleep.
    pub(crate) fn next(&mut self) -> Option<Wish> {
        let signal = self.0.pending().next();
        if signal.is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        signal.map(|signal| if signal == SIGHUP { Wish::Reload } else { Wish::Stop })
    }
}

pub(crate) fn main(args: &Args) -> Result<()> {
    args.parent.map(Fleet::die_with).transpose()?;
    let (file, wishes) = (args.config.read()?, Wishes::listen()?);
    if !confine::protect_secrets(file.names_user())? {
        log::debug!("memory is not locked, so secrets can reach swap; lift the memlock limit");
    }
    match file.role()? {
        Role::Mix | Role::Provider => node(Node::start(NodeConfig::from_file(&file)?)?, wishes),
        Role::Client => client(ClientConfig::from_file(&file)?, wishes),
        Role::Authority => {
            authority(&Authority::start(AuthorityConfig::from_file(&file)?)?, &args.config, wishes)
        }
    }
}

fn node(node: Node, mut wishes: Wishes) -> Result<()> {
    let mut draining = false;
    while node.is_running() {
        match wishes.next() {
            None => {}
            Some(Wish::Reload) => log::warn!("a node reads its config only when it starts"),
            Some(Wish::Stop) if draining => break,
            Some(Wish::Stop) => {
                log::info!("sending what is held, then stopping; signal again to stop at once");
                node.drain();
                draining = true;
            }
        }
    }
    node.stop()
}

fn authority(authority: &Authority, config: &Config, mut wishes: Wishes) -> Result<()> {
    loop {
        ensure!(authority.is_running(), "the signer panicked, which is a bug in loopmix");
        match wishes.next() {
            None => {}
            Some(Wish::Stop) => return Ok(()),
            Some(Wish::Reload) => {
                let reload = || authority.reload(AuthorityConfig::load(&config.path)?);
                if let Err(cause) = reload() {
                    log::error!("keeping the old config: {cause:#}");
                }
            }
        }
    }
}

fn client(config: ClientConfig, mut wishes: Wishes) -> Result<()> {
    let (server, client) = remote::serve(config)?;
    log::info!("client {} has started", client.address());
    while !matches!(wishes.next(), Some(Wish::Stop)) {
        ensure!(client.is_running(), "a thread of the client panicked, which is a bug in loopmix");
    }
    // The socket goes while the client still has the state directory locked.
    drop(server);
    Ok(())
}
