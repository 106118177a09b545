//! The thread that does a [`Fetcher`]'s I/O.

use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use loopmix_base::clock::{Now, Stopwatch, WallClock};
use loopmix_base::threads::{Pause, Waker, lock, spawn};

use crate::{Cache, Catalog, FetchAction, Fetcher, Network, WebClient, read_document};

/// A [`Fetcher`] on a thread of its own, which ends when this is dropped.
#[derive(Debug)]
pub struct Directory {
    catalog: Arc<Mutex<Arc<Catalog>>>,
    _waker: Waker,
}

impl Directory {
    /// Reads the documents cached in `state_dir`, and starts fetching the others.
    pub fn start(
        network: &Network,
        state_dir: &Path,
        stopwatch: Stopwatch,
        clock: &WallClock,
    ) -> Result<Self> {
        let cache = Cache::in_state_dir(state_dir);
        let fetcher = Fetcher::new(network, cache.load()?, Now::read(stopwatch, clock));
        let catalog = Arc::new(Mutex::new(Arc::clone(fetcher.catalog())));
        let (pause, waker) = Pause::pair();
        let driver = Driver {
            fetcher,
            cache,
            web: network.web.clone(),
            stopwatch,
            clock: clock.clone(),
            catalog: Arc::clone(&catalog),
        };
        spawn("directory", move || driver.run(&pause))?;
        Ok(Self { catalog, _waker: waker })
    }

    /// What has been fetched so far.
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&lock(&self.catalog))
    }
}

struct Driver {
    fetcher: Fetcher,
    cache: Cache,
    web: WebClient,
    stopwatch: Stopwatch,
    clock: WallClock,
    catalog: Arc<Mutex<Arc<Catalog>>>,
}

impl Driver {
    fn run(mut self, pause: &Pause) {
        // Once the owner is gone, the state directory may be another process's.
        while !pause.is_over() {
            let action = self.fetcher.poll_action(self.now());
            *lock(&self.catalog) = Arc::clone(self.fetcher.catalog());
            match action {
                Some(action) => self.perform(action),
                None => {
                    let timeout = self.fetcher.poll_timeout().unwrap_or_default();
                    pause.sleep(timeout.since(self.stopwatch.now()));
                }
            }
        }
    }

    fn perform(&mut self, action: FetchAction) {
        match action {
            FetchAction::Request(request) => {
                let response = self.web.send(&request);
                self.fetcher.handle_response(response, self.now());
            }
            FetchAction::Read(folder, id) => {
                let file = read_document(&folder, id);
                self.fetcher.handle_file(file, self.now());
            }
            FetchAction::Store(id, document) => self.cache.store(id, &document),
            FetchAction::RemoveBefore(oldest) => self.cache.remove_before(oldest),
        }
    }

    fn now(&self) -> Now {
        Now::read(self.stopwatch, &self.clock)
    }
}
