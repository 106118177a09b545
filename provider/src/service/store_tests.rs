//! The store reader and the store writer on a virtual clock, with a store that is slow or failing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loopmix_base::database::Unavailable;
use loopmix_protocol::user::Cookie;

use super::test_harness::*;
use crate::store::Operation;
use crate::store_writer::WriterAction;

const SECOND: Duration = Duration::from_secs(1);

/// A provider whose clock is sound, so that it asks the store for old mail every second.
fn provider() -> Harness {
    let harness = Harness::new();
    harness.store.provider.account_sync.stats.clock_is_sound.store(true, Relaxed);
    harness
}

/// Runs the store at the writer's time-outs for so long, and says how many there were.
fn follow_timeouts(harness: &mut Harness, time: Duration) -> usize {
    let end = harness.worker.now.plus(time);
    let mut wakings = 0;
    while let Some(timeout) = harness.store.writer.poll_timeout().filter(|&it| it <= end) {
        harness.worker.now = harness.worker.now.max(timeout);
        harness.run_store();
        wakings += 1;
    }
    wakings
}

/// Pulls until nothing comes, and says how many packets did.
fn collect(harness: &mut Harness, cookie: Cookie) -> usize {
    let mut confirmed = Vec::new();
    let pull = || {
        confirmed = receipts(&harness.fetch(ANN, cookie, &confirmed));
        Some(confirmed.len()).filter(|&packets| packets > 0)
    };
    std::iter::from_fn(pull).take(10).sum()
}

/// Mail for a user who is online, which therefore stays in the spool.
fn hold_mail(harness: &mut Harness, packets: usize) {
    let cookie = harness.cookie(ANN);
    harness.fetch(ANN, cookie, &[]);
    harness.deliver(ANN, packets);
    assert_eq!(harness.database.packets(), 0);
}

#[test]
fn an_idle_writer_wakes_once_a_second_and_sooner_for_new_mail() {
    let mut harness = provider();
    harness.run_store();
    assert_eq!((follow_timeouts(&mut harness, 60 * SECOND), harness.database.commits), (60, 0));
    harness.store_is_stuck = true;
    let arrival = harness.worker.now;
    harness.deliver(ANN, 1);
    assert!(harness.store.writer.poll_timeout() < Some(arrival.plus(SECOND)));
}

#[test]
fn mail_that_comes_while_a_commit_stalls_is_served_and_then_goes_in_one_batch() {
    let mut harness = provider();
    harness.store_is_stuck = true;
    harness.deliver(BEN, 2);
    let now = harness.now();
    let Some(WriterAction::Store(stalled @ Operation::Commit(..))) =
        harness.store.writer.poll_action(now)
    else {
        panic!("due mail is not committed");
    };
    harness.store_is_stuck = false;
    (0..3).for_each(|_| harness.deliver(BEN, 2));
    hold_mail(&mut harness, 3);
    let cookie = harness.cookie(ANN);
    assert_eq!((collect(&mut harness, cookie), harness.store.writer.poll_timeout()), (3, None));

    let outcome = harness.database.perform(&stalled);
    harness.store.writer.handle_outcome(outcome, harness.worker.now);
    harness.pass_seconds(2);
    assert_eq!((harness.database.commits, harness.database.packets()), (2, 8));
}

#[test]
fn a_lookup_that_stalls_costs_pulls_their_mail_but_not_their_receipts() {
    let mut harness = provider();
    harness.deliver(ANN, PULL_SIZE + 2);
    let cookie = harness.cookie(ANN);
    let first = receipts(&harness.fetch(ANN, cookie, &[]));
    harness.store_is_stuck = true;
    let asked = harness.worker.now;
    harness.fetch(ANN, cookie, &[]);
    let stalled = harness.store.reader.poll_operation(asked).unwrap();
    harness.store_is_stuck = false;
    assert_eq!(receipts(&harness.fetch(ANN, cookie, &first)), []);

    harness.store.reader.handle_outcome(harness.database.perform(&stalled));
    harness.run_store();
    assert_eq!((harness.lookups, harness.status().late_pulls), (1, 2));
    assert_eq!(collect(&mut harness, cookie), 2);
}

