//! The replay filter against a set, under races and kills, and its file format.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Barrier;

use loopmix_crypto::{Outcome, SecureRng};
use loopmix_testkit::{Process, Programs, Signal, have_root};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tempfile::TempDir;

use super::Verdict::{Fresh, Full, Replay};
use super::*;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec, PipelineHarness};

const OWNER: [u8; 32] = [7; 32];

/// Format version 1: room for 100 tags, and the tags 0 to 59 in it.
const FIXTURE: &[u8] = include_bytes!("version-1.filter");

fn tag(number: u64) -> ReplayTag {
    let mut bytes = [0; 32];
    bytes[24..].copy_from_slice(&number.to_le_bytes());
    ReplayTag::from_bytes(bytes)
}

fn admit(filter: &ReplayFilter, numbers: impl IntoIterator<Item = u64>) -> Vec<Verdict> {
    let tags: Vec<_> = numbers.into_iter().map(tag).collect();
    let mut verdicts = vec![Full; tags.len()];
    filter.admit(&tags, &mut verdicts);
    verdicts
}

fn count(filter: &ReplayFilter, numbers: Range<u64>, wanted: Verdict) -> u64 {
    admit(filter, numbers).into_iter().filter(|&verdict| verdict == wanted).count() as u64
}

/// With a fixed key, so that no run meets a false positive by chance.
fn seeded(capacity: u64) -> ReplayFilter {
    let random = ReplayFilter::in_memory(capacity).unwrap();
    let key = (1_u128 | 2 << 64).to_le_bytes();
    ReplayFilter { fingerprinter: Fingerprinter::new(&key, &random.table), ..random }
}

fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("epoch.filter");
    (directory, path)
}

/// Opens a file with these contents. An error is given as the operator would read it.
fn open(contents: &[u8], owner: [u8; 32]) -> Result<ReplayFilter, String> {
    let (_directory, path) = scratch();
    fs::write(&path, contents).unwrap();
    ReplayFilter::open(&path, owner).map_err(|error| format!("{error:#}"))
}

#[test]
fn it_agrees_with_a_set_up_to_and_beyond_its_capacity() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for capacity in [1, 13, 64, 5000] {
        let filter = seeded(capacity);
        let mut model = HashSet::new();
        for size in (0..=BATCH + 1).cycle().take(400) {
            let numbers: Vec<u64> = (0..size).map(|_| rng.random_range(0..2 * capacity)).collect();
            for (&number, verdict) in numbers.iter().zip(admit(&filter, numbers.clone())) {
                let is_new = (model.len() as u64) < capacity && model.insert(number);
                let otherwise = if model.contains(&number) { Replay } else { Full };
                assert_eq!(verdict, if is_new { Fresh } else { otherwise });
            }
            assert_eq!(filter.len(), model.len() as u64);
        }
        assert_eq!(filter.len(), filter.capacity());
    }
}

#[test]
fn a_tag_repeated_in_one_batch_is_fresh_once() {
    assert_eq!(admit(&seeded(10), [1, 2, 1, 1, 2]), [Fresh, Fresh, Replay, Replay, Replay]);
}

#[test]
fn exactly_one_of_racing_threads_is_first() {
    const THREADS: usize = 4;
    const TAGS: u64 = 200_000;
    let filter = seeded(TAGS + (THREADS * BATCH) as u64);
    let barrier = Barrier::new(THREADS);
    let race = || {
        barrier.wait();
        admit(&filter, 0..TAGS)
    };
    let verdicts = std::thread::scope(|scope| {
        [(); THREADS].map(|()| scope.spawn(race)).map(|thread| thread.join().unwrap())
    });
    for number in 0..TAGS as usize {
        let said = |verdict| verdicts.iter().filter(|all| all[number] == verdict).count();
        assert_eq!((said(Fresh), said(Replay)), (1, THREADS - 1));
    }
    filter.tally().reconcile(Census::of(&filter.table), filter.capacity).unwrap();
    assert_eq!(filter.len(), TAGS);
}

#[test]
fn a_full_filter_mistakes_fewer_than_one_new_tag_in_100_000() {
    let filter = seeded(100_000);
    assert_eq!(count(&filter, 0..100_000, Fresh), 100_000);
    // At a rate of 1e-5 there would be ten.
    assert_eq!(count(&filter, 100_000..1_100_000, Replay), 0);
}

