//! `loopmix run`: starts the process for a config's role, then handles signals until it stops.

use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_authority::{Authority, AuthorityConfig};
use loopmix_base::config::Role;
use loopmix_client::{ClientConfig, remote};
use loopmix_node::{Node, NodeConfig, Status};
use loopmix_os::privileges::UnixUser;
use loopmix_setup::ProcessSet;

use crate::logging;
use crate::options::Config;
use crate::signals::{BRIEFLY, Request, Signals};
use crate::supervisor::{Health, Supervisor};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// An authority is idle for most of an epoch, and its summary seldom changes.
const AUTHORITY_REPORT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// End when this parent process does
    #[arg(long, hide = true, value_name = "PID")]
    parent: Option<u32>,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    if let Some(parent) = args.parent {
        ProcessSet::die_with(parent)?;
    }
    loopmix_os::privileges::allow_open_files()?;
    let file = args.config.read()?;
    loopmix_setup::backup::remove_leftovers(&file.state_dir()?);
    let signals = Signals::listen()?;
    if !loopmix_os::privileges::protect_secrets(file.user()?.is_some())? {
        log::debug!("memory is not locked, so secrets can reach swap; lift the memlock limit");
    }
    let unix_user = file.user()?.filter(|_| file.role().is_ok_and(|role| role != Role::Client));
    logging::stop_blocking(unix_user.as_deref().map(UnixUser::named).transpose()?)?;
    match file.role()? {
        Role::Mix | Role::Provider => node(NodeConfig::from_file(&file)?, signals),
        Role::Client => client(ClientConfig::from_file(&file)?, signals),
        Role::Authority => {
            authority(&Authority::start(AuthorityConfig::from_file(&file)?)?, &args.config, signals)
        }
    }
}

fn node(config: NodeConfig, mut signals: Signals) -> Result<()> {
    let should_stop = || matches!(signals.take(), Some(Request::Stop));
    let Some(node) = Node::start_unless(config, should_stop)? else {
        log::info!("stopped while waiting for the mail store");
        return Ok(());
    };
    let mut supervisor = Supervisor::ready(REPORT_INTERVAL);
    let mut draining = false;
    while node.is_running() {
        supervisor.report(|| node_health(node.status()));
        match signals.wait(BRIEFLY) {
            None => {}
            Some(Request::Reload) => log::warn!("a node reads its config only when it starts"),
            Some(Request::Stop) if draining => break,
            Some(Request::Stop) => {
                log::info!("sending the held packets, then stopping; signal again to stop at once");
                node.drain();
                supervisor.stopping();
                draining = true;
            }
        }
    }
    node.stop()
}

/// Only a stalled worker calls for a restart. A node that lacks a topology is still alive.
fn node_health(Status { epoch, problem, alarms, .. }: Status) -> Health {
    let summary = match problem {
        Some(problem) => format!("not forwarding: {problem}"),
        None if alarms.is_empty() => format!("serving epoch {epoch}"),
        None => format!("serving epoch {epoch}; alarms: {}", alarms.join(", ")),
    };
    Health { summary, is_alive: !alarms.iter().any(|alarm| alarm == "stalled") }
}

/// Always alive: if the signer hangs, so does getting the summary, and the watchdog then fires.
fn authority_health(authority: &Authority) -> Health {
    Health { summary: authority.summary(), is_alive: true }
}

fn authority(authority: &Authority, config: &Config, mut signals: Signals) -> Result<()> {
    let mut supervisor = Supervisor::ready(AUTHORITY_REPORT_INTERVAL);
    loop {
        ensure!(authority.is_running(), "the signer panicked, which is a bug in loopmix");
        supervisor.report(|| authority_health(authority));
        match signals.wait(supervisor.interval()) {
            None => {}
            Some(Request::Stop) => return Ok(()),
            Some(Request::Reload) => {
                let reload = || authority.reload(AuthorityConfig::from_file(&config.read()?)?);
                if let Err(cause) = reload() {
                    log::error!(
                        "keeping the old config: {}",
                        loopmix_base::error::describe(&cause)
                    );
                }
            }
        }
    }
}

fn client(config: ClientConfig, mut signals: Signals) -> Result<()> {
    let (server, client) = remote::serve(config)?;
    log::info!("client {} has started", client.address());
    let mut supervisor = Supervisor::ready(REPORT_INTERVAL);
    while !matches!(signals.wait(BRIEFLY), Some(Request::Stop)) {
        let summary = || client.status().problem.unwrap_or("connected".into());
        supervisor.report(|| Health { summary: summary(), is_alive: true });
        ensure!(client.is_running(), "a thread of the client panicked, which is a bug in loopmix");
    }
    // Remove the control socket while the client still holds the state directory's lock.
    drop(server);
    Ok(())
}
