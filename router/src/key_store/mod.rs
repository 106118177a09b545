//! Epoch keys on disk, and the rule that none is ever used without its complete replay filter.
//!
//! A key waits, unused, in the state directory. When its epoch comes it gets a new filter in the
//! runtime directory, moves there, and is durably removed from the state directory, in that order
//! and all before its first packet. So a key in the state directory has never been used, and a key
//! in the runtime directory is only good with the filter beside it. A crash keeps both. A reboot
//! may lose the filter's last writes, so a moved key records the boot that it belongs to.
//!
//! A restored backup breaks both rules, so each key has a [stamp](stamp) that gives a copy away, and
//! each filter a [tripwire](tripwire).

mod folder;
mod operation;
mod stamp;
#[cfg(test)]
mod tests;
mod tripwire;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use loopmix_base::disk::{DirLock, files, key_file};
use loopmix_crypto::{SecretKey, SecureRng};
use loopmix_protocol::{Epoch, EpochKeys};

use self::folder::Folder;
pub(crate) use self::operation::{Activation, KeyChoice, Outcome};
pub use self::operation::{KeyOperation, KeyOutcome};
pub use self::stamp::BootId;
pub(crate) use self::stamp::Provenance;
use self::stamp::{Stamp, erase_with_key};
use self::tripwire::{Finding, Tripwire};
use crate::dataplane::replay::ReplayFilter;
use crate::dataplane::snapshot::EpochSecrets;

const WAITING: &str = "epoch-key";
const MOVED: &str = "live-key";

/// Whether a key that is waiting may come into use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clearance {
    /// It is not valid yet, so it cannot have been used.
    Early,
    /// It is late, and nobody has been asked.
    Unknown,
    /// It may, provided that its file still comes from there.
    Granted(Provenance),
    /// Why it may have been used already.
    Refused(&'static str),
}

/// A node's epoch keys and filters. It holds the locks on their two folders until it is dropped.
pub struct KeyStore {
    waiting_dir: Folder,
    runtime_dir: Folder,
    boot: BootId,
    _locks: [DirLock; 2],
}

impl KeyStore {
    /// Locks both directories against other processes.
    pub fn open(state_dir: &Path, runtime_dir: &Path, boot: BootId) -> Result<Self> {
        let locks = [DirLock::acquire(state_dir)?, DirLock::acquire(runtime_dir)?];
        let waiting_dir = state_dir.join("keys");
        files::private_dir(&waiting_dir)?;
        loopmix_base::disk::reserve::keep(&waiting_dir);
        let (waiting_dir, runtime_dir) = (Folder::open(&waiting_dir)?, Folder::open(runtime_dir)?);
        Ok(Self { waiting_dir, runtime_dir, boot, _locks: locks })
    }

    /// The public keys of `epoch`, made now if there are none.
    pub fn prepare(&self, epoch: Epoch, rng: &mut SecureRng) -> Result<EpochKeys> {
        if self.moved_path(epoch).exists() && !self.waiting_path(epoch).exists() {
            return Ok(self.read_moved(epoch)?.public());
        }
        self.prepare_unused(epoch, rng)
    }

    /// The same, but never keys that have been used. With them, a node that has lost its keys can
    /// still show that it forwards.
    fn prepare_unused(&self, epoch: Epoch, rng: &mut SecureRng) -> Result<EpochKeys> {
        let waiting = self.waiting_path(epoch);
        if !waiting.exists() {
            let [sphinx, link] = [(); 2].map(|()| SecretKey::generate(rng));
            key_file::create(&waiting, WAITING, &[sphinx.expose(), link.expose()])?;
            Stamp::of_waiting(&waiting)?.write(&self.boot)?;
        }
        Ok(self.read_waiting(epoch)?.public())
    }

