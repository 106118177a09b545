//! Choosing a backend from the config and from what the host allows.

use std::sync::Arc;

use anyhow::Result;
use loopmix_os::Netlink;
use serde::{Deserialize, Serialize};

use super::mio::MioBackend;
use super::uring::UringBackend;
use super::xdp::XdpBackend;
use super::{Backend, BackendConfig};

/// The config's `backend` key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BackendChoice {
    /// xdp if an interface is named, else io-uring if the host allows it, else mio.
    Auto,
    /// AF_XDP.
    Xdp,
    /// Sockets, through io_uring.
    #[serde(alias = "io_uring")]
    IoUring,
    /// Sockets, through epoll.
    Mio,
}

impl BackendChoice {
    /// `Auto` touches an interface only if the operator named one. If xdp then fails, so does the
    /// node: a silent fall-back would leave a tuned host running at a fraction of its speed.
    pub fn open(self, config: &BackendConfig, interface: Option<&str>) -> Result<Arc<dyn Backend>> {
        // A sandbox may forbid netlink, which the socket backends can do without.
        let home = Netlink::new().and_then(|mut tables| tables.interface_with(config.listen.ip()));
        home.iter().flatten().try_for_each(|home| config.check_mtu(home))?;
        Ok(match (self, interface) {
            (Self::Auto | Self::Xdp, Some(name)) => Arc::new(XdpBackend::new(config, name)?),
            (Self::Xdp, None) => anyhow::bail!("xdp needs `dataplane.interface`"),
            (Self::IoUring, _) => Arc::new(UringBackend::new(config)?),
            (Self::Mio, _) => Arc::new(MioBackend::new(config)?),
            (Self::Auto, None) => match UringBackend::probe() {
                Ok(()) => Arc::new(UringBackend::new(config)?),
                Err(cause) => {
                    log::info!("using mio in place of io-uring: {cause:#}");
                    Arc::new(MioBackend::new(config)?)
                }
            },
        })
    }
}
