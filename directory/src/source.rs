//! One mirror as a source of documents: when it may be asked, and whether to believe it.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use loopmix_base::clock::Moment;
use loopmix_base::threads::Backoff;
use loopmix_protocol::{DocumentError, DocumentId, Revision, SignedTopology, Topology};

use crate::{Mirror, Network};

/// A mirror, as a source of one revision. One that fails for revised documents may still have the
/// early ones.
pub(crate) struct Source {
    pub(crate) mirror: Mirror,
    pub(crate) revision: Revision,
    backoff: Backoff,
    failed_at: Moment,
    pub(crate) problem: Option<String>,
}

impl Source {
    pub(crate) fn new(mirror: &Mirror, revision: Revision) -> Self {
        Self {
            mirror: mirror.clone(),
            revision,
            backoff: Backoff::default(),
            failed_at: Moment::default(),
            problem: None,
        }
    }

    pub(crate) fn has_rested(&self, now: Moment, longest_backoff: Duration) -> bool {
        now.since(self.failed_at) >= self.backoff.pause(longest_backoff)
    }

    /// Takes what the mirror gave for `id`. Returns the document, if it is there and genuine.
    pub(crate) fn judge(
        &mut self,
        id: DocumentId,
        file: Result<Option<Vec<u8>>>,
        network: &Network,
        now: Moment,
    ) -> Option<(Topology, Vec<u8>)> {
        let place = || self.mirror.place_of(id);
        let judged = match file {
            Err(cause) => Err(format!("cannot fetch {}: {cause:#}", place())),
            Ok(None) => Ok(None),
            Ok(Some(document)) => check(network, &document, id)
                .map(|topology| Some((topology, document)))
                .map_err(|cause| format!("refused {}: {cause}", place())),
        };
        if judged.is_ok() {
            self.backoff = Backoff::default();
            self.problem = None;
        }
        judged.map_err(|problem| self.fail(problem, now)).ok()?
    }

    pub(crate) fn fail(&mut self, problem: String, now: Moment) {
        if self.problem.as_ref() != Some(&problem) {
            log::warn!("{problem}");
        }
        self.backoff.fail();
        self.failed_at = now;
        self.problem = Some(problem);
    }
}

/// A document that is whole, but not signed by the keys in the config.
#[derive(Debug, thiserror::Error)]
#[error("{0}; if an authority has a new key, put that under [network] and restart")]
pub(crate) struct NotTrusted(DocumentError);

pub(crate) fn check(network: &Network, document: &[u8], id: DocumentId) -> Result<Topology> {
    let explain = |error| match error {
        DocumentError::UnknownSigner(_) | DocumentError::TooFewSigners { .. } => {
            anyhow!(NotTrusted(error))
        }
        _ => anyhow!(error),
    };
    let signed = SignedTopology::verify(document, &network.quorum).map_err(explain)?;
    let topology = signed.into_topology();
    network.check_agrees(topology.parameters()).map_err(anyhow::Error::msg)?;
    let described = topology.id();
    ensure!(described == id, "it is stale or misplaced: it describes epoch {described}");
    Ok(topology)
}
