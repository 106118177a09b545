//! What the pool does when a worker panics or fails.

use std::sync::Arc;

use loopmix_crypto::SecureRng;
use loopmix_os::{Doorbell, Frame, FramePool};
use loopmix_testkit::wait_for;

use super::*;
use crate::dataplane::backend::{Backend, BackendConfig, KernelDrops, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::pipeline::PipelineConfig;
use crate::dataplane::worker::WorkerConfig;

/// A backend whose first act is the given one.
#[derive(Clone, Copy)]
struct Faulty(fn() -> Result<()>);

impl Backend for Faulty {
    fn name(&self) -> &'static str {
        "faulty"
    }

    fn workers(&self) -> usize {
        1
    }

    fn open(&self, _: usize, _: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        Ok(Box::new(*self))
    }

    fn kernel_drops(&self) -> KernelDrops {
        KernelDrops::default()
    }
}

impl Queue for Faulty {
    fn receive(&mut self, _: &mut Vec<Frame>, _: &Counters) -> Result<()> {
        self.0()
    }

    fn pool(&mut self) -> &mut FramePool {
        unreachable!("receiving fails first")
    }

    fn answer(&mut self, _: crate::dataplane::backend::Outgoing, _: &Counters) {
        unreachable!("it is no provider's")
    }

    fn room(&mut self) -> usize {
        0
    }

    fn send(&mut self, _: &mut Vec<Frame>, _: &Counters) -> Result<()> {
        Ok(())
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_worker_that_panics_or_fails_takes_the_node_down() {
    for (fault, words) in
        [(Faulty(|| panic!("planted")), "panicked"), (Faulty(|| bail!("no NIC")), "no NIC")]
    {
        let worker_config = WorkerConfig {
            backend: Arc::new(fault),
            backend_config: BackendConfig::small(([127, 0, 0, 1], 1).into(), 1..=1),
            pipeline: PipelineConfig::holding(1),
        };
        let workers =
            WorkerChannels::connect(&worker_config, Vec::new(), &mut SecureRng::new()).unwrap();
        let clock = HostClock::start();
        let mut worker_pool = WorkerPool::start(workers, &[None], &clock, None).unwrap();
        assert!(
            format!("{:#}", wait_for("the failure", || worker_pool.supervise().err()))
                .contains(words)
        );
    }
}
