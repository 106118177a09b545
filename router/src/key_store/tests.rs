//! Epoch keys and their filters, through restarts, reboots, crashes and erasure.

use std::fs;

use loopmix_crypto::ReplayTag;
use tempfile::TempDir;

use super::*;
use crate::dataplane::replay::Verdict;

const EPOCH: Epoch = Epoch(7);

fn open(dir: &TempDir) -> KeyStore {
    KeyStore::open(&dir.path().join("state"), &dir.path().join("run"), BootId([3; 32])).unwrap()
}

fn prepare(store: &KeyStore, epoch: Epoch) -> EpochKeys {
    store.prepare(epoch, &mut SecureRng::new()).unwrap()
}

/// Activates a late key, unless it is a copy.
fn activate(store: &KeyStore, epoch: Epoch, listed: &EpochKeys) -> Result<ReplayFilter> {
    let attempt = |clearance| store.activate(epoch, listed, 1000, clearance, &mut SecureRng::new());
    let (_, filter) = attempt(Clearance::Granted(Provenance::ThisBoot)).or_else(|cause| {
        let LateKey(_) = cause.downcast()?;
        attempt(Clearance::Refused("it is a copy"))
    })?;
    Ok(filter)
}

/// Every file of the store, as a backup would have it.
fn snapshot(store: &KeyStore) -> Vec<(PathBuf, Vec<u8>)> {
    let all = [&store.waiting_dir, &store.runtime_dir].map(|dir| files::by_epoch(dir)).concat();
    all.into_iter().map(|(_, path)| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Overwrites files where they are, as `cp` does.
fn restore(snapshot: &[(PathBuf, Vec<u8>)]) {
    // File systems keep time in ticks of up to 10 ms.
    std::thread::sleep(std::time::Duration::from_millis(20));
    snapshot.iter().for_each(|(path, content)| fs::write(path, content).unwrap());
}

/// Activates the key as a starting node would, and shows its filter one fixed tag.
fn see_tag(store: &KeyStore, listed: &EpochKeys) -> Result<Verdict> {
    let filter = activate(store, EPOCH, listed)?;
    let mut verdict = [Verdict::Full];
    filter.admit(&[ReplayTag::from_bytes([9; 32])], &mut verdict);
    Ok(verdict[0])
}

fn used_store() -> (TempDir, KeyStore, EpochKeys) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir);
    let listed = prepare(&store, EPOCH);
    assert_eq!(see_tag(&store, &listed).unwrap(), Verdict::Fresh);
    (dir, store, listed)
}

#[test]
fn a_restart_keeps_key_and_filter() {
    let (dir, store, listed) = used_store();
    assert!(!store.waiting_path(EPOCH).exists());
    drop(store);
    let store = open(&dir);
    assert_eq!(prepare(&store, EPOCH), listed);
    assert_eq!(see_tag(&store, &listed).unwrap(), Verdict::Replay);
}

#[test]
fn a_used_key_never_gets_a_second_filter() {
    let (_dir, store, listed) = used_store();
    fs::remove_file(store.filter_path(EPOCH)).unwrap();
    for _ in 0..2 {
        let message = see_tag(&store, &listed).unwrap_err().to_string();
        assert!(message.contains("7.filter") && message.contains("next epoch"), "{message}");
    }
}

#[test]
fn a_reboot_loses_the_key_whether_or_not_the_runtime_directory_survives() {
    let (dir, mut store, listed) = used_store();
    store.boot.0[0] ^= 1;
    assert!(see_tag(&store, &listed).unwrap_err().to_string().contains("before a reboot"));

    drop(store);
    fs::remove_dir_all(dir.path().join("run")).unwrap();
    let store = open(&dir);
    assert_ne!(prepare(&store, EPOCH), listed);
    assert!(see_tag(&store, &listed).unwrap_err().to_string().contains("is gone"));
}

