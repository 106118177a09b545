//! Carrying requests to the authorities, and their responses back.

use anyhow::{Result, anyhow};
use loopmix_base::config::Role;
use loopmix_directory::{Request, Response};

use super::{Event, Network};
use crate::agenda::Ticket;
use crate::host::HostId;
use crate::process::{Asker, Input, Process};
use crate::promises::Promise;
use crate::wire::Transport;

pub(super) type CallId = u64;

/// A request that has no outcome yet.
pub(super) struct Call {
    pub(super) caller: HostId,
    asker: Asker,
    request: Request,
    server: Option<HostId>,
    timeout: Ticket,
}

impl Network {
    pub(super) fn call(&mut self, caller: HostId, asker: Asker, request: Request) {
        let (address, path) = request.url.host_and_path();
        self.digest.add(self.time, caller, path.as_bytes());
        self.calls_made += 1;
        let id = self.calls_made;
        let address = address.parse().ok();
        let server = (self.hosts.iter())
            .position(|host| host.role == Role::Authority && Some(host.address) == address);
        // Where no authority has ever listened, some host still refuses the connection.
        self.send_http(caller, server.unwrap_or(caller), Event::Request(id));
        let timed_out = Event::Response(id, Err(anyhow!("it timed out")));
        let timeout = self.agenda.add(self.time.plus(request.timeout), timed_out);
        self.calls.insert(id, Call { caller, asker, request, server, timeout });
    }

    pub(super) fn serve(&mut self, id: CallId) {
        let Some(Call { caller, request, server, .. }) = self.calls.get(&id) else { return };
        let (caller, request, server) = (*caller, request.clone(), *server);
        let is_silent = |server: HostId| {
            let host = &self.hosts[server];
            !host.has_power || host.running.as_ref().is_some_and(|it| it.backlog.is_some())
        };
        if server.is_some_and(is_silent) {
            return;
        }
        let response = server.and_then(|server| self.ask_either_twin(caller, server, &request));
        let response = response.ok_or_else(|| anyhow!("Connection refused"));
        self.send_http(server.unwrap_or(caller), caller, Event::Response(id, response));
    }

    pub(super) fn finish(&mut self, id: CallId, response: Result<Response>) {
        if let Some(Call { caller, asker, timeout, .. }) = self.calls.remove(&id) {
            self.agenda.cancel(timeout);
            self.give_turn(caller, Some(Input::Response(asker, response)));
        }
    }

    /// `None` means that it is not listening.
    pub(super) fn ask_authority(&mut self, server: HostId, request: &Request) -> Option<Response> {
        let response = self.with_process(server, |process, io| match process {
            Process::Authority(authority) if authority.is_listening => {
                Some(authority.core.handle_request(request, io.now))
            }
            _ => None,
        })??;
        self.digest.add(self.time, server, &response.body);
        if !self.is_twin(server)
            && let Err(id) = self.promises.documents.check(request, &response)
        {
            let name = &self.hosts[server].name;
            let detail = format!("{name} serves a document {id} that differs from an earlier one");
            self.violate(Promise::OneDocument, detail);
        }
        Some(response)
    }

    fn send_http(&mut self, from: HostId, to: HostId, event: Event) {
        let [from, to] = [from, to].map(|id| &self.hosts[id].name);
        if let Some(transit) = self.wire.transit(from, to, Transport::Http) {
            self.agenda.add(self.time.plus(transit), event);
        }
    }
}