#[test]
fn a_tag_takes_at_most_five_bytes() {
    for capacity in (1600..5000).chain([100_000_000, 1 << 40]) {
        assert!(loopmix_os::sizing::filter::bytes(capacity) <= 5 * capacity, "{capacity}");
    }
}

#[test]
fn each_filter_has_its_own_key() {
    let [a, b] = [(); 2].map(|()| Header::new(1, OWNER, &mut SecureRng::new()).unwrap().key);
    assert_ne!(a, b);
}

#[test]
fn a_file_is_private_and_remembers_and_is_never_replaced() {
    let (directory, path) = scratch();
    fs::write(path.with_added_extension("new"), "left by a kill").unwrap();
    let filter = ReplayFilter::create(&path, 1000, OWNER, &mut SecureRng::new()).unwrap();
    assert_eq!(admit(&filter, [1, 2]), [Fresh, Fresh]);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(format!("{:#}", ReplayFilter::open(&path, OWNER).unwrap_err()).contains("in use"));
    drop(filter);

    let refusal = ReplayFilter::create(&path, 1000, OWNER, &mut SecureRng::new()).unwrap_err();
    assert!(format!("{refusal:#}").contains("exists already"));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    assert_eq!(admit(&ReplayFilter::open(&path, OWNER).unwrap(), [2, 3]), [Replay, Fresh]);
}

