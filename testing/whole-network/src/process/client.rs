//! Drives a client, whose user reads each message at once.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;

use anyhow::Result;
use loopmix_base::clock::Now;
use loopmix_base::config::ConfigFile;
use loopmix_client::ClientConfig;
use loopmix_client::sans_io::{ClientCore, EchoRequest, Transmit};
use loopmix_crypto::{Kernel, SecureRng};

use super::fetcher::FetcherDriver;
use super::{Asker, Input, Io, Next, Output, Socket, earliest};

pub(crate) struct ClientProcess {
    pub(crate) core: ClientCore,
    fetcher: FetcherDriver,
    /// Datagrams that are built, and not yet due.
    ready: VecDeque<Transmit>,
}

impl ClientProcess {
    pub(super) fn start(file: &ConfigFile, rng: SecureRng, io: &mut Io) -> Result<Self> {
        let config = ClientConfig::from_file(file)?;
        let core = ClientCore::open(config, Kernel::insecure_stand_in(), rng, io.now)?;
        let fetcher = FetcherDriver::start(core.network(), &file.state_dir()?, io.now)?;
        Ok(Self { core, fetcher, ready: VecDeque::new() })
    }

    pub(super) fn turn(&mut self, input: Option<Input>, io: &mut Io) -> Result<Next> {
        let now = io.now;
        match input {
            Some(Input::Datagram { socket: Socket::Main, mut bytes, .. }) => {
                self.core.handle_datagram(&mut bytes, now);
            }
            Some(Input::Datagram { socket: Socket::Echo, bytes, .. }) => {
                self.core.handle_echo(Ok(&bytes), now);
            }
            Some(Input::EchoRefused) => {
                self.core.handle_echo(Err(ErrorKind::ConnectionRefused.into()), now)
            }
            Some(Input::Response(Asker::Fetcher(ticket), response)) => {
                self.fetcher.core.handle_response(ticket, response, self.network_time(now));
            }
            Some(Input::Terminate) => {
                self.core.save(now)?;
                return Ok(Next::Exit);
            }
            Some(Input::Response(..)) | None => {}
        }
        self.fetcher.turn(self.network_time(io.now), io);
        self.core.handle_catalog(Arc::clone(self.fetcher.core.catalog()));
        if self.core.handle_timeout(io.now) {
            while let Some(message) = self.core.receive(|| io.now)? {
                self.core.confirm(message.id)?;
                io.outputs.push(Output::Message(message));
            }
        }
        self.send(io);
        let next_due = self.ready.front().map(|transmit| transmit.due);
        let timeout = Some(self.core.poll_timeout());
        Ok(Next::Wait(earliest([next_due, timeout, Some(self.fetcher.core.poll_timeout())])))
    }

    fn send(&mut self, io: &mut Io) {
        self.ready.extend(std::iter::from_fn(|| self.core.poll_transmit(io.now)));
        while let Some(transmit) = self.ready.pop_front_if(|first| first.due <= io.now.moment) {
            let bytes = transmit.bytes.clone();
            io.outputs.push(Output::Datagram { socket: Socket::Main, to: transmit.to, bytes });
            self.core.handle_sent(transmit, Ok(()));
        }
        while let Some(EchoRequest { to, bytes }) = self.core.poll_echo_request() {
            io.outputs.push(Output::Datagram { socket: Socket::Echo, to, bytes });
        }
    }

    fn network_time(&self, now: Now) -> Now {
        now.with_wall_offset(self.core.clock_offset_ms())
    }
}
