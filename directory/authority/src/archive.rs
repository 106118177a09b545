//! The signed documents, and the rule that this authority signs each epoch and revision only once.
//!
//! Each revision is signed in rising order of epochs only. The last one is recorded twice, by the
//! document's own file and by a mark, and before a signature leaves the process. So neither a
//! restart, nor a clock that steps back, nor the loss of a file leads to a second document.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use loopmix_base::disk::files;
use loopmix_protocol::{
    DocumentId, Epoch, Identity, NodeId, Parameters, Quorum, Revision, SignedTopology, Topology,
};

use crate::marks::Marks;

/// A document that is on disk, and served.
struct Published {
    signed: SignedTopology,
    file: Bytes,
    /// Sending documents is most of a large network's load, and this is a quarter of the size.
    gzipped: OnceCell<Option<Bytes>>,
}

impl Published {
    fn new(signed: SignedTopology, file: Vec<u8>) -> Self {
        Self { signed, file: file.into(), gzipped: OnceCell::new() }
    }
}

pub(crate) struct Archive {
    identity: Identity,
    quorum: Quorum,
    folder: PathBuf,
    marks: Marks,
    published: BTreeMap<DocumentId, Published>,
    /// What this authority has signed, and too few others have yet.
    pending: BTreeMap<DocumentId, SignedTopology>,
    /// It rises with each document that is published.
    pub(crate) changes: u64,
}

impl Archive {
    pub(crate) fn open(state_dir: &Path, identity: Identity, quorum: Quorum) -> Result<Self> {
        let folder = state_dir.join("topology");
        files::private_dir(&folder)?;
        let mut archive = Self {
            identity,
            quorum,
            folder,
            marks: Marks::open(state_dir)?,
            published: BTreeMap::new(),
            pending: BTreeMap::new(),
            changes: 0,
        };
        for (id, path) in files::documents_in(&archive.folder) {
            archive.marks.note(id);
            if let Err(cause) = archive.load(id, &path) {
                log::error!(
                    "cannot serve {}: {cause:#}; asking the mirrors and the nodes for a copy",
                    path.display()
                );
            }
        }
        Ok(archive)
    }

    /// Only the operator can write to the folder. So a document of another key is one that this
    /// authority has inherited, and members may hold. It is signed again as it is.
    fn load(&mut self, id: DocumentId, path: &Path) -> Result<()> {
        let file = files::read_at_most(path, Topology::MAX_BYTES + 1)?;
        let (publisher, mut signed) = SignedTopology::read(&file, |_| true)?;
        ensure!(signed.topology().id() == id, "it describes epoch {}", signed.topology().id());
        if publisher == self.key() {
            self.published.insert(id, Published::new(signed, file));
            return Ok(());
        }
        log::info!("taking over the document of epoch {id} from the key {publisher:.16}");
        signed.sign(&self.identity);
        self.publish(signed)
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(crate) fn key(&self) -> NodeId {
        self.identity.id()
    }

    pub(crate) fn quorum(&self) -> &Quorum {
        &self.quorum
    }

    pub(crate) fn set_quorum(&mut self, quorum: Quorum) {
        self.quorum = quorum;
    }

    /// Refuses a change that would make nodes turn every later document down.
    pub(crate) fn check_compatible(&self, new: &Parameters) -> Result<()> {
        let Some(old) = self.latest().map(Topology::parameters) else { return Ok(()) };
        ensure!(
            old.epoch == new.epoch && old.geometry == new.geometry,
            "`epoch`, `header_hops` and `payload_bytes` are fixed once a network has published: \
             set them back to {}s, {} and {}, or start a new network in a new folder",
            old.epoch.get().as_secs(),
            old.geometry.hops(),
            old.geometry.payload_bytes(),
        );
        Ok(())
    }

    pub(crate) fn file(&self, id: DocumentId) -> Option<Bytes> {
        self.published.get(&id).map(|published| published.file.clone())
    }

    pub(crate) fn gzipped(&self, id: DocumentId) -> Option<Bytes> {
        let Published { file, gzipped, .. } = self.published.get(&id)?;
        let compress = || {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::new(4));
            encoder.write_all(file).and_then(|()| encoder.finish()).ok().map(Bytes::from)
        };
        gzipped.get_or_init(compress).clone()
    }

    pub(crate) fn topology(&self, id: DocumentId) -> Option<&Topology> {
        self.published.get(&id).map(|published| published.signed.topology())
    }

    /// The revised document of `epoch`, or else its early one.
    pub(crate) fn in_force(&self, epoch: Epoch) -> Option<&Topology> {
        self.up_to(epoch).filter(|topology| topology.epoch() == epoch)
    }

    /// The same, or else the last document before `epoch`.
    pub(crate) fn up_to(&self, epoch: Epoch) -> Option<&Topology> {
        let (_, last) = self.published.range(..=Revision::Revised.of(epoch)).next_back()?;
        Some(last.signed.topology())
    }

    pub(crate) fn latest(&self) -> Option<&Topology> {
        self.up_to(Epoch(u32::MAX))
    }

    /// Whether it holds the document with enough signatures.
    pub(crate) fn is_complete(&self, id: DocumentId) -> bool {
        self.published.get(&id).is_some_and(|held| held.signed.is_valid_for(&self.quorum))
    }

    pub(crate) fn may_sign(&self, id: DocumentId) -> bool {
        !self.marks.covers(id)
    }

    /// Signs `topology`. It is published once enough authorities have, which may be at once.
    pub(crate) fn sign(&mut self, topology: Topology) -> Result<()> {
        let id = topology.id();
        ensure!(self.may_sign(id), "epoch {id} has been signed before");
        let signed = SignedTopology::new(topology, &self.identity);
        if signed.is_valid_for(&self.quorum) {
            return self.publish(signed);
        }
        self.marks.record(id)?;
        self.pending.insert(id, signed);
        Ok(())
    }

