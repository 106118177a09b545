//! Epoch keys and their filters, through restarts, reboots, crashes and erasure.

mod damage;

use std::fs;

use loopmix_crypto::ReplayTag;
use loopmix_testkit::Programs;
use nix::sys::statfs::{EXT4_SUPER_MAGIC, TMPFS_MAGIC, statfs};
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
    let all = [&store.waiting_dir.path(), &store.runtime_dir.path()]
        .map(|dir| files::by_epoch(dir))
        .concat();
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
    activate(store, EPOCH, listed).map(|filter| admit_tag(&filter))
}

fn admit_tag(filter: &ReplayFilter) -> Verdict {
    let mut verdict = [Verdict::Full];
    filter.admit(&[ReplayTag::from_bytes([9; 32])], &mut verdict);
    verdict[0]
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

/// Copies the folders before a tag is seen, and runs `script` while the node is down after a crash.
/// Returns what each of two more starts makes of that tag, on a disk and in memory.
fn verdicts_after(programs: &Programs, script: &str) -> Vec<Option<Verdict>> {
    let in_folder = |dir: TempDir| {
        let shell = |script: &str| {
            // File systems keep time in ticks of up to 10 ms.
            std::thread::sleep(std::time::Duration::from_millis(20));
            let mut shell = programs.command("sh");
            assert!(shell.args(["-ec", script]).current_dir(&dir).status().unwrap().success());
        };
        let store = open(&dir);
        let listed = prepare(&store, EPOCH);
        let next = prepare(&store, EPOCH.plus(1));
        let filter = activate(&store, EPOCH, &listed).unwrap();
        shell("mkdir copy; cp -a run state copy");
        assert_eq!(admit_tag(&filter), Verdict::Fresh);
        let sweep = KeyOperation::Erase { before: EPOCH, spared: vec![EPOCH], unused_too: true };
        sweep.perform(&store, None, &mut SecureRng::new());
        drop((filter, store));
        shell(script);
        let verdicts = [(); 2].map(|()| see_tag(&open(&dir), &listed).ok());
        if verdicts[0].is_some() {
            activate(&open(&dir), EPOCH.plus(1), &next).unwrap();
        }
        verdicts
    };
    let dirs = [tempfile::tempdir(), tempfile::tempdir_in("/dev/shm")].map(Result::unwrap);
    let has_tripwires = |dir: &TempDir| {
        let filter = dir.path().join("0.filter");
        fs::write(&filter, "").unwrap();
        Tripwire::of(&filter).set();
        // Linux's own file systems must have them. Others, such as ZFS, need not.
        let kind = statfs(dir.path()).unwrap().filesystem_type();
        Tripwire::of(&filter).inspect() == Finding::Untouched
            || [TMPFS_MAGIC, EXT4_SUPER_MAGIC].contains(&kind)
    };
    dirs.into_iter().filter(has_tripwires).flat_map(in_folder).collect()
}

#[track_caller]
fn assert_verdict(needed: &str, scripts: &[&str], expected: Option<Verdict>) {
    let Some(programs) = Programs::find(&format!("sh mkdir cp {needed}")) else { return };
    for script in scripts {
        let verdicts = verdicts_after(&programs, script);
        assert!(!verdicts.is_empty() && verdicts.iter().all(|it| *it == expected), "{script}");
    }
}

#[test]
fn administration_that_restores_nothing_costs_no_key() {
    let scripts = [
        "chown -R $(id -u) run state",
        "chmod -R g+rX run state",
        "touch run/* state/keys/*",
        "cp -al run state copy/state; rm -r copy",
        "tar --atime-preserve -cf copy/tar run state",
        "mv run run.old; cp -al run.old run",
    ];
    assert_verdict("chown chmod id touch rm tar mv", &scripts, Some(Verdict::Replay));
    assert_verdict("setfacl", &["setfacl -R -m u:1:rX run state"], Some(Verdict::Replay));
}

#[test]
fn no_way_of_putting_a_filter_back_goes_unnoticed() {
    let scripts = [
        "cp -a copy/run .",
        "cp -a copy/run/7.filter run",
        "cp -r --sparse=always copy/run .; chmod -R go= run",
        "tar -C copy -c run | tar -x",
        "tar -C copy -c run | tar -x --overwrite",
        "rm -r run; mv copy/run .",
        "mv copy/run/7.filter run",
        "cd copy; for f in run/*; do dd if=$f of=../$f conv=notrunc status=none; done",
        // As restic does, it passes over zeros.
        "cd copy; for f in run/*; do dd if=$f of=../$f conv=notrunc,sparse status=none; done",
    ];
    assert_verdict("chmod dd mv rm tar", &scripts, None);
    // It passes over the key, which has not changed.
    let scripts = ["rsync -ac --inplace copy/run .", "rsync -acS --inplace --no-W copy/run ."];
    assert_verdict("rsync", &scripts, None);
}

#[test]
fn a_stamp_without_a_tripwire_is_honoured_and_gets_one() {
    assert_verdict("rm", &["rm run/7.stamp.witness"], Some(Verdict::Replay));
    assert_verdict("rm", &["cp -a copy/run .; rm run/7.stamp.witness"], None);

    let (_dir, store, listed) = used_store();
    let filter = store.filter_path(EPOCH);
    fs::remove_file(filter.with_extension("stamp.witness")).unwrap();
    see_tag(&store, &listed).unwrap();
    assert!(filter.with_extension("stamp.witness").exists());
}

#[test]
fn a_hard_link_to_a_waiting_key_is_worthless_once_that_is_used() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir);
    let listed = prepare(&store, EPOCH);
    let (key, link) = (store.waiting_path(EPOCH), dir.path().join("link"));
    fs::hard_link(&key, &link).unwrap();
    see_tag(&store, &listed).unwrap();
    fs::remove_dir_all(store.runtime_dir.path()).unwrap();
    fs::rename(link, key).unwrap();
    assert!(see_tag(&store, &listed).is_err());
}

#[test]
fn folders_that_are_renamed_under_a_running_node_are_followed() {
    let (dir, store, _) = used_store();
    let next = prepare(&store, EPOCH.plus(1));
    for name in ["state", "run"] {
        fs::rename(dir.path().join(name), dir.path().join(format!("new-{name}"))).unwrap();
    }
    activate(&store, EPOCH.plus(1), &next).unwrap();
    store.erase(|epoch| epoch <= EPOCH, false).unwrap();
    let keys = ["7.key", "8.key"].map(|key| dir.path().join("new-run").join(key).exists());
    assert_eq!(keys, [false, true]);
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
    fs::remove_dir_all(store.runtime_dir.path()).unwrap();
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
    assert_eq!(files::by_epoch(&store.runtime_dir.path()), []);
    assert!(store.waiting_path(Epoch(6)).exists());
    store.erase(|epoch| epoch <= EPOCH, true).unwrap();
    let left = files::by_epoch(&store.waiting_dir.path()).into_iter().map(|(epoch, _)| epoch);
    assert_eq!(Vec::from_iter(left), [Epoch(8); 2], "a key and its stamp");
}

#[test]
fn version_1_of_a_witness_is_understood() {
    let dir = tempfile::tempdir().unwrap();
    let filter = dir.path().join("7.filter");
    files::create(&filter, b"").unwrap();
    let witness = include_bytes!("../../tests/fixtures/v1-stamp.witness");
    files::create(&filter.with_extension("stamp.witness"), witness).unwrap();
    let has_births = filter.metadata().unwrap().created().is_ok();
    let expected = if has_births { Finding::Overwritten } else { Finding::Unknown };
    assert_eq!(Tripwire::of(&filter).inspect(), expected);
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
