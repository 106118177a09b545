//! `bench serve`: runs the router under test, on the requests of `bench drive`.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_os::sizing::{ReceiveBuffer, filter, frames};
use loopmix_protocol::Node;

use super::connection::{Connection, Hello, Request, VERSION};
use crate::forward::Options;
use crate::forward::plan::RunPlan;
use crate::forward::router::{LocalRouter, RouterSettings, RouterUnderTest, Trial};
use crate::machine::memory_budget;
use crate::observer::check_interrupt;
use crate::{BadOption, Observer};

/// The addresses and the interface of `bench serve`.
#[derive(Clone, Debug)]
pub struct Serve {
    /// The router's UDP address, and the control connection's TCP address.
    pub listen: SocketAddr,
    /// The only host that may connect, and the only one that the router will send to.
    pub load_host: IpAddr,
    /// For xdp, which then has a worker for each of its queues.
    pub interface: Option<String>,
}

/// Runs a router for one run of [`drive`](super::drive), and returns when that is over.
pub fn serve(config: &Serve, options: &Options, observer: &dyn Observer) -> Result<()> {
    let Serve { listen, load_host, interface } = config.clone();
    Node::check_address(listen).map_err(|problem| BadOption::new("listen", problem))?;
    let plan = RunPlan::new(options)?;
    let defaults = plan.router_settings(listen);
    let cores = defaults.cores.clone().filter(|_| interface.is_none());
    let mut router =
        LocalRouter::new(RouterSettings { interface, cores, ..defaults }, &plan.parameters)?;

    let listener =
        TcpListener::bind(listen).with_context(|| format!("cannot listen on TCP {listen}"))?;
    observer.note(&format!("waiting; on {load_host}, run `loopmix bench drive {listen}`"));
    let mut connection = Connection::new(accept(listener, load_host, observer)?)?;
    let core_ceiling = plan.ceiling / options.workers as f64;
    connection.send(&Hello {
        version: VERSION,
        target: router.target,
        parameters: plan.parameters,
        core_ceiling,
    })?;
    while let Some(request) = connection.receive(|| check_interrupt(observer))? {
        let done = match request {
            Request::Restart(trial) => {
                check(&trial, config).and_then(|()| router.restart(&trial, observer))
            }
            Request::Status => Ok(()),
        };
        let status = done.and_then(|()| router.status(observer));
        connection.send(&status.as_ref().map_err(|cause| format!("{cause:#}")))?;
        status?;
    }
    Ok(())
}

fn accept(listener: TcpListener, load_host: IpAddr, observer: &dyn Observer) -> Result<TcpStream> {
    listener.set_nonblocking(true)?;
    loop {
        check_interrupt(observer)?;
        match listener.accept() {
            Ok((stream, peer)) if peer.ip().to_canonical() == load_host => return Ok(stream),
            Ok((_, peer)) => observer.note(&format!(
                "refused a connection from {}, which is not --load-host",
                peer.ip()
            )),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                std::thread::sleep(Duration::from_millis(50))
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// A benchmark must not become a way to aim traffic at somebody else, or to exhaust this host.
fn check(trial: &Trial, config: &Serve) -> Result<()> {
    let is_ours =
        |node: &Node| node.address == config.listen || node.address.ip() == config.load_host;
    ensure!(trial.nodes.iter().all(is_ours), "the router will send only to {}", config.load_host);
    let frames =
        frames::bytes_per_worker(trial.held_packets as u64, ReceiveBuffer::safe_frame_size());
    let bytes = frames.saturating_add(filter::bytes(trial.tags));
    ensure!(
        bytes <= memory_budget() as u64,
        "the router's host lacks the memory; lower --seconds or --mean-delay"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::{Format, Geometry, SecureRng};

    use super::*;
    use crate::load::{MockNode, Path};

    #[test]
    fn a_trial_cannot_aim_the_router_at_a_third_host() {
        let config = Serve {
            listen: ([192, 0, 2, 1], 7).into(),
            load_host: [192, 0, 2, 2].into(),
            interface: None,
        };
        let router = MockNode::generate(&mut SecureRng::new());
        let towards = |sink: [u8; 4]| {
            let nodes = Path::generate(Geometry::DEFAULT, Format::Sphinx, router.id, router.keys())
                .nodes(config.listen, (sink, 9).into());
            check(
                &Trial {
                    parameters: Default::default(),
                    nodes,
                    tags: 1,
                    wanted_tags: 0,
                    held_packets: 64,
                },
                &config,
            )
        };
        towards([192, 0, 2, 2]).unwrap();
        let refusal = towards([192, 0, 2, 3]).unwrap_err().to_string();
        assert_eq!(refusal, "the router will send only to 192.0.2.2");
    }
}
