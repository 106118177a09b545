//! What the backend needs of an interface, checked before anything is attached to it.

use anyhow::{Context, Result, ensure};
use loopmix_os::{Interface, Netlink, QueueCounts};

use super::XdpDevice;
use crate::dataplane::backend::BackendConfig;

/// Finds the interface called `name`, and reads what its driver offers.
pub(super) fn check(
    netlink: &mut Netlink,
    config: &BackendConfig,
    name: &str,
) -> Result<(Interface, XdpDevice)> {
    let interface = netlink
        .interface_named(name)
        .with_context(|| format!("cannot look up the interface {name}"))?
        .with_context(|| format!("there is no interface {name:?}; `ip link` lists them"))?;
    ensure!(
        interface.mac.is_some(),
        "{name} is not an Ethernet interface; use the io-uring or mio backend on it"
    );

    let address = config.listen.ip().to_canonical();
    ensure!(
        !address.is_loopback(),
        "nothing for {address} arrives on {name}; listen on an address of that interface"
    );
    config.check_mtu(&interface)?;

    let device = XdpDevice::read(netlink, &interface)
        .with_context(|| format!("cannot ask the driver of {name} about its queues"))?;
    let QueueCounts { receive, send, .. } = device.queues;
    ensure!(
        send >= receive,
        "{name} has {receive} receive queues and only {send} to send on, and each worker needs \
         both; even them out with `ethtool -L {name}`"
    );
    // Any queue may get any neighbour's packets, so none can be left without a worker.
    if let Some(workers) = config.workers {
        ensure!(
            workers == receive as usize,
            "the xdp backend runs one worker per receive queue, but `workers` is {workers} and \
             {name} has {receive}; leave `workers` out, or run `ethtool -L {name} combined \
             {workers}` (for some drivers, `rx {workers} tx {workers}`)"
        );
    }
    Ok((interface, device))
}