#[test]
fn a_failed_lookup_keeps_the_alarm_up_until_that_lookup_succeeds() {
    let mut harness = provider();
    let cookies = [ANN, BEN].map(|user| {
        harness.deliver(user, 1);
        (user, harness.cookie(user))
    });
    harness.store_is_stuck = true;
    for (user, cookie) in cookies {
        let asked = harness.worker.now;
        harness.fetch(user, cookie, &[]);
        let lookup = harness.store.reader.poll_operation(asked).unwrap();
        let failure = Err(Unavailable("no answer".into()).into());
        let outcome = if user == ANN { failure } else { harness.database.perform(&lookup) };
        harness.store.reader.handle_outcome(outcome);
    }
    harness.store_is_stuck = false;
    let now = harness.now().plus(SECOND);
    while let Some(action) = harness.store.writer.poll_action(now) {
        if let WriterAction::Store(operation) = action {
            harness.store.writer.handle_outcome(harness.database.perform(&operation), now.moment);
        }
    }
    assert_eq!(harness.status().problem.as_deref(), Some("no answer"));
    harness.pass_seconds(2);
    assert_eq!(harness.status().problem, None);
}

#[test]
fn a_full_store_still_deletes_is_tried_once_a_second_and_loses_nothing() {
    let mut harness = provider();
    harness.deliver(ANN, 4);
    harness.database.fault = Some(Fault::DiskFull);
    harness.deliver(BEN, 3);
    let cookie = harness.cookie(ANN);
    assert_eq!((collect(&mut harness, cookie), harness.database.packets()), (4, 0));
    harness.run_store();
    harness.database.commits = 0;
    follow_timeouts(&mut harness, 20 * SECOND);
    assert_eq!(harness.database.commits, 20);
    assert_eq!(harness.status().problem.as_deref(), Some("the disk is full"));

    harness.database.fault = None;
    follow_timeouts(&mut harness, SECOND);
    assert_eq!((harness.database.packets(), harness.status().problem), (3, None));
}

#[test]
fn a_commit_that_is_reported_as_failed_is_stored_and_counted_once() {
    let mut harness = provider();
    harness.database.fault = Some(Fault::LosesAnswers);
    harness.deliver(ANN, 3);
    harness.deliver(ANN, 2);
    assert_eq!((harness.database.packets(), harness.status().written), (3, 0));
    // The store answers a probe before the batch gets through, which must not lead to a recount.
    harness.database.fault = Some(Fault::DiskFull);
    harness.pass_seconds(2);

    harness.database.fault = None;
    harness.pass_seconds(2);
    assert_eq!((harness.database.packets(), harness.status().stored), (5, 5));
    let cookie = harness.cookie(ANN);
    assert_eq!((collect(&mut harness, cookie), harness.status().stored), (5, 0));
}

#[test]
fn a_deletion_that_is_reported_as_failed_leads_to_a_recount() {
    let mut harness = provider();
    harness.deliver(ANN, 3);
    let cookie = harness.cookie(ANN);
    let confirmed = receipts(&harness.fetch(ANN, cookie, &[]));
    harness.database.fault = Some(Fault::LosesAnswers);
    harness.fetch(ANN, cookie, &confirmed[1..]);
    assert_eq!((harness.database.packets(), harness.status().stored), (1, 3));
    harness.database.fault = None;
    harness.run_store();
    assert_eq!((harness.status().stored, harness.status().problem), (1, None));
}

#[test]
fn a_clean_stop_stores_held_mail_and_totals_and_waits_out_a_short_outage() {
    let mut harness = provider();
    let accounts = [("ann".into(), account(ANN))];
    harness.database.store.add_accounts(&accounts, &|_| {}).unwrap();
    hold_mail(&mut harness, 3);
    let cookie = harness.cookie(ANN);
    let fetched = receipts(&harness.fetch(ANN, cookie, &[]));
    harness.fetch(ANN, cookie, &fetched[..1]);
    harness.store.writer.stop();
    let now = harness.now();
    assert!(matches!(harness.store.writer.poll_action(now), Some(WriterAction::SaveKeys)));
    harness.database.fault = Some(Fault::Unreachable);
    harness.run_store();
    follow_timeouts(&mut harness, 5 * SECOND);
    assert!(!harness.store.writer.has_stopped());

    harness.database.fault = None;
    follow_timeouts(&mut harness, SECOND);
    let ann = harness.database.store.users("", 1).unwrap().remove(0);
    assert_eq!((harness.store.writer.has_stopped(), ann.stored, ann.received), (true, 2, 3));
}

#[test]
fn a_stop_that_gives_up_on_the_store_leaves_the_mail_for_the_next_start() {
    for (fault, attempts) in [(Fault::DiskFull, 1), (Fault::Unreachable, 52)] {
        let mut harness = provider();
        hold_mail(&mut harness, 3);
        harness.database.fault = Some(fault);
        harness.store.writer.stop();
        follow_timeouts(&mut harness, 60 * SECOND);
        assert_eq!(
            (harness.store.writer.has_stopped(), harness.database.commits),
            (true, attempts)
        );

        let mut harness = harness.restart();
        let cookie = harness.cookie(ANN);
        assert_eq!(collect(&mut harness, cookie), 3);
    }
}