#[test]
fn an_impossible_capacity_leaves_no_file() {
    let (directory, path) = scratch();
    for capacity in [0, u64::MAX] {
        let refusal =
            ReplayFilter::create(&path, capacity, OWNER, &mut SecureRng::new()).unwrap_err();
        assert!(format!("{refusal:#}").contains("epoch.filter: a replay filter holds from 1 to"));
    }
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_version_1_file_opens() {
    let filter = open(FIXTURE, OWNER).unwrap();
    assert_eq!((filter.len(), filter.capacity()), (60, 100));
    assert_eq!(count(&filter, 0..60, Replay), 60);
    assert_eq!(count(&filter, 60..200, Fresh), 40);
}

#[test]
fn a_version_2_file_opens_and_knows_packets_before_their_unwrap() {
    let filter = open(include_bytes!("version-2.filter"), OWNER).unwrap();
    assert_eq!((filter.len(), filter.capacity()), (60, 100));
    // It has the packets whose bytes are all 0, all 1, and so on up to 59.
    for byte in 0..100 {
        let tag = filter.tag_before_unwrap(loopmix_crypto::Format::Sphinx, &[byte; 48]).unwrap();
        assert_eq!(filter.contains(filter.probe_for(&tag)), byte < 60);
    }
}

#[test]
fn a_version_1_file_goes_on_with_the_tags_that_the_unwrap_derives() {
    let mut net = Net::new(EPOCH);
    let packet = net.packet(&PacketSpec::along(&[2, 4], MS));
    let mut other = net.packet(&PacketSpec::along(&[2, 4], MS));
    let filter = open(FIXTURE, OWNER).unwrap();
    let Outcome::Forward { tag, .. } = net.unwrap(2, &mut packet.clone()) else { panic!() };
    filter.admit(&[tag], &mut [Full]);

    let mut harness = PipelineHarness::new(&[net.live_with(2, filter)], 64);
    let datagrams = [&packet, &other].map(|packet| net.seal(0, 2, packet));
    harness.take_in(&datagrams);
    other[31] ^= 0x80;
    harness.take_in(&[net.seal(0, 2, &other)]);
    assert_eq!((harness.drops(), harness.pipeline.held()), (vec![(DropReason::Replay, 2)], 1));
}

#[test]
fn a_refusal_names_the_file_and_the_cause() {
    let with = |range: Range<usize>, byte| {
        let mut contents = FIXTURE.to_vec();
        contents[range].fill(byte);
        contents
    };
    for (contents, owner, cause) in [
        (FIXTURE.to_vec(), [8; 32], "another key"),
        (Vec::new(), OWNER, "only 0 bytes"),
        (FIXTURE[..600].to_vec(), OWNER, "600 bytes instead of 640"),
        ([FIXTURE, &[0]].concat(), OWNER, "641 bytes instead of 640"),
        (with(0..640, 0), OWNER, "does not begin like"),
        (with(16..17, 3), OWNER, "format version 3"),
        (with(16..17, 2), OWNER, "header's checksum"),
        (with(64..80, 0), OWNER, "header's checksum"),
        (with(128..640, 0), OWNER, "holds 0 tags, but its header counted 60"),
        (with(104..128, 0), OWNER, "holds 60 tags, but its header counted 0"),
    ] {
        let refusal = open(&contents, owner).unwrap_err();
        assert!(refusal.contains("epoch.filter") && refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn damage_to_any_byte_is_refused_or_forgets_nothing() {
    for place in 0..FIXTURE.len() {
        let mut contents = FIXTURE.to_vec();
        contents[place] ^= 1;
        if let Ok(filter) = open(&contents, OWNER) {
            assert!((104..120).contains(&place), "only a count can pass for an unfinished batch");
            assert_eq!((filter.len(), count(&filter, 0..60, Replay)), (60, 60));
        }
    }
}

#[test]
fn a_batch_cut_short_is_completed_on_opening() {
    for written in 0..=3 {
        let (_directory, path) = scratch();
        let filter = ReplayFilter::create(&path, 3, OWNER, &mut SecureRng::new()).unwrap();
        filter.tally().reserve(3, 3);
        for number in 0..written {
            filter.test_and_set(filter.probe_for(&tag(number)), true, &mut Census::default());
        }
        drop(filter);
        assert_eq!(ReplayFilter::open(&path, OWNER).unwrap().len(), written);
        assert_eq!(count(&ReplayFilter::open(&path, OWNER).unwrap(), 0..3, Fresh), 3 - written);
    }
}

/// Runs itself as a child process, in which two threads fill a filter until they are killed.
#[test]
fn a_filter_survives_being_killed_while_it_is_written() {
    const CHILD: &str = "LOOPMIX_TEST_FILTER";
    const TAGS: u64 = 1_000_000;
    if let Some(path) = std::env::var_os(CHILD) {
        let filter =
            ReplayFilter::create(path.as_ref(), TAGS, OWNER, &mut SecureRng::new()).unwrap();
        admit(&filter, 0..1000);
        let fill = || {
            for first in (0..TAGS).step_by(BATCH) {
                admit(&filter, first..first + BATCH as u64);
                if first == 6400 {
                    eprintln!("writing");
                }
            }
        };
        return std::thread::scope(|scope| drop([scope.spawn(fill), scope.spawn(fill)]));
    }
    for _ in 0..10 {
        let (_directory, path) = scratch();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--nocapture", "a_filter_survives_being_killed"]).env(CHILD, &path);
        let mut child = Process::spawn(command.stdout(std::process::Stdio::null()));
        child.wait_for_log("writing");
        child.signal(Signal::SIGKILL);
        child.wait();
        assert_eq!(count(&ReplayFilter::open(&path, OWNER).unwrap(), 0..6400, Replay), 6400);
    }
}

/// Runs itself as a child process, which has a small tmpfs of its own.
#[test]
fn a_full_file_system_is_an_error_and_leaves_no_file() {
    const CHILD: &str = "LOOPMIX_TEST_SMALL_TMPFS";
    if let Some(directory) = std::env::var_os(CHILD).map(PathBuf::from) {
        let refusal = ReplayFilter::create(
            &directory.join("epoch.filter"),
            1_000_000,
            OWNER,
            &mut SecureRng::new(),
        );
        assert_eq!(fs::read_dir(directory).unwrap().count(), 0);
        return eprintln!("{:#}", refusal.unwrap_err());
    }
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("mount sh unshare") else { return };
    let (directory, _) = scratch();
    let script = format!(r#"mount -t tmpfs -o size=1m none "${CHILD}" && exec "$0" "$@""#);
    let mut command = programs.shell_with_private_mounts(&script);
    command.arg(std::env::current_exe().unwrap());
    command.args(["--nocapture", "a_full_file_system_is_an_error"]).env(CHILD, directory.path());
    Process::spawn(command.stdout(std::process::Stdio::null()))
        .wait_for_log("epoch.filter: its file system has no room for 4878208 bytes");
}