    fn adopt_from(&self, first: Epoch) -> Result<()> {
        for (epoch, path) in files::by_epoch(&self.waiting_dir.path()) {
            if epoch >= first && path == self.waiting_path(epoch) {
                let stamp = Stamp::of_waiting(&path)?;
                if stamp.compare(&self.boot) != Some(Provenance::ThisBoot) {
                    stamp.write(&self.boot)?;
                }
            }
        }
        Ok(())
    }

    /// Brings into use the keys that are `listed` for `epoch`. If they can never be used again, the
    /// error is a [`KeysLost`]. If they are waiting and lack a `clearance`, it is a [`LateKey`].
    fn activate(
        &self,
        epoch: Epoch,
        listed: &EpochKeys,
        capacity: u64,
        clearance: Clearance,
        rng: &mut SecureRng,
    ) -> Result<(EpochSecrets, ReplayFilter)> {
        // Shared memory can be cleared under a running process, as systemd does at logout.
        files::private_dir(&self.runtime_dir.path())?;
        let waiting = self.waiting_path(epoch);
        let moved = self.moved_path(epoch);
        let filter_path = self.filter_path(epoch);
        let owner = *listed.sphinx.as_bytes();
        let used = moved.exists().then(|| self.read_moved(epoch));
        let unused = waiting.exists().then(|| self.read_waiting(epoch));
        let activated = match (used, unused) {
            (Some(Ok(secrets)), _) if secrets.public() == *listed => {
                (secrets, self.reopen_filter(epoch, owner)?)
            }
            (_, Some(Ok(secrets))) if secrets.public() == *listed => {
                self.check_unused(&waiting, clearance)?;
                // These are of a lost key, or are what a crash left between the next two steps.
                erase_with_key(&moved)?;
                let _ = std::fs::remove_file(&filter_path);
                let filter = ReplayFilter::create(&filter_path, capacity, owner, rng)?;
                let values = [secrets.sphinx.expose(), secrets.link.expose(), &self.boot.0];
                key_file::create(&moved, MOVED, &values)?;
                Stamp::of_moved(&moved, &filter_path)?.write(&self.boot)?;
                Tripwire::of(&filter_path).set();
                (secrets, filter)
            }
            (Some(Err(lost)), _) | (_, Some(Err(lost))) => bail!(lost),
            _ => bail!(KeysLost(format!(
                "the key that the topology lists is gone from {}, as after a reboot, or is damaged \
                 there or in {}",
                moved.display(),
                waiting.display()
            ))),
        };
        erase_with_key(&waiting)?;
        Ok(activated)
    }

    /// A key that may have been used is erased.
    fn check_unused(&self, waiting: &Path, clearance: Clearance) -> Result<()> {
        let provenance = Stamp::of_waiting(waiting)?.compare(&self.boot);
        let provenance = provenance.unwrap_or(Provenance::ThisBoot);
        match clearance {
            Clearance::Early => Ok(()),
            Clearance::Granted(judged) if judged == provenance => Ok(()),
            Clearance::Granted(_) | Clearance::Unknown => bail!(LateKey(provenance)),
            Clearance::Refused(doubt) => {
                erase_with_key(waiting)?;
                let shown = waiting.display();
                bail!(KeysLost(format!("{shown} may have been used already, since {doubt}")))
            }
        }
    }

    fn reopen_filter(&self, epoch: Epoch, owner: [u8; 32]) -> Result<ReplayFilter> {
        let lost = |cause| KeysLost(format!("{cause}; its key stays unused to rule out replays"));
        let path = self.filter_path(epoch);
        let filter =
            ReplayFilter::open(&path, owner).map_err(|cause| lost(format!("{cause:#}")))?;
        let stamp = Stamp::of_moved(&self.moved_path(epoch), &path)?;
        let tripwire = Tripwire::of(&path);
        match (tripwire.inspect(), stamp.compare(&self.boot)) {
            (Finding::Untouched | Finding::Unknown, Some(Provenance::ThisBoot)) => {}
            (Finding::Untouched | Finding::Unknown, None) => stamp.write(&self.boot)?,
            // The key's owner, mode, links or times were changed, and no more.
            (Finding::Untouched, _) if stamp.has_recorded_filter(&self.boot) => {
                stamp.write(&self.boot)?;
            }
            _ => bail!(lost(format!("{} was restored from a copy", path.display()))),
        }
        tripwire.set();
        Ok(filter)
    }

