//! The thread that owns a running node, and does its control plane's I/O.
//!
//! Whatever can take long has a thread of its own: fetching documents, each request or read, making a
//! filter, and the two servers.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use anyhow::Result;
use loopmix_base::http;
use loopmix_base::sockets::control_socket;
use loopmix_base::threads::{join_within, spawn};
use loopmix_directory::{Cache, Directory, Response, WebClient};
use loopmix_provider::Provider;
use loopmix_router::{Backend, Clock, Control, ControlAction, HostClock, Ticket, WorkerPool};

use crate::key_driver::KeyDriver;
use crate::status_collector::StatusCollector;

const CLOSING_TIME: Duration = Duration::from_secs(2);

/// What other threads tell the control thread.
pub(crate) enum Event {
    Response(Ticket, Result<Response>),
    Document(Ticket, Result<Option<Vec<u8>>>),
    Drain,
    Stop,
}

/// Fields drop in order, and `keys` must be last: it holds the locks on the directories.
pub(crate) struct ControlThread {
    pub(crate) servers: (control_socket::Server, Option<http::Server>),
    pub(crate) worker_pool: WorkerPool,
    /// After the workers, so that it stores all the mail that they have spooled.
    pub(crate) provider: Option<Provider>,
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) directory: Directory,
    pub(crate) cache: Cache,
    pub(crate) web: WebClient,
    pub(crate) events: Receiver<Event>,
    pub(crate) event_sender: Sender<Event>,
    pub(crate) clock: HostClock,
    pub(crate) collector: StatusCollector,
    pub(crate) control: Control,
    pub(crate) keys: KeyDriver,
}

impl ControlThread {
    /// Runs until it is told to stop, the workers have drained, or one of them fails.
    pub(crate) fn run(mut self) -> Result<()> {
        let end = self.serve();
        // Removing the control socket waits for the disk, which may be what has hung.
        let servers = self.servers;
        let closing = spawn("closing", move || drop(servers));
        join_within(Vec::from_iter(closing), CLOSING_TIME, || {});
        drop(self.worker_pool);
        let saved = self.provider.map_or(Ok(()), Provider::stop);
        if let (Err(_), Err(unsaved)) = (&end, &saved) {
            log::error!("{unsaved:#}");
        }
        end.and(saved)
    }

    fn serve(&mut self) -> Result<()> {
        while self.worker_pool.supervise()? {
            self.observe()?;
            if let Some(end) = self.perform_actions() {
                return end;
            }
            // Others read this copy, so that they get an answer even if this thread is stuck.
            self.collector.update(self.control.status(self.clock.now()));
            let timeout = self.control.poll_timeout().since(self.clock.moment());
            match self.events.recv_timeout(timeout) {
                Ok(Event::Response(ticket, response)) => {
                    self.control.handle_response(ticket, response, self.clock.now());
                }
                Ok(Event::Document(ticket, document)) => {
                    self.control.handle_document(ticket, document, self.clock.now());
                }
                Ok(Event::Drain) => self.control.handle_drain(self.clock.now()),
                Ok(Event::Stop) => break,
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Gives the control plane those of its inputs that come with no event.
    fn observe(&mut self) -> Result<()> {
        if let Some(provider) = &self.provider {
            provider.supervise(self.control.live_epochs(), self.clock.now())?;
            self.control.handle_last_hop_health(provider.health());
        }
        self.backend.maintain(self.control.next_hops());
        self.control.handle_link_health(self.backend.link_health());
        self.control.handle_catalog(&self.directory.catalog());
        if let Some(outcome) = self.keys.poll_outcome() {
            self.control.handle_key_outcome(outcome, self.clock.now());
        }
        Ok(())
    }

    /// Returns how the node ends, if it is to.
    fn perform_actions(&mut self) -> Option<Result<()>> {
        loop {
            let loop_channels = self.worker_pool.channels.loop_channels();
            match self.control.poll_action(loop_channels, self.clock.now())? {
                ControlAction::Request(ticket, request) => {
                    let web = self.web.clone();
                    self.in_thread(ticket, Event::Response, move || web.send(&request));
                }
                ControlAction::ReadDocument(ticket, id) => {
                    let cache = self.cache.clone();
                    self.in_thread(ticket, Event::Document, move || cache.read(id));
                }
                ControlAction::Keys(operation) => {
                    if let Some(outcome) = self.keys.start(operation) {
                        self.control.handle_key_outcome(outcome, self.clock.now());
                    }
                }
                ControlAction::Publish(snapshot) => {
                    self.backend.maintain(self.control.next_hops());
                    self.worker_pool.channels.publish(snapshot);
                }
                ControlAction::Stop(end) => return Some(end),
            }
        }
    }

    /// Does `work` on another thread. Its outcome comes back as an `event`.
    fn in_thread<T: 'static>(
        &self,
        ticket: Ticket,
        event: fn(Ticket, Result<T>) -> Event,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) {
        let events = self.event_sender.clone();
        if let Err(cause) = spawn("request", move || _ = events.send(event(ticket, work()))) {
            let _ = self.event_sender.send(event(ticket, Err(cause)));
        }
    }
}
