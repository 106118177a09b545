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

const HEADER: &[u8; 20] = b"loopmix user keys 1\n";

/// The account's number, a nonce, the two keys and a tag.
const RECORD_BYTES: usize = 8 + 12 + 64 + 16;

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

#[cfg(test)]
mod tests {
    use std::fs;

    use loopmix_crypto::PublicKey;
    use loopmix_protocol::Epoch;
    use loopmix_protocol::user::{AccountKey, Missed};

    use super::*;
    use crate::account::Account;

    const FIXTURE: &[u8] = include_bytes!("../tests/fixtures/v1-user.keys");

    /// A provider's start with these `users`. User `n` gets the keys `n` and `n + 100` if it is `agreed`.
    /// Returns the users who had those keys from the file.
    fn run(path: &Path, secret: u8, users: &[u8], agreed: &[u8]) -> Vec<u8> {
        let rng = &mut SecureRng::new();
        let accounts = Accounts::new(rng);
        for &user in users {
            accounts.push(Account::new(
                AccountKey(PublicKey::from_bytes([user; 32])),
                Missed::default(),
            ));
        }
        let sessions = Sessions::new(Epoch(7), rng);
        sessions.extend(&accounts);
        let mut saved =
            SavedKeys::open(path, &SecretKey::from_bytes([secret; 32]), &sessions, &accounts)
                .unwrap();
        let mut restored = Vec::new();
        for (place, &user) in (0..).map(Place).zip(users) {
            let session = sessions.get(place).unwrap();
            let keys = [[user; 32], [user + 100; 32]];
            if let Some(found) = session.compact_keys() {
                assert_eq!(found.each_ref().map(CompactKey::expose), keys.each_ref());
                restored.push(user);
            } else if agreed.contains(&user) {
                session.set_keys(keys.each_ref().map(CompactKey::from_bytes));
                sessions.count_agreements(1);
            }
        }
        saved.update(&sessions, &accounts, rng).unwrap();
        restored
    }

    #[test]
    fn keys_come_back_to_their_accounts_and_only_with_the_epochs_key() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        assert!(run(&path, 9, &[1, 2, 3], &[1, 3]).is_empty());
        assert_eq!(run(&path, 9, &[4, 3, 2], &[4]), [3]);
        assert_eq!(run(&path, 9, &[1, 2, 3, 4], &[]), [1, 3, 4]);
        assert!(run(&path, 8, &[1, 2, 3, 4], &[]).is_empty());
        let bytes = fs::read(&path).unwrap();
        assert_eq!(bytes.len(), HEADER.len() + 3 * RECORD_BYTES);
        assert!(!bytes.windows(8).any(|window| window == [3; 8]));
    }

    #[test]
    fn version_1_opens_and_damage_costs_only_the_records_that_it_touches() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        let restored_from = |bytes: &[u8]| {
            fs::write(&path, bytes).unwrap();
            let restored = run(&path, 9, &[1, 3, 4], &[1, 3, 4]);
            assert_eq!(run(&path, 9, &[1, 3, 4], &[]), [1, 3, 4]);
            restored.len()
        };
        assert_eq!(restored_from(FIXTURE), 3);
        for at in (0..FIXTURE.len()).step_by(7) {
            let mut damaged = FIXTURE.to_vec();
            damaged[at] ^= 1;
            assert_eq!(restored_from(&damaged), if at < HEADER.len() { 0 } else { 2 });
            assert_eq!(
                restored_from(&FIXTURE[..at]),
                at.saturating_sub(HEADER.len()) / RECORD_BYTES
            );
        }
    }
}
