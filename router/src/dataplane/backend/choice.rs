//! Picking a backend.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::mio::MioBackend;
use super::uring::UringBackend;
use super::xdp::XdpBackend;
use super::{Backend, Plan};

/// The config's `backend` key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum BackendChoice {
    Auto,
    Xdp,
    #[serde(alias = "io_uring")]
    IoUring,
    Mio,
}

impl BackendChoice {
    /// `Auto` touches an interface only if the operator named one. If xdp then fails, so does the
    /// node: a silent fall-back would leave a tuned host running at a fraction of its speed.
    pub(crate) fn open(self, plan: &Plan, interface: Option<&str>) -> Result<Arc<dyn Backend>> {
        Ok(match (self, interface) {
            (Self::Auto | Self::Xdp, Some(name)) => Arc::new(XdpBackend::new(plan, name)?),
            (Self::Xdp, None) => anyhow::bail!("xdp needs `dataplane.interface`"),
            (Self::IoUring, _) => Arc::new(UringBackend::new(plan)?),
            (Self::Mio, _) => Arc::new(MioBackend::new(plan)?),
            (Self::Auto, None) => match UringBackend::probe() {
                Ok(()) => Arc::new(UringBackend::new(plan)?),
                Err(cause) => {
                    log::info!("using mio in place of io-uring: {cause:#}");
                    Arc::new(MioBackend::new(plan)?)
                }
            },
        })
    }
}
