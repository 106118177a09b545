//! Connecting a node's workers to each other and to the control plane. No thread starts here.

use std::sync::Arc;

use anyhow::{Context, Result};
use loopmix_crypto::SecureRng;
use loopmix_os::Doorbell;
use rand::RngExt;

use super::counters::SharedCounters;
use super::hand_over::HandOver;
use super::last_hop::LastHop;
use super::loop_channel::{ControlLoopChannel, loop_channel};
use super::snapshot::Snapshot;
use super::watch::Publisher;
use super::worker::{UnopenedWorker, WorkerConfig};

/// The control plane's end of all that it shares with the workers. Nothing here waits.
pub struct WorkerChannels {
    counters: Vec<SharedCounters>,
    loop_channels: Vec<ControlLoopChannel>,
    snapshots: Publisher<Snapshot>,
    doorbells: Vec<Arc<Doorbell>>,
}

impl WorkerChannels {
    /// Also returns the backend's number of workers. A provider has one of `last_hops` for each.
    pub fn connect(
        config: &WorkerConfig,
        last_hops: Vec<Box<dyn LastHop>>,
        rng: &mut SecureRng,
    ) -> Result<(Self, Vec<UnopenedWorker>)> {
        let doorbells = (0..config.backend.workers()).map(|_| Doorbell::new().map(Arc::new));
        let doorbells: Vec<_> =
            doorbells.collect::<Result<_, _>>().context("cannot make an event descriptor")?;
        let mut snapshots = Publisher::new(Snapshot::default());
        let mut last_hops = last_hops.into_iter();
        let mut loop_channels = Vec::new();
        let mut workers = Vec::new();
        for (index, hand_over) in HandOver::connect(&doorbells).into_iter().enumerate() {
            let doorbell = Arc::clone(&doorbells[index]);
            let datagram_bytes = *config.backend_config.datagram_bytes.end();
            let (loop_channel, control) =
                loop_channel(datagram_bytes, Arc::clone(&doorbell), config.backend.paging());
            loop_channels.push(control);
            workers.push(UnopenedWorker {
                config: config.clone(),
                index,
                doorbell,
                hand_over,
                snapshots: snapshots.subscribe(),
                counters: SharedCounters::default(),
                loop_channel,
                last_hop: last_hops.next(),
                rng: Box::new(SecureRng::from_seed(rng.random())),
            });
        }
        let counters = workers.iter().map(|worker| Arc::clone(&worker.counters)).collect();
        Ok((Self { counters, loop_channels, snapshots, doorbells }, workers))
    }

    /// Each worker's.
    pub fn counters(&self) -> &[SharedCounters] {
        &self.counters
    }

    /// Each worker's.
    pub fn loop_channels(&mut self) -> &mut [ControlLoopChannel] {
        &mut self.loop_channels
    }

    /// Wakes the workers too, so that even idle ones let go of retired keys at once.
    pub fn publish(&mut self, snapshot: Snapshot) {
        self.snapshots.publish(snapshot);
        self.doorbells.iter().for_each(|doorbell| doorbell.ring());
    }

    /// Frees old snapshots, and gives the latest to a worker that is several behind. Call it often.
    pub fn collect(&mut self) {
        self.snapshots.collect();
    }
}