    /// What this authority has for `id`, with all the signatures that it knows.
    pub(crate) fn signed(&self, id: DocumentId) -> Option<Bytes> {
        self.pending.get(&id).map(|signed| signed.write(&self.identity).into()).or(self.file(id))
    }

    /// Takes other authorities' signatures, or a document that this one has missed or lost.
    pub(crate) fn take(&mut self, mut signed: SignedTopology) -> Result<()> {
        let id = signed.topology().id();
        let published = self.published.get(&id).map(|held| &held.signed);
        let is_ours = self.pending.get(&id).or(published).is_some_and(|ours| signed.merge(ours));
        if !signed.is_valid_for(&self.quorum) {
            if is_ours {
                self.pending.insert(id, signed);
            }
            return Ok(());
        }
        if self.is_complete(id) {
            ensure!(is_ours, "another document has been signed for epoch {id}");
            return Ok(());
        }
        self.check_compatible(signed.topology().parameters())?;
        if self.may_sign(id) {
            signed.sign(&self.identity);
        }
        self.publish(signed)
    }

    fn publish(&mut self, signed: SignedTopology) -> Result<()> {
        let id = signed.topology().id();
        let file = signed.write(&self.identity);
        ensure!(file.len() <= Topology::MAX_BYTES, "there are too many nodes for one document");
        let path = self.folder.join(id.file_name());
        let written = files::replace(&path, &file);
        // Even a write that failed late has left a file, which a mirror may have copied.
        if !path.exists() {
            return written;
        }
        self.marks.note(id);
        self.pending.remove(&id);
        self.published.insert(id, Published::new(signed, file));
        self.changes += 1;
        written.and(self.marks.record(id))
    }

    /// Call this after publishing, when the nodes' descriptors have shown that the clock is right.
    pub(crate) fn forget_expired(&mut self, now: SystemTime) {
        let is_valid = |signed: &SignedTopology| {
            let topology = signed.topology();
            now < topology.parameters().validity(topology.epoch()).end
        };
        self.pending.retain(|_, signed| is_valid(signed));
        self.published.retain(|_, published| is_valid(&published.signed));
        let oldest = self.published.keys().next().map(|id| id.epoch);
        for (_, path) in files::by_epoch(&self.folder).iter().filter(|(e, _)| Some(*e) < oldest) {
            let _ = std::fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::SecretKey;
    use loopmix_protocol::{EpochKeys, Node, Position};

    use super::*;

    const EPOCH: Epoch = Epoch(1000);

    /// A provider, and a mix in each of three layers.
    fn topology(id: DocumentId) -> Topology {
        let node = |layer: u8| {
            let key = SecretKey::from_bytes([layer + 1; 32]).public();
            let address = ([192, 0, 2, layer + 1], 7400).into();
            let keys = EpochKeys::new(key, key);
            Node::new(format!("node-{layer}"), NodeId([layer; 32]), Position(layer), address, keys)
        };
        let topology = Topology::new(id.epoch, Parameters::default(), (0..4).map(node).collect());
        topology.unwrap().with_revision(id.revision)
    }

    fn open(dir: &Path, seed: u8) -> Archive {
        let identity = Identity::from_seed(&[seed; 32]);
        let quorum = Quorum::single(identity.id());
        Archive::open(dir, identity, quorum).unwrap()
    }

    #[test]
    fn no_document_is_signed_twice_whichever_record_is_lost() {
        let cases = [
            (Revision::Early, "last-signed"),
            (Revision::Early, "topology/1000.topology"),
            (Revision::Revised, "last-revised"),
            (Revision::Revised, "topology/1000.1.topology"),
        ];
        for (revision, lost) in cases {
            let dir = tempfile::tempdir().unwrap();
            let id = revision.of(EPOCH);
            let mut archive = open(dir.path(), 1);
            archive.sign(topology(id)).unwrap();
            assert_eq!(open(dir.path(), 1).file(id), Some(archive.file(id).unwrap()));

            std::fs::remove_file(dir.path().join(lost)).unwrap();
            let mut archive = open(dir.path(), 1);
            for epoch in [EPOCH.minus(1), EPOCH] {
                assert!(archive.sign(topology(revision.of(epoch))).is_err());
            }
            archive.sign(topology(revision.of(EPOCH.plus(1)))).unwrap();
        }
    }

    #[test]
    fn a_new_key_takes_the_documents_over_and_both_keys_then_verify() {
        let dir = tempfile::tempdir().unwrap();
        let id = Revision::Early.of(EPOCH);
        let mut old = open(dir.path(), 1);
        old.sign(topology(id)).unwrap();
        let new = open(dir.path(), 2);
        for key in [old.key(), new.key()] {
            assert_eq!(Topology::verify(&new.file(id).unwrap(), &key), Ok(topology(id)));
        }
        assert!(new.is_complete(id) && !new.may_sign(id));
    }

    #[test]
    fn the_constants_of_a_published_network_cannot_change() {
        let dir = tempfile::tempdir().unwrap();
        let mut archive = open(dir.path(), 1);
        let mut parameters = Parameters::default();
        archive.sign(topology(Revision::Early.of(EPOCH))).unwrap();
        parameters.layers = 2;
        archive.check_compatible(&parameters).unwrap();
        parameters.epoch = 60.try_into().unwrap();
        assert!(archive.check_compatible(&parameters).unwrap_err().to_string().contains("1200s"));
    }
}
