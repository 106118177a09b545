//! Drives an authority.

use std::net::SocketAddr;

use anyhow::Result;
use loopmix_authority::{
    AuthorityAction, AuthorityConfig, AuthorityCore, Record, StateFolder, Storage,
};
use loopmix_base::config::ConfigFile;
use loopmix_crypto::SecureRng;
use loopmix_directory::read_document;
use loopmix_protocol::{DocumentId, Epoch};

use super::{Asker, Disk, Input, Io, Next, Output};

pub(crate) struct AuthorityProcess {
    pub(crate) core: AuthorityCore,
    pub(crate) is_listening: bool,
    is_stopping: bool,
    pub(super) address: SocketAddr,
}

impl AuthorityProcess {
    pub(super) fn start(file: &ConfigFile, mut rng: SecureRng, io: &mut Io) -> Result<Self> {
        let config = AuthorityConfig::from_file(file)?;
        let address = config.listen();
        let (folder, stored) = StateFolder::open(config.state_dir())?;
        let storage = FolderOnDisk { folder, disk: io.machine.disk.clone() };
        let core = AuthorityCore::new(config, stored, storage, &mut rng, io.now)?;
        Ok(Self { core, is_listening: false, is_stopping: false, address })
    }

    pub(super) fn turn(&mut self, input: Option<Input>, io: &mut Io) -> Result<Next> {
        match input {
            Some(Input::Response(Asker::Authority(id), response)) => {
                self.core.handle_response(id, response, io.now);
            }
            Some(Input::Terminate) => self.is_stopping = true,
            _ => {}
        }
        while let Some(action) = self.core.poll_action(io.now) {
            match action {
                AuthorityAction::Request(id, request) => {
                    io.outputs.push(Output::Request(Asker::Authority(id), request));
                }
                AuthorityAction::Read(id, folder, document) => {
                    self.core.handle_file(id, read_document(&folder, document), io.now);
                }
                AuthorityAction::Started(outcome) => {
                    outcome?;
                    self.is_listening = true;
                }
            }
        }
        if self.is_stopping && !self.core.is_voting() {
            return Ok(Next::Exit);
        }
        Ok(Next::Wait(self.core.poll_timeout()))
    }
}

struct FolderOnDisk {
    folder: StateFolder,
    disk: Disk,
}

impl Storage for FolderOnDisk {
    fn write(&mut self, record: Record) -> Result<()> {
        self.disk.check_room()?;
        self.folder.write(record)
    }

    fn has_document(&self, id: DocumentId) -> bool {
        self.folder.has_document(id)
    }

    fn remove_before(&mut self, oldest: Epoch) {
        self.folder.remove_before(oldest);
    }
}
