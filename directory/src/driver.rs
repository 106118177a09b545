//! The threads that do a [`Fetcher`]'s I/O.

use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::{Now, Stopwatch, WallClock};
use loopmix_base::threads::{lock, spawn};

use crate::{
    Cache, Catalog, FetchAction, FetchTicket, Fetcher, Network, Response, WebClient, read_document,
};

/// A [`Fetcher`] on a thread of its own, which ends when this is dropped.
#[derive(Debug)]
pub struct Directory {
    catalog: Arc<Mutex<Arc<Catalog>>>,
    events: Sender<Event>,
}

enum Event {
    Response(FetchTicket, Result<Response>),
    File(FetchTicket, Result<Option<Vec<u8>>>),
    Stop,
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
        let (events, inbox) = mpsc::channel();
        let driver = Driver {
            fetcher,
            cache,
            web: network.web.clone(),
            stopwatch,
            clock: clock.clone(),
            catalog: Arc::clone(&catalog),
            events: events.clone(),
        };
        spawn("directory", move || driver.run(&inbox))?;
        Ok(Self { catalog, events })
    }

    /// What has been fetched so far.
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&lock(&self.catalog))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        let _ = self.events.send(Event::Stop);
    }
}

struct Driver {
    fetcher: Fetcher,
    cache: Cache,
    web: WebClient,
    stopwatch: Stopwatch,
    clock: WallClock,
    catalog: Arc<Mutex<Arc<Catalog>>>,
    events: Sender<Event>,
}

impl Driver {
    fn run(mut self, inbox: &Receiver<Event>) {
        let mut wait = Duration::ZERO;
        loop {
            match inbox.recv_timeout(wait) {
                Ok(Event::Response(ticket, response)) => {
                    self.fetcher.handle_response(ticket, response, self.now());
                }
                Ok(Event::File(ticket, file)) => self.fetcher.handle_file(ticket, file, self.now()),
                // Once the owner is gone, the state directory may be another process's.
                Ok(Event::Stop) => return,
                Err(_) => {}
            }
            let action = self.fetcher.poll_action(self.now());
            *lock(&self.catalog) = Arc::clone(self.fetcher.catalog());
            wait = match action.map(|action| self.perform(action)) {
                Some(()) => Duration::ZERO,
                None => self.fetcher.poll_timeout().since(self.stopwatch.now()),
            };
        }
    }

    fn perform(&self, action: FetchAction) {
        match action {
            FetchAction::Request(ticket, request) => {
                let web = self.web.clone();
                self.in_thread(ticket, move || Event::Response(ticket, web.send(&request)));
            }
            FetchAction::Read(ticket, folder, id) => {
                self.in_thread(ticket, move || Event::File(ticket, read_document(&folder, id)));
            }
            FetchAction::Store(id, document) => self.cache.store(id, &document),
            FetchAction::RemoveBefore(oldest) => self.cache.remove_before(oldest),
        }
    }

    fn in_thread(&self, ticket: FetchTicket, work: impl FnOnce() -> Event + Send + 'static) {
        let events = self.events.clone();
        if let Err(cause) = spawn("fetch", move || _ = events.send(work())) {
            let _ = self.events.send(Event::File(ticket, Err(cause)));
        }
    }

    fn now(&self) -> Now {
        Now::read(self.stopwatch, &self.clock)
    }
}
