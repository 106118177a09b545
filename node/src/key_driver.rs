//! Performing the control plane's operations on the key store, the slow ones on another thread.

use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::anyhow;
use loopmix_base::threads::spawn;
use loopmix_crypto::SecureRng;
use loopmix_os::NumaNode;
use loopmix_router::{KeyOperation, KeyOutcome, KeyStore, LastHopEpochs, WorkerThread};

pub(crate) struct KeyDriver {
    store: Arc<KeyStore>,
    last_hop: Option<Arc<dyn LastHopEpochs>>,
    /// Where the workers are, and so where their filters belong.
    numa: Vec<NumaNode>,
    slow: Option<(KeyOperation, JoinHandle<KeyOutcome>)>,
}

impl KeyDriver {
    pub(crate) fn new(
        store: KeyStore,
        last_hop: Option<Arc<dyn LastHopEpochs>>,
        workers: &[WorkerThread],
    ) -> Self {
        let numa = workers.iter().map(|worker| worker.numa).collect();
        Self { store: store.into(), last_hop, numa, slow: None }
    }

    /// Returns the outcome, unless that is left for [`poll_outcome`](Self::poll_outcome).
    pub(crate) fn start(&mut self, operation: KeyOperation) -> Option<KeyOutcome> {
        let store = Arc::clone(&self.store);
        let last_hop = self.last_hop.clone();
        // A new generator each time, so that no copy of this process's memory predicts a key.
        let perform = move |operation: KeyOperation| {
            operation.perform(&store, last_hop.as_deref(), &mut SecureRng::new())
        };
        if !operation.is_slow() {
            return Some(perform(operation));
        }
        let numa = self.numa.clone();
        let copy = operation.clone();
        let work = move || {
            // A kernel without NUMA refuses, and then there is nothing to choose.
            let _ = NumaNode::allocate_on(&numa);
            perform(copy)
        };
        match spawn("activation", work) {
            Ok(thread) => self.slow = Some((operation, thread)),
            Err(cause) => return Some(operation.fail(cause)),
        }
        None
    }

    /// That of a slow operation, once it has ended.
    pub(crate) fn poll_outcome(&mut self) -> Option<KeyOutcome> {
        let (operation, thread) = self.slow.take_if(|(_, thread)| thread.is_finished())?;
        let panicked = |_| operation.fail(anyhow!("a bug made its activation panic"));
        Some(thread.join().unwrap_or_else(panicked))
    }
}

impl Drop for KeyDriver {
    /// The thread shares the locks on the directories, which must be free once the node has stopped.
    fn drop(&mut self) {
        self.slow.take().map(|(_, thread)| thread.join());
    }
}
