//! The verified topology documents that a process holds.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, bail};
use loopmix_protocol::{Epoch, Topology};

use crate::{Network, files};

/// Documents by epoch.
pub type Documents = BTreeMap<Epoch, Arc<Topology>>;

/// Reads documents from the configured folders as their epochs come near.
#[derive(Debug)]
pub struct Directory {
    network: Network,
    documents: Documents,
    problem: Option<String>,
}

impl Directory {
    /// Starts with no documents.
    pub fn new(network: Network) -> Self {
        Self { network, documents: Documents::new(), problem: None }
    }

    /// Forgets expired documents, and looks for missing ones.
    pub fn refresh(&mut self, now: SystemTime) {
        self.documents.retain(|&epoch, topology| now < topology.parameters().validity(epoch).end);
        let current = self.network.epoch.epoch_at(now);
        let mut problem = None;
        for epoch in Epoch(current.0.saturating_sub(1)).through(current.plus(1)) {
            for folder in &self.network.mirrors {
                if self.documents.contains_key(&epoch) {
                    break;
                }
                let path = folder.join(Topology::file_name(epoch));
                match self.read(&path, epoch) {
                    Ok(found) => self.documents.extend(found.map(|found| (epoch, found.into()))),
                    Err(cause) => problem = Some(format!("refused {}: {cause}", path.display())),
                }
            }
        }
        if let Some(new) = problem.as_ref().filter(|_| problem != self.problem) {
            log::warn!("{new}");
        }
        self.problem = problem;
    }

    /// The documents held now.
    pub fn documents(&self) -> Documents {
        self.documents.clone()
    }

    /// Why the last attempt to get a document failed, if it did.
    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }

    fn read(&self, path: &Path, epoch: Epoch) -> Result<Option<Topology>> {
        let document = match files::read_at_most(path, Topology::MAX_BYTES + 1) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let topology = Topology::verify(&document, &self.network.authority_key)?;
        self.network.check_agrees(topology.parameters()).map_err(anyhow::Error::msg)?;
        if topology.epoch() != epoch {
            bail!("it is stale: it describes epoch {}", topology.epoch());
        }
        Ok(Some(topology))
    }
}
