//! Joining the router and the provider: a node's parts, before any of them has a thread.

use std::sync::Arc;

use anyhow::Result;
use loopmix_base::clock::WallClock;
use loopmix_protocol::NodeId;
use loopmix_provider::{Spool, Unopened};
use loopmix_router::{Backend, PipelineConfig, UnopenedWorker, WorkerChannels, WorkerConfig};

use crate::config::NodeConfig;

type Workers = (WorkerChannels, Vec<UnopenedWorker>);

impl NodeConfig {
    /// A provider's spool. The key store must be open, since it makes and locks the folder.
    pub fn open_spool(&self, id: &NodeId) -> Result<Option<Spool>> {
        let path = self.runtime_dir(id).join("mail.spool");
        let payload_bytes = self.network.geometry.payload_bytes();
        self.spool_slots()
            .map(|slots| Spool::open(&path, slots as usize, payload_bytes))
            .transpose()
    }

    /// The workers of `backend`, and if there is a `spool`, the provider that is their last hop.
    pub fn connect_workers(
        &self,
        backend: &Arc<dyn Backend>,
        spool: Option<Spool>,
        clock: &WallClock,
    ) -> Result<(Option<Unopened>, Workers)> {
        let geometry = self.network.geometry;
        let provider = self.settings.provider().cloned().zip(spool).map(|(users, spool)| {
            Unopened::new(users, (geometry, self.kernel), spool, backend.workers(), clock.clone())
        });
        let (provider, services) = provider.transpose()?.unzip();
        let last_hops = services.into_iter().flatten().map(|service| Box::new(service) as _);
        let config = WorkerConfig {
            backend: Arc::clone(backend),
            backend_config: self.backend_config.clone(),
            pipeline: PipelineConfig {
                kernel: self.kernel,
                geometry,
                capacity: self.pool_capacity(),
                gather_share: self.settings.dataplane.gather_share,
            },
        };
        Ok((provider, WorkerChannels::connect(&config, last_hops.collect())?))
    }
}
