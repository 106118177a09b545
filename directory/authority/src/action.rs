//! What the core asks of its driver.

use std::collections::VecDeque;
use std::path::PathBuf;

use anyhow::Result;
use loopmix_directory::Request;
use loopmix_protocol::DocumentId;

/// Tells which of several requests an outcome belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestId(u64);

/// What an [`AuthorityCore`](crate::AuthorityCore) needs done.
#[derive(Debug)]
pub enum AuthorityAction {
    /// Send this without waiting for other requests, and give the outcome to `handle_response`.
    Request(RequestId, Request),
    /// [Read](loopmix_directory::read_document) from this folder, and give the outcome to
    /// `handle_file`.
    Read(RequestId, PathBuf, DocumentId),
    /// Start-up is over: begin to listen, or exit with this error.
    Started(Result<()>),
}

/// The actions that the driver has not taken yet.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) actions: VecDeque<AuthorityAction>,
    last: RequestId,
}

impl Outbox {
    pub(crate) fn send(&mut self, request: Request) -> RequestId {
        self.push(|id| AuthorityAction::Request(id, request))
    }

    pub(crate) fn read(&mut self, folder: PathBuf, document: DocumentId) -> RequestId {
        self.push(|id| AuthorityAction::Read(id, folder, document))
    }

    fn push(&mut self, action: impl FnOnce(RequestId) -> AuthorityAction) -> RequestId {
        self.last.0 += 1;
        self.actions.push_back(action(self.last));
        self.last
    }
}
