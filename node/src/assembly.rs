//! Joining the router and the provider: a node's parts, before any of them has a thread.

use std::sync::Arc;

use anyhow::Result;
use loopmix_crypto::SecureRng;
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
        rng: &mut SecureRng,
    ) -> Result<(Option<Unopened>, Workers)> {
        let geometry = self.network.geometry;
        let provider = self.settings.provider().cloned().zip(spool).map(|(users, spool)| {
            let workers = (backend.workers(), backend.paging());
            Unopened::new(users, (geometry, self.kernel), spool, workers, rng)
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
        Ok((provider, WorkerChannels::connect(&config, last_hops.collect(), rng)?))
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use loopmix_base::clock::{Moment, Now};
    use loopmix_base::config::ConfigFile;
    use loopmix_protocol::{Echo, Identity};
    use loopmix_router::{NextTurn, TransmitKind, VirtualNic};

    use super::*;

    #[test]
    fn without_threads_a_provider_echoes_the_virtual_time_and_a_mix_does_not() {
        for (role, is_answered) in [("provider", true), ("mix", false)] {
            let dir = tempfile::tempdir().unwrap();
            let id = Identity::from_seed(&[1; 32]).id();
            let text = format!(
                "role = '{role}'\nlisten = '192.0.2.1:7400'\nstate_dir = 'state'\n\
                 runtime_dir = '.'\nnetwork.authority_key = '{id}'\n\
                 network.authority = 'http://127.0.0.1:7300'\n\
                 [dataplane]\nworkers = 2\nheld_packets = 256\nmax_rate = 100"
            );
            let file = ConfigFile::draft(&dir.path().join("node.toml"), &text);
            let config = NodeConfig::from_file(&file).unwrap();
            let start =
                Now { moment: Moment::default(), wall: UNIX_EPOCH + Duration::from_secs(9) };

            let nic = VirtualNic::new(config.backend_config()).unwrap();
            let spool = config.open_spool(&id).unwrap();
            let rng = &mut SecureRng::from_seed([1; 32]);
            let (_provider, (_channels, workers)) =
                config.connect_workers(&(nic.clone() as _), spool, rng).unwrap();
            let mut workers =
                Vec::from_iter(workers.into_iter().map(|it| it.open(&start).unwrap()));

            let user = ([198, 51, 100, 1], 5000).into();
            nic.push(1, user, Echo::request(7, 0));
            assert_eq!([0, 1].map(|worker| nic.take_wake_up(worker)), [false, is_answered]);
            let mut now = start;
            for _ in 0..3 {
                if let NextTurn::After(time) = workers[1].turn(&now).unwrap() {
                    now = now.plus(time);
                }
            }
            let echo = nic.pop().map(|sent| {
                (sent.kind, sent.destination, Echo::parse(&sent.datagram).unwrap().time)
            });
            assert_eq!(echo, is_answered.then_some((TransmitKind::Answer, user, start.wall)));
        }
    }
}
