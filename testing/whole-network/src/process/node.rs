//! Drives a mix or a provider.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use loopmix_base::clock::Now;
use loopmix_base::config::ConfigFile;
use loopmix_base::disk::key_file;
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::Cache;
use loopmix_node::{NodeConfig, Status, StatusAssembler};
use loopmix_provider::AccountSync;
use loopmix_router::{
    Backend, BootId, Control, ControlAction, ControlStatus, DropReason, Transmit, TransmitKind,
    VirtualNic, WorkerChannels,
};
use rand::RngExt;

use super::fetcher::FetcherDriver;
use super::keys::KeyDriver;
use super::provider::ProviderDriver;
use super::tap::Tap;
use super::workers::Workers;
use super::{Asker, Input, Io, Next, Output, Socket, earliest};

pub(crate) struct NodeProcess {
    pub(super) address: SocketAddr,
    workers: Workers,
    channels: WorkerChannels,
    provider: Option<ProviderDriver>,
    fetcher: FetcherDriver,
    cache: Cache,
    control: Control,
    assembler: StatusAssembler,
    tap: Tap,
    /// By [`DropReason`], as of the last turn.
    dropped: [u64; DropReason::ALL.len()],
    keys: KeyDriver,
}

impl NodeProcess {
    pub(super) fn start(file: &ConfigFile, mut rng: SecureRng, io: &mut Io) -> Result<Self> {
        let config = NodeConfig::from_file(file)?.with_kernel(Kernel::insecure_stand_in());
        let state_dir = file.state_dir()?;
        let identity = key_file::read_identity(&state_dir)?;
        let id = identity.id();
        let store = config.open_key_store(&id, BootId([io.machine.boots; 32]))?;
        let spool = config.open_spool(&id)?;

        let nic = VirtualNic::new(config.backend_config())?;
        let backend: Arc<dyn Backend> = nic.clone();
        let (provider, (channels, workers)) = config.connect_workers(&backend, spool, &mut rng)?;
        let provider =
            provider.map(|it| ProviderDriver::start(it, config.store(), io)).transpose()?;
        let last_hop = provider.as_ref().map(|driver| &driver.cores.provider);
        let stats = last_hop.map(|provider| Arc::clone(provider.stats()));
        let accounts = last_hop.map(|provider| provider.account_sync());

        let control_config = config.control_config();
        Ok(Self {
            address: config.listen(),
            workers: Workers::open(nic, workers, io.now)?,
            provider,
            fetcher: FetcherDriver::start(&control_config.network, &state_dir, io.now)?,
            cache: Cache::in_state_dir(&state_dir),
            control: Control::new(control_config, identity, channels.counters(), &mut rng, io.now),
            assembler: StatusAssembler::new(&config, id, &backend, channels.counters(), stats),
            channels,
            dropped: [0; _],
            tap: Tap::new(SecureRng::from_seed(rng.random())),
            keys: KeyDriver { store, folder: state_dir.join("keys"), accounts, rng, slow: None },
        })
    }

    pub(super) fn turn(&mut self, input: Option<Input>, io: &mut Io) -> Result<Next> {
        let now = io.now;
        let mut source = None;
        match input {
            Some(Input::Datagram { from, bytes, .. }) => {
                source = Some(from);
                self.workers.receive(from, bytes);
            }
            Some(Input::Response(Asker::Control(ticket), response)) => {
                self.control.handle_response(ticket, response, now);
            }
            Some(Input::Response(Asker::Fetcher(ticket), response)) => {
                self.fetcher.core.handle_response(ticket, response, now)
            }
            Some(Input::Terminate) => self.control.handle_drain(now),
            Some(Input::EchoRefused | Input::Response(..)) | None => {}
        }
        self.fetcher.turn(now, io);
        self.observe(io)?;
        if let Some(end) = self.perform_actions(io) {
            return end.map(|()| Next::Exit);
        }
        let next_work = self.workers.turn(now)?;
        self.send(io)?;
        self.report_drops(source, io);
        let next_store = self.provider.as_mut().and_then(|provider| provider.turn(io));
        if next_work.is_none() {
            return Ok(Next::Exit);
        }
        Ok(Next::Wait(earliest([
            next_work,
            next_store,
            Some(self.control.poll_timeout()),
            self.keys.slow.as_ref().map(|(done, _)| *done),
            Some(self.fetcher.core.poll_timeout()),
        ])))
    }

    pub(super) fn status(&mut self, now: Now) -> Status {
        self.assembler.status(self.control.status(now))
    }

    /// A provider's accounts in memory.
    pub(crate) fn accounts(&self) -> Option<&AccountSync> {
        self.keys.accounts.as_ref()
    }

    /// Fails unless every packet is accounted for.
    pub(crate) fn review_counters(&self) -> Result<()> {
        self.workers.review(&self.assembler.status(ControlStatus::default()))
    }

    /// The packet of a datagram that it has sent, under a new seal.
    pub(crate) fn reseal(&mut self, to: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        self.tap.reseal(to, datagram)
    }

    fn observe(&mut self, io: &Io) -> Result<()> {
        if let Some(driver) =
            self.provider.as_ref().filter(|_| io.now.moment >= self.control.poll_timeout())
        {
            driver.cores.provider.supervise(self.control.live_epochs(), io.now)?;
            self.control.handle_last_hop_health(driver.cores.provider.health());
        }
        self.channels.collect();
        self.control.handle_catalog(self.fetcher.core.catalog());
        if let Some(outcome) = self.keys.poll_outcome(io) {
            self.control.handle_key_outcome(outcome, io.now);
        }
        Ok(())
    }

    /// Returns how the node ends, if it is to.
    fn perform_actions(&mut self, io: &mut Io) -> Option<Result<()>> {
        loop {
            match self.control.poll_action(self.channels.loop_channels(), io.now)? {
                ControlAction::Request(ticket, request) => {
                    io.outputs.push(Output::Request(Asker::Control(ticket), request));
                }
                ControlAction::ReadDocument(ticket, id) => {
                    self.control.handle_document(ticket, self.cache.read(id), io.now);
                }
                ControlAction::Keys(operation) => {
                    if let Some(outcome) = self.keys.start(operation, io) {
                        self.control.handle_key_outcome(outcome, io.now);
                    }
                }
                ControlAction::Publish(snapshot) => {
                    self.tap.follow(&snapshot.epochs);
                    self.channels.publish(snapshot);
                }
                ControlAction::Stop(end) => return Some(end),
            }
        }
    }

    /// Work takes no time, so what is dropped in a turn that a datagram has caused is that datagram.
    fn report_drops(&mut self, source: Option<SocketAddr>, io: &mut Io) {
        for (&reason, before) in DropReason::ALL.iter().zip(&mut self.dropped) {
            let total = self.channels.counters().iter().map(|it| it.dropped(reason).get()).sum();
            if std::mem::replace(before, total) < total {
                io.outputs.push(Output::Dropped { reason, source });
            }
        }
    }

    fn send(&mut self, io: &mut Io) -> Result<()> {
        while let Some(Transmit { kind, destination: to, datagram }) = self.workers.poll_transmit()
        {
            if kind == TransmitKind::Packet {
                let name = self.tap.packet_name(to, &datagram);
                io.outputs.push(Output::Forwarded(name.context("it has sent what no key opens")?));
            }
            io.outputs.push(Output::Datagram { socket: Socket::Main, to, bytes: datagram });
        }
        Ok(())
    }
}
