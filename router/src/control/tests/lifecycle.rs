//! Keys from their activation to their erasure, a key store that is slow or full, and the node's end.

use super::*;

fn serving() -> Host {
    let mut host = Host::late(0).served_by(|_, _| ok("accepted"));
    host.run(SECOND);
    assert_eq!(host.problem(), "");
    host
}

#[test]
fn a_key_and_its_filter_go_together_and_nothing_keeps_them_in_memory() {
    let mut host = serving();
    let live = host.snapshot.epochs[0].clone();
    let (secrets, validity) =
        (Arc::downgrade(&live.secrets), live.topology.parameters().validity(EPOCH));
    drop(live);
    host.now = host.now.plus(validity.end.duration_since(host.now.wall).unwrap() - SECOND);
    host.run(SECOND / 2);
    // The key, its stamp, its filter and, on most file systems, a witness.
    assert!(matches!((secrets.strong_count(), host.files_in("run")), (1, 3 | 4)));
    host.run(SECOND / 2);
    assert_eq!((secrets.strong_count(), host.files_in("run")), (0, 0));
}

#[test]
fn no_activation_begins_while_an_erasure_is_under_way() {
    let mut host = Host::late(0);
    host.postpones = |operation| matches!(operation, KeyOperation::Erase { .. });
    host.run(5 * SECOND);
    assert_eq!((host.postponed.len(), host.files_in("run")), (1, 0));
    let erasure = host.postponed.remove(0);
    host.perform_on_keys(erasure);
    host.run(SECOND / 2);
    assert_eq!(host.snapshot.epochs.len(), 1);
}

#[test]
fn a_full_disk_is_a_fault_that_the_authorities_hear_of_until_it_has_room() {
    let mut host = Host::late(0).served_by(|_, _| ok("accepted"));
    host.postpones = KeyOperation::is_slow;
    host.run(SECOND);
    let failure = host.postponed.remove(0).fail(anyhow!("the disk is full"));
    host.control.handle_key_outcome(failure, host.now);
    host.run(SECOND / 2);
    assert_eq!((host.problem().as_str(), host.postponed.len()), ("the disk is full", 0));
    assert_eq!(host.last_descriptor().health.unwrap().fault.unwrap(), "the disk is full");

    host.postpones = |_| false;
    host.run(SECOND);
    assert_eq!((host.problem().as_str(), host.last_descriptor().health.unwrap().fault), ("", None));
}

#[test]
fn a_stuck_worker_raises_the_alarm_and_then_ends_the_node() {
    let mut host = serving();
    host.is_worker_stuck = true;
    host.run(4 * SECOND);
    assert_eq!(host.control.status(host.now).alarms, ["not_serving", "stalled"]);
    host.run(30 * SECOND);
    assert!(host.end.unwrap().unwrap_err().to_string().contains("stalled"));
}

#[test]
fn a_drain_gives_up_only_after_the_longest_delay() {
    let mut host = serving();
    host.control.handle_drain(host.now);
    host.is_worker_stuck = true;
    host.run(host.control.epochs.longest_delay() + DRAIN_SLACK);
    assert_eq!((host.snapshot.mode, host.end.is_some()), (Mode::Draining { halted: false }, false));
    host.run(SECOND);
    assert!(matches!(host.end, Some(Ok(()))));
}

#[test]
fn an_idle_turn_allocates_nothing() {
    let mut host = serving();
    host.run(SECOND / 4);
    assert_eq!(allocation_counter::measure(|| host.run(SECOND / 2)).count_total, 0);
}

#[test]
fn two_runs_from_one_seed_send_the_same_requests() {
    let [first, second] = [(); 2].map(|()| {
        let mut host = Host::late(1);
        host.run(20 * SECOND);
        host.requests
    });
    assert!(!first.is_empty() && first == second);
}
