//! Users' link keys, saved beside the epoch's key, so that a restart need not agree them again.
//!
//! Each record is sealed under a key that comes from the epoch's secret link key. So the file is
//! worthless once that is erased, and a damaged record only costs one key agreement.

use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_base::disk::files;
use loopmix_crypto::{CompactKey, LinkKey, SecretKey, SecureRng};
use loopmix_protocol::link::SenderId;
use zeroize::Zeroizing;

use super::accounts::{Accounts, Place};
use super::sessions::Sessions;

pub(super) const HEADER: &[u8; 20] = b"loopmix user keys 1\n";

/// The account's number, a nonce, the two keys and a tag.
pub(super) const RECORD_BYTES: usize = 8 + 12 + 64 + 16;

pub(super) struct SavedKeys {
    path: PathBuf,
    file: File,
    key: LinkKey,
    /// Where the next record goes.
    end: u64,
    /// By place.
    is_saved: Vec<bool>,
    /// The sessions' count of agreements when all were last saved.
    agreements: u64,
}

impl SavedKeys {
    /// Opens or makes the file, and gives `sessions` the keys that it has.
    pub(super) fn open(
        path: &Path,
        link_secret: &SecretKey,
        sessions: &Sessions,
        accounts: &Accounts,
    ) -> Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).open(path);
        let mut saved = Self {
            path: path.into(),
            file: file.map_err(files::explain("open", path))?,
            key: LinkKey::derive(link_secret, &link_secret.public(), &[HEADER])?,
            end: HEADER.len() as u64,
            is_saved: vec![false; accounts.places() as usize],
            agreements: 0,
        };
        let mut reader = BufReader::new(&saved.file);
        let mut header = [0; HEADER.len()];
        if reader.read_exact(&mut header).is_err() || header != *HEADER {
            let written = saved.file.set_len(0).and_then(|()| saved.file.write_all_at(HEADER, 0));
            written.map_err(files::explain("write", path))?;
            return Ok(saved);
        }
        let mut record = Zeroizing::new([0; RECORD_BYTES]);
        while reader.read_exact(&mut *record).is_ok() {
            saved.end += RECORD_BYTES as u64;
            let Some((number, keys)) = unseal(&saved.key, &mut record) else { continue };
            let Some(place) = accounts.place_of(number) else { continue };
            if let Some(session) = sessions.get(place).filter(|session| session.claim()) {
                session.set_keys(keys);
                saved.is_saved[place.0 as usize] = true;
            }
        }
        Ok(saved)
    }

    /// Appends the keys that have been agreed since the last call.
    pub(super) fn update(
        &mut self,
        sessions: &Sessions,
        accounts: &Accounts,
        rng: &mut SecureRng,
    ) -> Result<()> {
        let agreements = sessions.agreements();
        if agreements == self.agreements {
            return Ok(());
        }
        self.is_saved.resize(accounts.places() as usize, false);
        let mut records = Vec::new();
        for (place, is_saved) in (0..).map(Place).zip(&mut self.is_saved).filter(|(_, it)| !**it) {
            let keys = sessions.get(place).and_then(|session| session.compact_keys());
            if let Some((keys, account)) = keys.zip(accounts.get(place)) {
                records.extend(seal(&self.key, account.number, keys, rng));
                *is_saved = true;
            }
        }
        self.file.write_all_at(&records, self.end).map_err(files::explain("write", &self.path))?;
        self.end += records.len() as u64;
        self.agreements = agreements;
        Ok(())
    }
}

fn seal(
    key: &LinkKey,
    number: SenderId,
    keys: &[CompactKey; 2],
    rng: &mut SecureRng,
) -> [u8; RECORD_BYTES] {
    let number = number.0.to_be_bytes();
    let mut nonce = [0; 12];
    rng.fill_bytes(&mut nonce);
    let mut body = keys.each_ref().map(|key| *key.expose());
    let tag = key.seal(nonce, &number, body.as_flattened_mut());
    let mut bytes = number.into_iter().chain(nonce).chain(body.into_iter().flatten()).chain(tag);
    std::array::from_fn(|_| bytes.next().unwrap_or(0))
}

fn unseal(key: &LinkKey, record: &mut [u8; RECORD_BYTES]) -> Option<(SenderId, [CompactKey; 2])> {
    let (number, rest) = record.split_first_chunk_mut()?;
    let (nonce, rest) = rest.split_first_chunk_mut()?;
    let (body, tag) = rest.split_last_chunk_mut()?;
    key.open(*nonce, number, body, *tag).ok()?;
    let keys = body.as_chunks().0.first_chunk()?.each_ref().map(CompactKey::from_bytes);
    Some((SenderId(u64::from_be_bytes(*number)), keys))
}