#[test]
fn a_key_that_was_restored_from_before_or_during_its_use_is_never_used_again() {
    for is_in_use in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let store = open(&dir);
        let listed = prepare(&store, EPOCH);
        if is_in_use {
            activate(&store, EPOCH, &listed).unwrap();
        }
        let backup = snapshot(&store);
        assert_eq!(see_tag(&store, &listed).unwrap(), Verdict::Fresh);
        if !is_in_use {
            fs::remove_file(store.moved_path(EPOCH)).unwrap();
        }
        restore(&backup);
        assert!(see_tag(&store, &listed).unwrap_err().to_string().contains("a copy"));
        assert!(see_tag(&store, &listed).is_err());
        assert_ne!(store.prepare_unused(EPOCH, &mut SecureRng::new()).unwrap(), listed);
    }
}

#[test]
fn a_key_that_is_not_valid_yet_is_adopted_after_a_restore_or_a_reboot() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(&dir);
    let epochs = [EPOCH, EPOCH.plus(1)];
    epochs.iter().for_each(|&epoch| _ = prepare(&store, epoch));
    store.boot.0[0] ^= 1;
    store.adopt_from(epochs[1]).unwrap();
    let provenance =
        |epoch| Stamp::of_waiting(&store.waiting_path(epoch)).unwrap().compare(&store.boot);
    assert_eq!(epochs.map(provenance), [Some(Provenance::EarlierBoot), Some(Provenance::ThisBoot)]);
}

#[test]
fn a_runtime_directory_that_vanishes_costs_only_its_own_epoch() {
    let (_dir, store, listed) = used_store();
    let next = prepare(&store, EPOCH.plus(1));
    fs::remove_dir_all(&store.runtime_dir).unwrap();
    assert!(see_tag(&store, &listed).is_err());
    activate(&store, EPOCH.plus(1), &next).unwrap();
}

#[test]
fn a_crash_in_the_middle_of_the_move_loses_nothing() {
    for got_as_far_as_the_key in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let store = open(&dir);
        let listed = prepare(&store, EPOCH);
        let waiting = fs::read(store.waiting_path(EPOCH)).unwrap();
        activate(&store, EPOCH, &listed).unwrap();
        files::create(&store.waiting_path(EPOCH), &waiting).unwrap();
        Stamp::of_waiting(&store.waiting_path(EPOCH)).unwrap().write(&store.boot).unwrap();
        if !got_as_far_as_the_key {
            fs::remove_file(store.moved_path(EPOCH)).unwrap();
        }
        assert_eq!(see_tag(&store, &listed).unwrap(), Verdict::Fresh);
        assert!(!store.waiting_path(EPOCH).exists());
    }
}

#[test]
fn erasing_takes_key_and_filter_of_expired_epochs_only() {
    let (_dir, store, _) = used_store();
    for epoch in [6, 8] {
        prepare(&store, Epoch(epoch));
    }
    store.erase(|epoch| epoch <= EPOCH, false).unwrap();
    assert_eq!(files::by_epoch(&store.runtime_dir), []);
    assert!(store.waiting_path(Epoch(6)).exists());
    store.erase(|epoch| epoch <= EPOCH, true).unwrap();
    let left = files::by_epoch(&store.waiting_dir).into_iter().map(|(epoch, _)| epoch);
    assert_eq!(Vec::from_iter(left), [Epoch(8); 2], "a key and its stamp");
}

#[test]
fn version_1_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir);
    let waiting = include_bytes!("../../tests/fixtures/v1-epoch.key");
    let moved = include_bytes!("../../tests/fixtures/v1-live.key");
    files::create(&store.waiting_path(Epoch(1)), waiting).unwrap();
    files::create(&store.moved_path(Epoch(2)), moved).unwrap();
    for epoch in [1, 2] {
        let expected = EpochSecrets::new(&[1; 32], &[2; 32]).public();
        assert_eq!(prepare(&store, Epoch(epoch)), expected);
    }
}
