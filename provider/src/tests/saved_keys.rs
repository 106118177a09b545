//! Saved link keys through restarts and damage.

use std::fs;
use std::path::Path;

use loopmix_crypto::{CompactKey, PublicKey, SecretKey, SecureRng};
use loopmix_protocol::Epoch;
use loopmix_protocol::user::{AccountKey, Missed};

use crate::account::Account;
use crate::accounts::{Accounts, Place};
use crate::saved_keys::{HEADER, RECORD_BYTES, SavedKeys};
use crate::sessions::Sessions;

const FIXTURE: &[u8] = include_bytes!("../../tests/fixtures/v1-user.keys");

/// A provider's start with these `users`. User `n` gets the keys `n` and `n + 100` if it is `agreed`.
/// Returns the users who had those keys from the file.
fn run(path: &Path, secret: u8, users: &[u8], agreed: &[u8]) -> Vec<u8> {
    let rng = &mut SecureRng::new();
    let accounts = Accounts::new(rng);
    for &user in users {
        accounts
            .push(Account::new(AccountKey(PublicKey::from_bytes([user; 32])), Missed::default()));
    }
    let sessions = Sessions::new(Epoch(7), rng);
    sessions.extend(&accounts);
    let mut saved =
        SavedKeys::open(path, &SecretKey::from_bytes([secret; 32]), &sessions, &accounts).unwrap();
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
        assert_eq!(restored_from(&FIXTURE[..at]), at.saturating_sub(HEADER.len()) / RECORD_BYTES);
    }
}
