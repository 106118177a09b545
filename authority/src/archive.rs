//! The signed documents. Each is written to disk before it is served, so that no epoch is signed
//! twice.
//!
//! Epochs are signed in rising order only, and the last one is recorded twice: by the document's
//! own file and by a mark. So neither a restart, nor a clock that steps back, nor the loss of a file
//! leads to a second document for one epoch.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use loopmix_disk::{files, text};
use loopmix_protocol::{Epoch, Identity, Parameters, Topology};

const MARK: &str = "loopmix-last-signed 1";

pub(super) struct Archive {
    identity: Identity,
    folder: PathBuf,
    mark: PathBuf,
    documents: BTreeMap<Epoch, (Topology, Vec<u8>)>,
    last_signed: Option<Epoch>,
}

impl Archive {
    pub(super) fn open(state_dir: &Path, identity: Identity) -> Result<Self> {
        let folder = state_dir.join("topology");
        let mark = state_dir.join("last-signed");
        files::private_dir(&folder)?;
        let mut last_signed = mark.exists().then(|| read_mark(&mark)).transpose()?;
        let mut documents = BTreeMap::new();
        for (epoch, path) in files::by_epoch(&folder) {
            if !path.ends_with(Topology::file_name(epoch)) {
                continue;
            }
            last_signed = last_signed.max(Some(epoch));
            let read = || {
                let bytes = files::read_at_most(&path, Topology::MAX_BYTES + 1)?;
                anyhow::Ok((Topology::verify(&bytes, &identity.id())?, bytes))
            };
            match read() {
                Ok(document) => drop(documents.insert(epoch, document)),
                Err(cause) => log::error!(
                    "cannot serve {}: {cause}; asking the mirrors and the nodes for a copy",
                    path.display()
                ),
            }
        }
        Ok(Self { identity, folder, mark, documents, last_signed })
    }

    /// Refuses a change that would make nodes turn every later document down.
    pub(super) fn check_compatible(&self, new: &Parameters) -> Result<()> {
        let Some(old) = self.latest().map(Topology::parameters) else { return Ok(()) };
        ensure!(
            old.epoch == new.epoch && old.geometry == new.geometry,
            "`epoch`, `header_hops` and `payload_bytes` are fixed once a network has published: \
             set them back to {}s, {} and {}, or start a new network with a new authority",
            old.epoch.get().as_secs(),
            old.geometry.hops(),
            old.geometry.payload_bytes(),
        );
        Ok(())
    }

    pub(super) fn last_signed(&self) -> Option<Epoch> {
        self.last_signed
    }

    pub(super) fn document(&self, epoch: Epoch) -> Option<&[u8]> {
        self.documents.get(&epoch).map(|(_, bytes)| &bytes[..])
    }

    pub(super) fn parameters(&self, epoch: Epoch) -> Option<&Parameters> {
        self.documents.get(&epoch).map(|(topology, _)| topology.parameters())
    }

    pub(super) fn latest(&self) -> Option<&Topology> {
        self.documents.values().next_back().map(|(topology, _)| topology)
    }

    /// Takes back a document that this authority has signed and lost.
    pub(super) fn recover(&mut self, document: &[u8]) -> Result<()> {
        let topology = Topology::verify(document, &self.identity.id())?;
        let epoch = topology.epoch();
        if let Some(held) = self.document(epoch) {
            ensure!(held == document, "another document has been signed for epoch {epoch}");
            return Ok(());
        }
        self.check_compatible(topology.parameters())?;
        self.last_signed = self.last_signed.max(Some(epoch));
        self.documents.insert(epoch, (topology, document.into()));
        log::info!("recovered the document of epoch {epoch}");
        files::replace(&self.folder.join(Topology::file_name(epoch)), document)?;
        self.write_mark()
    }

    fn write_mark(&self) -> Result<()> {
        let Some(epoch) = self.last_signed else { return Ok(()) };
        files::replace(&self.mark, format!("{MARK}\n{epoch}\n").as_bytes())
    }

