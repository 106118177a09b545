//! Drives the fetcher of a node or a client.

use std::path::Path;

use anyhow::Result;
use loopmix_base::clock::Now;
use loopmix_directory::{Cache, FetchAction, Fetcher, Network, read_document};

use super::{Asker, Io, Output};

pub(super) struct FetcherDriver {
    pub(super) core: Fetcher,
    cache: Cache,
}

impl FetcherDriver {
    pub(super) fn start(network: &Network, state_dir: &Path, now: Now) -> Result<Self> {
        let cache = Cache::in_state_dir(state_dir);
        Ok(Self { core: Fetcher::new(network, cache.load()?, now), cache })
    }

    /// A client's `now` is its provider's, and not that of `io`.
    pub(super) fn turn(&mut self, now: Now, io: &mut Io) {
        while let Some(action) = self.core.poll_action(now) {
            match action {
                FetchAction::Request(ticket, request) => {
                    io.outputs.push(Output::Request(Asker::Fetcher(ticket), request));
                }
                FetchAction::Read(ticket, folder, id) => {
                    self.core.handle_file(ticket, read_document(&folder, id), now);
                }
                FetchAction::Store(..) if io.machine.disk.check_room().is_err() => {}
                FetchAction::Store(id, document) => self.cache.store(id, &document),
                FetchAction::RemoveBefore(oldest) => self.cache.remove_before(oldest),
            }
        }
    }
}