    /// Makes sure that no copy of these epochs' filters from before now would pass for the original.
    fn renew_tripwires(&self, epochs: &[Epoch]) {
        epochs.iter().for_each(|&epoch| Tripwire::of(&self.filter_path(epoch)).renew());
    }

    /// Erases the keys and filters of every epoch that has `expired`. Keys that were never used
    /// protect nothing, so they go only if `unused_too`.
    fn erase(&self, expired: impl Fn(Epoch) -> bool, unused_too: bool) -> Result<()> {
        let mut doomed = files::by_epoch(&self.runtime_dir.path());
        if unused_too {
            doomed.extend(files::by_epoch(&self.waiting_dir.path()));
        }
        doomed.retain(|&(epoch, _)| expired(epoch));
        let named = |path: &Path, part| {
            path.file_name().is_some_and(|name| name.to_string_lossy().contains(part))
        };
        // Keys go first: a filter without its key is harmless.
        for (_, key) in doomed.iter().filter(|(_, path)| named(path, ".key")) {
            files::erase(key)?;
        }
        for (_, path) in doomed.iter().filter(|(_, p)| named(p, ".filter") || named(p, ".stamp")) {
            std::fs::remove_file(path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    fn read_waiting(&self, epoch: Epoch) -> Result<EpochSecrets, KeysLost> {
        let values = key_file::read(&self.waiting_path(epoch), WAITING).map_err(unusable)?;
        let [sphinx, link] = &*values;
        Ok(EpochSecrets::new(sphinx, link))
    }

    fn read_moved(&self, epoch: Epoch) -> Result<EpochSecrets, KeysLost> {
        let path = self.moved_path(epoch);
        let values = key_file::read(&path, MOVED).map_err(unusable)?;
        let [sphinx, link, boot] = &*values;
        if *boot != self.boot.0 {
            let path = path.display();
            return Err(KeysLost(format!(
                "{path} dates from before a reboot, so its filter is in doubt"
            )));
        }
        Ok(EpochSecrets::new(sphinx, link))
    }

    fn waiting_path(&self, epoch: Epoch) -> PathBuf {
        self.waiting_dir.path().join(format!("{epoch}.key"))
    }

    fn moved_path(&self, epoch: Epoch) -> PathBuf {
        self.runtime_dir.path().join(format!("{epoch}.key"))
    }

    /// Where a provider saves its users' keys. That file is erased with the epoch's.
    fn user_keys_path(&self, epoch: Epoch) -> PathBuf {
        self.runtime_dir.path().join(format!("{epoch}.user.keys"))
    }

    fn filter_path(&self, epoch: Epoch) -> PathBuf {
        self.runtime_dir.path().join(format!("{epoch}.filter"))
    }
}

/// Why an epoch's keys cannot be used again. It says nothing against the next epoch's.
#[derive(Debug, thiserror::Error)]
#[error("{0}; the node rejoins by itself at the next epoch")]
pub(crate) struct KeysLost(String);

/// A key was still waiting when it became valid. Nothing has been done with it.
#[derive(Debug, thiserror::Error)]
#[error("its key is late, and may have been used already")]
pub(crate) struct LateKey(pub(crate) Provenance);

fn unusable(cause: anyhow::Error) -> KeysLost {
    KeysLost(format!("{cause:#}"))
}

impl EpochSecrets {
    fn new(sphinx: &[u8; 32], link: &[u8; 32]) -> Self {
        Self { sphinx: SecretKey::from_bytes(*sphinx), link: SecretKey::from_bytes(*link) }
    }

    pub(crate) fn public(&self) -> EpochKeys {
        EpochKeys::new(self.sphinx.public(), self.link.public())
    }
}
