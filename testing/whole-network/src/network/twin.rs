//! An authority that equivocates, made of two honest processes that share its identity.

use anyhow::Result;
use loopmix_base::config::Role;
use loopmix_directory::{Request, Response};

use super::{Network, udp};
use crate::folder;
use crate::host::{Host, HostId};

pub(super) struct Twin {
    host: HostId,
    original: HostId,
    audience: Vec<HostId>,
}

impl Network {
    /// Adds the host `name`, with a copy of the folder of `authority`. It gets all that is posted to
    /// that authority, and answers the `audience` in its place. No promise covers what it serves.
    pub fn add_twin(&mut self, authority: &str, name: &str, audience: &[&str]) -> Result<()> {
        assert!(self.twin.is_none(), "there is a twin already");
        let folder = self.path(authority).with_file_name(name);
        folder::copy(&self.path(authority), &folder)?;
        let host = self.hosts.len();
        let address = udp::unlisted_address(host);
        self.hosts.push(Host::new(name.into(), Role::Authority, folder, address));
        self.edit(name, "listen = ", &format!("listen = '{address}' # not "));
        let audience = audience.iter().map(|name| self.id(name)).collect();
        self.twin = Some(Twin { host, original: self.id(authority), audience });
        Ok(())
    }

    pub(super) fn is_twin(&self, host: HostId) -> bool {
        self.twin.as_ref().is_some_and(|twin| twin.host == host)
    }

    /// What `caller` hears from the address of `server`.
    pub(super) fn ask_either_twin(
        &mut self,
        caller: HostId,
        server: HostId,
        request: &Request,
    ) -> Option<Response> {
        let Some(twin) = self.twin.as_ref().filter(|twin| twin.original == server) else {
            return self.ask_authority(server, request);
        };
        let (seen, hidden) =
            if twin.audience.contains(&caller) { (twin.host, server) } else { (server, twin.host) };
        if request.body.is_some() {
            self.ask_authority(hidden, request);
        }
        self.ask_authority(seen, request)
    }
}
