//! `loopmix run`

use anyhow::{Result, ensure};
use loopmix_client::{ClientConfig, remote};
use loopmix_daemon::{Health, Role, Supervisor, confine};
use loopmix_router::{Authority, AuthorityConfig, Node, NodeConfig};
use loopmix_setup::Fleet;

use crate::options::Config;
use crate::wishes::{Wish, Wishes};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// End when this parent process does
    #[arg(long, hide = true, value_name = "PID")]
    parent: Option<u32>,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    args.parent.map(Fleet::die_with).transpose()?;
    confine::allow_open_files()?;
    let (file, wishes) = (args.config.read()?, Wishes::listen()?);
    if !confine::protect_secrets(file.user()?.is_some())? {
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
    let (mut supervisor, mut draining) = (Supervisor::ready(), false);
    while node.is_running() {
        supervisor.report(|| node.health());
        match wishes.next() {
            None => {}
            Some(Wish::Reload) => log::warn!("a node reads its config only when it starts"),
            Some(Wish::Stop) if draining => break,
            Some(Wish::Stop) => {
                log::info!("sending what is held, then stopping; signal again to stop at once");
                node.drain();
                supervisor.stopping();
                draining = true;
            }
        }
    }
    node.stop()
}

fn authority(authority: &Authority, config: &Config, mut wishes: Wishes) -> Result<()> {
    let mut supervisor = Supervisor::ready();
    loop {
        ensure!(authority.is_running(), "the signer panicked, which is a bug in loopmix");
        supervisor.report(|| authority.health());
        match wishes.next() {
            None => {}
            Some(Wish::Stop) => return Ok(()),
            Some(Wish::Reload) => {
                let reload = || authority.reload(AuthorityConfig::from_file(&config.read()?)?);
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
    let mut supervisor = Supervisor::ready();
    while !matches!(wishes.next(), Some(Wish::Stop)) {
        let summary = || client.status().problem.unwrap_or("connected".into());
        supervisor.report(|| Health { summary: summary(), is_alive: true });
        ensure!(client.is_running(), "a thread of the client panicked, which is a bug in loopmix");
    }
    // The socket goes while the client still has the state directory locked.
    drop(server);
    Ok(())
}
