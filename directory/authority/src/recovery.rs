//! Getting signed documents back from mirrors and nodes, so that an authority that was restored from
//! its identity or from an old copy does not sign an epoch a second time.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_protocol::{DocumentId, Epoch, NodeId, SignedTopology, Wanted};
use rand::RngExt;

use crate::archive::Archive;

/// How long signing waits for a node's documents. Each node gets this once, since it may be lying.
const PATIENCE: Duration = Duration::from_secs(10);

/// The documents that nodes hold, and the archive does not.
pub(crate) struct Recovery {
    token: u64,
    /// What each node last claimed, and when it first did.
    claims: HashMap<NodeId, (Vec<DocumentId>, Moment)>,
}

/// Takes a `document` that enough authorities have signed.
pub(crate) fn recover(archive: &mut Archive, document: &[u8]) -> Result<()> {
    let signed = SignedTopology::verify(document, archive.quorum())?;
    let id = signed.topology().id();
    let is_new = archive.topology(id).is_none();
    archive.take(signed)?;
    if is_new {
        log::info!("recovered the document of epoch {id}");
    }
    Ok(())
}

impl Recovery {
    pub(crate) fn new(rng: &mut SecureRng) -> Self {
        Self { token: rng.random(), claims: HashMap::new() }
    }

    /// Whether this is where nodes have been told to post documents.
    pub(crate) fn is_upload(&self, path: &str) -> bool {
        !self.claims.is_empty() && path == Wanted::path(self.token)
    }

    /// What to ask of a `node` that says it has the documents `held`.
    pub(crate) fn ask(
        &mut self,
        node: NodeId,
        held: &[DocumentId],
        archive: &Archive,
        current: Epoch,
        now: Moment,
    ) -> Option<Wanted> {
        let mut documents = archive.lacking(current);
        documents.retain(|id| held.contains(id));
        if documents.is_empty() {
            return None;
        }
        self.claims.entry(node).or_insert((Vec::new(), now)).0 = documents.clone();
        Some(Wanted { token: self.token, documents })
    }

    /// Whether signing must wait for a document that is on its way.
    pub(crate) fn is_pending(&self, archive: &Archive, now: Moment) -> bool {
        let recent = self.claims.values().filter(|(_, since)| now.since(*since) < PATIENCE);
        recent.flat_map(|(ids, _)| ids).any(|&id| archive.topology(id).is_none())
    }
}

#[cfg(test)]
mod tests {
    use loopmix_protocol::Revision;

    use super::*;

    #[test]
    fn a_node_that_claims_documents_and_brings_none_holds_signing_up_once() {
        let dir = tempfile::tempdir().unwrap();
        let mut archive = crate::archive::tests::open(dir.path(), 1);
        let mut recovery = Recovery::new(&mut SecureRng::from_seed([1; 32]));
        let held = [9, 10, 18, 19].map(|epoch| Revision::Early.of(Epoch(epoch)));
        for (seconds, is_pending) in [(0, true), (9, true), (10, false), (500, false)] {
            let now = Moment::default().plus(Duration::from_secs(seconds));
            let wanted = recovery.ask(NodeId([2; 32]), &held, &archive, Epoch(10), now).unwrap();
            assert_eq!(
                (&wanted.documents[..], recovery.is_pending(&archive, now)),
                (&held[1..3], is_pending)
            );
            assert!(
                recovery.is_upload(&Wanted::path(wanted.token))
                    && !recovery.is_upload("/documents/0")
            );
        }
        let foreign = include_bytes!("../../../protocol/tests/fixtures/v1.topology");
        assert!(
            recover(&mut archive, foreign).is_err() && archive.latest(Epoch(u32::MAX)).is_none()
        );
    }
}
