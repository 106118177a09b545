//! The signed documents, and the rule that this authority signs each epoch and revision only once.
//!
//! A signature is recorded twice, by the document's own file and by the [`Marks`], and before it
//! leaves the process. So neither a restart, nor a clock that steps back, nor the loss of a file
//! leads to a second document.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::io::Write;
use std::time::SystemTime;

use anyhow::{Result, ensure};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use loopmix_directory::CachedDocument;
use loopmix_protocol::{
    Descriptor, DocumentId, Epoch, Identity, NodeId, Parameters, Quorum, Revision, SignedTopology,
    Topology,
};

use crate::marks::Marks;
use crate::storage::{Record, Storage, Stored};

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
    storage: Box<dyn Storage>,
    pub(crate) marks: Marks,
    published: BTreeMap<DocumentId, Published>,
    /// What this authority has signed, and too few others have yet.
    pending: BTreeMap<DocumentId, SignedTopology>,
    /// It rises with each document that is published.
    pub(crate) changes: u64,
}

impl Archive {
    pub(crate) fn new(stored: Stored, storage: Box<dyn Storage>, quorum: Quorum) -> Self {
        let Stored { identity, marks, skipped, documents } = stored;
        let signed = marks.into_iter().chain(documents.iter().map(|document| document.id));
        let mut archive = Self {
            identity,
            quorum,
            storage,
            marks: Marks::new(signed, skipped),
            published: BTreeMap::new(),
            pending: BTreeMap::new(),
            changes: 0,
        };
        for CachedDocument { id, path, content } in documents {
            if let Err(cause) = content.and_then(|file| archive.load(id, file)) {
                log::error!(
                    "cannot serve {}: {cause:#}; asking the mirrors and the nodes for a copy",
                    path.display()
                );
            }
        }
        archive
    }

    /// Only the operator can write to the folder. So a document of another key is one that this
    /// authority has inherited, and members may hold. It is signed again as it is.
    fn load(&mut self, id: DocumentId, file: Vec<u8>) -> Result<()> {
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
        let Some(old) = self.up_to(Epoch(u32::MAX)).map(Topology::parameters) else {
            return Ok(());
        };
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

    /// The last document that members fetch in the epoch `current`. One further ahead was signed
    /// under a wrong clock.
    pub(crate) fn latest(&self, current: Epoch) -> Option<&Topology> {
        self.up_to(current.plus(Descriptor::EPOCHS_AHEAD))
    }

    /// The documents that members may hold in the epoch `current`, and it does not.
    pub(crate) fn lacking(&self, current: Epoch) -> Vec<DocumentId> {
        let ids = DocumentId::all(current, current.plus(Descriptor::EPOCHS_AHEAD));
        ids.filter(|&id| self.topology(id).is_none()).collect()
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
        self.marks.record(id, &mut *self.storage)?;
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
        let written = self.storage.write(Record::Document(id, &file));
        // Even a write that failed late has left a file, which a mirror may have copied.
        if !self.storage.has_document(id) {
            return written;
        }
        self.marks.note(id);
        self.pending.remove(&id);
        self.published.insert(id, Published::new(signed, file));
        self.changes += 1;
        written.and(self.marks.record(id, &mut *self.storage))
    }

    /// `now` must be a time that has surely come: what is forgotten cannot be signed again.
    pub(crate) fn forget_expired(&mut self, now: SystemTime) {
        let is_valid = |signed: &SignedTopology| {
            let topology = signed.topology();
            now < topology.parameters().validity(topology.epoch()).end
        };
        self.pending.retain(|_, signed| is_valid(signed));
        self.published.retain(|_, published| is_valid(&published.signed));
        if let Some(oldest) = self.published.keys().next() {
            self.storage.remove_before(oldest.epoch);
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::path::Path;

    use loopmix_base::disk::key_file;
    use loopmix_crypto::SecretKey;
    use loopmix_protocol::{EpochKeys, Node, Position};

    use super::*;
    use crate::storage::StateFolder;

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

    /// The archive in `dir`, for the identity of this `seed`.
    pub(crate) fn open(dir: &Path, seed: u8) -> Archive {
        let identity = Identity::from_seed(&[seed; 32]);
        let quorum = Quorum::single(identity.id());
        // Only the first call for a folder makes the file.
        let _ = key_file::create_identity(dir, &identity);
        let (folder, stored) = StateFolder::open(dir).unwrap();
        Archive::new(Stored { identity, ..stored }, Box::new(folder), quorum)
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
    fn a_skipped_epoch_is_signed_once_and_only_while_the_mark_is_far_ahead() {
        let dir = tempfile::tempdir().unwrap();
        let sign = |epoch, horizon| {
            let mut archive = open(dir.path(), 1);
            archive.marks.set_horizon(EPOCH.plus(horizon));
            let is_signed = archive.sign(topology(Revision::Early.of(EPOCH.plus(epoch)))).is_ok();
            archive.storage.remove_before(Epoch(u32::MAX));
            is_signed
        };
        assert!(sign(0, 3) && sign(50, 53));
        assert_eq!([sign(49, 49), sign(0, 3), sign(50, 3)], [false; 3]);
        assert_eq!([sign(2, 3), sign(2, 3), sign(1, 3)], [true, false, true]);
        std::fs::write(dir.path().join("skipped-epochs"), "damaged").unwrap();
        assert!(!sign(3, 3));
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
