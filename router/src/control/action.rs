//! What the control plane asks of its driver.

use anyhow::Result;
use loopmix_directory::Request;
use loopmix_protocol::DocumentId;

use crate::dataplane::snapshot::Snapshot;
use crate::key_store::KeyOperation;

/// What a [`Control`](super::Control) needs done.
pub enum ControlAction {
    /// Send this, and give the outcome to `handle_response`. Several may be out at once.
    Request(Ticket, Request),
    /// [Read](loopmix_directory::Cache::read) from the cache, and give the outcome to
    /// `handle_document`.
    ReadDocument(Ticket, DocumentId),
    /// [Perform](KeyOperation::perform) this, and give the outcome to `handle_key_outcome`.
    Keys(KeyOperation),
    /// Before the next poll, tell the backend of the new `next_hops`, and then give the workers
    /// this. In that order, no packet of a new epoch finds its next hop unknown.
    Publish(Snapshot),
    /// End the node, for this reason if it has failed. Do not poll again.
    Stop(Result<()>),
}

/// Names a request or a read, and must come back with its outcome.
#[derive(Clone, Copy, Debug)]
pub struct Ticket(pub(super) Asker);

#[derive(Clone, Copy, Debug)]
pub(super) enum Asker {
    Uploader(usize),
    /// Of this authority.
    LateKey(usize),
}
