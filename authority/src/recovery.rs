//! Getting signed documents back from mirrors and nodes, so that an authority that was restored from
//! its identity or from an old copy does not sign an epoch a second time.

use std::collections::HashMap;
use std::time::Duration;

use loopmix_clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Descriptor, Epoch, NodeId, Wanted};
use rand::RngExt;

use crate::AuthorityConfig;
use crate::archive::Archive;

/// How long signing waits for a node's documents. Each node gets this once, since it may be lying.
const PATIENCE: Duration = Duration::from_secs(10);

/// The documents that nodes hold, and the archive does not.
pub(super) struct Recovery {
    token: u64,
    /// What each node last claimed, and when it first did.
    claims: HashMap<NodeId, (Vec<Epoch>, Moment)>,
}

fn lacking(archive: &Archive, current: Epoch) -> Vec<Epoch> {
    let epochs = current.through(current.plus(Descriptor::EPOCHS_AHEAD));
    epochs.filter(|&epoch| archive.document(epoch).is_none()).collect()
}

/// A mirror that fails is asked no further, and does not stop the authority.
pub(super) fn ask_mirrors(config: &AuthorityConfig, archive: &mut Archive, current: Epoch) {
    for mirror in &config.mirrors {
        for epoch in lacking(archive, current) {
            let fetched = mirror.fetch(epoch, &config.web);
            if let Err(cause) = fetched
                .and_then(|found| found.map(|document| archive.recover(&document)).transpose())
            {
                log::warn!("cannot check {}: {cause:#}", mirror.place_of(epoch));
                break;
            }
        }
    }
}

impl Recovery {
    pub(super) fn new() -> Self {
        Self { token: SecureRng::new().random(), claims: HashMap::new() }
    }

    /// Whether this is where nodes have been told to post documents.
    pub(super) fn is_upload(&self, path: &str) -> bool {
        !self.claims.is_empty() && path == Wanted::path(self.token)
    }

    /// What to ask of a `node` that says it has the documents `held`.
    pub(super) fn ask(
        &mut self,
        node: NodeId,
        held: &[Epoch],
        archive: &Archive,
        current: Epoch,
        now: Moment,
    ) -> Option<Wanted> {
        let mut epochs = lacking(archive, current);
        epochs.retain(|epoch| held.contains(epoch));
        if epochs.is_empty() {
            return None;
        }
        self.claims.entry(node).or_insert((Vec::new(), now)).0 = epochs.clone();
        Some(Wanted { token: self.token, epochs })
    }

    /// Whether signing must wait for a document that is on its way.
    pub(super) fn is_pending(&self, archive: &Archive, now: Moment) -> bool {
        let recent = self.claims.values().filter(|(_, since)| now.since(*since) < PATIENCE);
        recent.flat_map(|(epochs, _)| epochs).any(|&epoch| archive.document(epoch).is_none())
    }
}

#[cfg(test)]
mod tests {
    use loopmix_protocol::Identity;

    use super::*;

    #[test]
    fn a_node_that_claims_documents_and_brings_none_holds_signing_up_once() {
        let dir = tempfile::tempdir().unwrap();
        let mut archive = Archive::open(dir.path(), Identity::from_seed(&[1; 32])).unwrap();
        let mut recovery = Recovery::new();
        let held = [9, 10, 18, 19].map(Epoch);
        for (seconds, is_pending) in [(0, true), (9, true), (10, false), (500, false)] {
            let now = Moment::default().plus(Duration::from_secs(seconds));
            let wanted = recovery.ask(NodeId([2; 32]), &held, &archive, Epoch(10), now).unwrap();
            assert_eq!(
                (&wanted.epochs[..], recovery.is_pending(&archive, now)),
                (&held[1..3], is_pending)
            );
            assert!(
                recovery.is_upload(&Wanted::path(wanted.token))
                    && !recovery.is_upload("/documents/0")
            );
        }
        let foreign = include_bytes!("../../protocol/tests/fixtures/v1.topology");
        assert!(archive.recover(foreign).is_err() && archive.last_signed().is_none());
    }
}