    pub(super) fn publish(&mut self, topology: &Topology) -> Result<()> {
        let epoch = topology.epoch();
        ensure!(Some(epoch) > self.last_signed, "epoch {epoch} has been signed before");
        let document = topology.sign(&self.identity);
        ensure!(document.len() <= Topology::MAX_BYTES, "there are too many nodes for one document");
        let path = self.folder.join(Topology::file_name(epoch));
        let created = files::create(&path, &document);
        // Even a write that failed late has left a file, which a mirror may have copied.
        if path.exists() {
            self.last_signed = Some(epoch);
        }
        created?;
        self.documents.insert(epoch, (topology.clone(), document));
        self.write_mark()
    }

    /// Call this after publishing, when the nodes' descriptors have shown that the clock is right.
    pub(super) fn forget_expired(&mut self, now: SystemTime) {
        self.documents
            .retain(|&epoch, (topology, _)| now < topology.parameters().validity(epoch).end);
        let oldest = self.documents.keys().next().copied();
        for (_, path) in files::by_epoch(&self.folder).iter().filter(|(e, _)| Some(*e) < oldest) {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn read_mark(path: &Path) -> Result<Epoch> {
    let text = text::read(path, 100)?;
    let epoch = text.strip_prefix(MARK).and_then(|rest| rest.trim().parse().ok());
    epoch.map(Epoch).with_context(|| {
        format!("{} is damaged; delete it, if the documents beside it are intact", path.display())
    })
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::SecretKey;
    use loopmix_protocol::{EpochKeys, Node, NodeId, Position};

    use super::*;

    const EPOCH: Epoch = Epoch(1000);

    /// A provider, and a mix in each of three layers.
    fn topology(epoch: Epoch) -> Topology {
        let node = |layer: u8| {
            let key = SecretKey::from_bytes([layer + 1; 32]).public();
            let address = ([192, 0, 2, layer + 1], 7400).into();
            let keys = EpochKeys::new(key, key);
            Node::new(format!("node-{layer}"), NodeId([layer; 32]), Position(layer), address, keys)
        };
        Topology::new(epoch, Parameters::default(), (0..4).map(node).collect()).unwrap()
    }

    fn open(dir: &Path) -> Archive {
        Archive::open(dir, Identity::from_seed(&[1; 32])).unwrap()
    }

    #[test]
    fn no_epoch_is_signed_twice_whichever_record_is_lost() {
        for lost in ["last-signed", "topology/1000.topology"] {
            let dir = tempfile::tempdir().unwrap();
            let mut archive = open(dir.path());
            archive.publish(&topology(EPOCH)).unwrap();
            assert_eq!(open(dir.path()).document(EPOCH), Some(archive.document(EPOCH).unwrap()));

            std::fs::remove_file(dir.path().join(lost)).unwrap();
            let mut archive = open(dir.path());
            for epoch in [EPOCH.minus(1), EPOCH] {
                assert!(archive.publish(&topology(epoch)).is_err());
            }
            archive.publish(&topology(EPOCH.plus(1))).unwrap();
        }
    }

    #[test]
    fn the_constants_of_a_published_network_cannot_change() {
        let dir = tempfile::tempdir().unwrap();
        let mut archive = open(dir.path());
        let mut parameters = Parameters::default();
        archive.publish(&topology(EPOCH)).unwrap();
        parameters.layers = 2;
        archive.check_compatible(&parameters).unwrap();
        parameters.epoch = 60.try_into().unwrap();
        assert!(archive.check_compatible(&parameters).unwrap_err().to_string().contains("1200s"));
    }

    #[test]
    fn version_1_of_the_mark_opens() {
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1-last-signed");
        assert_eq!(read_mark(Path::new(fixture)).unwrap(), Epoch(1_500_003));
    }
}
