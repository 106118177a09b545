//! What must be so once no fault is left.

use std::time::Duration;

use loopmix_base::config::Role;
use loopmix_client::SendOptions;

use super::layout::Layout;
use crate::{Network, Promise, Violation};

/// A node that has lost its keys sits out an epoch. One that has just missed a revision waits for the
/// next, and the third is for a fault that has hit the authorities too.
const EPOCHS_FOR_NODES: u32 = 3;

/// How long a client may take to find a provider that serves.
const TIME_FOR_CLIENTS: Duration = Duration::from_secs(30);

/// Enough for a message's spares, and for the backlog in an outbox or a mailbox.
const TIME_FOR_MAIL: Duration = Duration::from_secs(120);

/// Long enough for a message and its spares to reach the store.
const NAP: Duration = Duration::from_secs(45);

/// How often the hosts are asked.
const GLANCE: Duration = Duration::from_secs(1);

/// Starts each host that is not running, as a service manager would.
pub(super) fn start_all(network: &mut Network) -> Result<(), Violation> {
    for name in network.names(&Network::ROLES) {
        if !network.is_running(&name)
            && let Err(cause) = network.start(&name)
        {
            let detail = format!("{name} does not start: {cause:#}");
            return Err(network.violate(Promise::ServiceReturns, detail));
        }
    }
    Ok(())
}

pub(super) fn await_service(network: &mut Network, layout: &Layout) -> Result<(), Violation> {
    start_all(network)?;
    let servers = network.names(&[Role::Authority, Role::Mix, Role::Provider]);
    let clients = network.names(&[Role::Client]);
    let start = network.elapsed();
    let mut servers_ready = start;
    loop {
        // A server that has served may yet hear of a revision that leaves it out.
        let (problem, since, limit) = match first_problem(network, &servers) {
            Some(problem) => {
                servers_ready = network.elapsed() + GLANCE;
                (problem, start, layout.epoch() * EPOCHS_FOR_NODES)
            }
            None => match first_problem(network, &clients) {
                Some(problem) => (problem, servers_ready, TIME_FOR_CLIENTS),
                None => return Ok(()),
            },
        };
        if network.elapsed() >= since + limit {
            let detail = format!("after {} s, {problem}", limit.as_secs());
            return Err(network.violate(Promise::ServiceReturns, detail));
        }
        network.run_for(GLANCE)?;
    }
}

fn first_problem(network: &mut Network, names: &[String]) -> Option<String> {
    names.iter().find_map(|name| problem_of(network, name))
}

/// Has each client write to the next, while the first may sleep for a time. Then all that the
/// providers have accepted must arrive too.
pub(super) fn exchange_mail(network: &mut Network, has_sleeper: bool) -> Result<(), Violation> {
    const BODY: &[u8] = b"all is well again";
    let mut waiting = network.names(&[Role::Client]);
    for (from, to) in waiting.iter().zip(waiting.iter().cycle().skip(1)) {
        if let Err(cause) = network.send(from, to, BODY, SendOptions::default()) {
            return Err(
                network.violate(Promise::ServiceReturns, format!("{from} cannot send: {cause}"))
            );
        }
    }
    if has_sleeper {
        network.freeze(&waiting[0]);
        network.run_for(NAP)?;
        network.thaw(&waiting[0]);
    }
    let problem = |network: &mut Network| {
        waiting.retain(|to| std::iter::from_fn(|| network.receive(to)).all(|it| it.body != BODY));
        let silence =
            waiting.first().map(|to| (Promise::ServiceReturns, format!("{to} gets no new mail")));
        network.missing_mail().map(|missing| (Promise::MailKept, missing)).or(silence)
    };
    // Only then does the ledger know of each message whether it is owed.
    let end = network.elapsed() + TIME_FOR_MAIL;
    while network.has_mail_on_its_way() && network.elapsed() < end {
        network.run_for(GLANCE)?;
    }
    await_no(problem, TIME_FOR_MAIL, network)
}

fn problem_of(network: &mut Network, name: &str) -> Option<String> {
    if !network.is_running(name) {
        return Some(format!("{name} has exited"));
    }
    let status = network.status(name);
    (status["serving"] != true).then(|| format!("{name} does not serve: {}", status["problem"]))
}

/// Runs until there is no `problem`. One that outlasts `limit` breaks its promise.
fn await_no(
    mut problem: impl FnMut(&mut Network) -> Option<(Promise, String)>,
    limit: Duration,
    network: &mut Network,
) -> Result<(), Violation> {
    let end = network.elapsed() + limit;
    while let Some((promise, problem)) = problem(network) {
        if network.elapsed() >= end {
            return Err(network.violate(promise, format!("after {} s, {problem}", limit.as_secs())));
        }
        network.run_for(GLANCE)?;
    }
    Ok(())
}
