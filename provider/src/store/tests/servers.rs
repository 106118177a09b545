//! PostgreSQL as it is run in production: pooled, replicated, locked, slow or frozen.

use std::fmt::Debug;
use std::net::TcpListener;
use std::thread;

use loopmix_testkit::wait_for;

use super::*;

/// A provider with short deadlines. A busy machine can miss them, so what must work gets retries.
fn impatient(url: &str) -> (TempDir, Location) {
    let (dir, place) = provider(Some(&format!("{url}?connect_timeout=2")));
    (dir, Location { timeout: Duration::from_secs(1), ..place })
}

#[track_caller]
fn retried<T>(mut call: impl FnMut() -> Result<T>) -> T {
    wait_for("a call to succeed", || call().inspect_err(|error| println!("{error:#}")).ok())
}

#[track_caller]
fn fails_with<T: Debug>(words: &str, mut call: impl FnMut() -> Result<T>) {
    eventually(words, || {
        let error = call().unwrap_err();
        assert!(error.is::<Unavailable>(), "{error}");
        error.to_string().contains(words)
    });
}

fn commit(store: &mut dyn Store, batch: &Batch) -> Result<Option<Serial>> {
    store.commit(batch, Arrival::at(at(0)))
}

fn count(store: &mut dyn Store) -> Result<usize> {
    Ok(store.oldest(&[&Want { queue: ANN, count: 9, skip: Vec::new() }])?[0].len())
}

#[test]
fn all_works_behind_a_pooler_in_transaction_mode() {
    let Some(server) = Postgres::start() else { return };
    let Some(pooler) = server.pooler() else { return };
    SUITE.iter().for_each(|test| test(&provider(Some(pooler.url())).1));
    let (_dir, place) = with_version_1(Some(pooler.url()));
    assert_eq!(place.migrate().unwrap(), (1, 2));
    assert_is_version_1(&mut *place.open().unwrap());
}

#[test]
fn a_frozen_connection_is_replaced_a_lock_is_named_and_slow_work_finishes() {
    let Some(server) = Postgres::start() else { return };
    let (_dir, place) = impatient(&server.url());
    let [mut store, idle] = [(); 2].map(|()| retried(|| place.open()));
    let store = &mut *store;
    let frozen = server.freeze_sessions("application_name = 'loopmix'");
    drop(idle);
    let first = batch(mail(ANN, [1]));
    fails_with("no answer", || commit(store, &first));
    retried(|| commit(store, &first));
    drop(frozen);

    // As a writer does that has frozen in mid-commit.
    let mut other = server.session();
    other.run("BEGIN; UPDATE loopmix_providers SET last_batch = 1");
    let second = batch(mail(ANN, [2]));
    fails_with("holds a lock", || commit(store, &second));
    assert_eq!(server.sql("SELECT count(*) FROM pg_locks WHERE NOT granted").trim(), "0");
    assert_eq!(retried(|| count(&mut *place.open()?)), 1);
    other.run("ROLLBACK; BEGIN; LOCK loopmix_mail");
    fails_with("holds a lock", || store.server_run());
    other.run("ROLLBACK");

    other.run(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(1.2); RETURN NULL; END';
         CREATE TRIGGER slow AFTER INSERT ON loopmix_mail EXECUTE FUNCTION slow()",
    );
    retried(|| commit(store, &second));
    assert_eq!(retried(|| count(store)), 2);
}

#[test]
fn all_connections_move_to_the_new_primary_and_stay_there() {
    let Some(first) = Postgres::start() else { return };
    let second = first.standby();
    let standby_first = Postgres::url_of(&[second.address(), first.address()]);
    for option in ["", "?target_session_attrs=primary", "?target_session_attrs=read-write"] {
        provider(Some(&format!("{standby_first}{option}"))).1.open().unwrap();
    }
    let (_dir, alone) = provider(Some(&second.url()));
    fails_with("is a standby", || alone.open().map(drop));

    let (_dir, place) = impatient(&Postgres::url_of(&[first.address(), second.address()]));
    let [mut reader, mut writer] = [(); 2].map(|()| retried(|| place.open()));
    second.fall_behind(&first);
    let frozen = first.freeze();
    second.sql("SELECT pg_promote()");
    let new = batch(mail(ANN, [1]));
    retried(|| commit(&mut *writer, &new));
    drop(frozen);
    assert_eq!([retried(|| count(&mut *reader)), retried(|| count(&mut *place.open()?))], [1, 1]);
}

#[test]
fn a_start_passes_over_a_first_host_that_never_answers() {
    let Some(server) = Postgres::start() else { return };
    // As for a frozen server, the kernel accepts the connection.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = Postgres::url_of(&[silent.local_addr().unwrap(), server.address()]);
    let (_dir, place) = provider(Some(&url));
    let place = Location { timeout: Duration::from_secs(2), ..place };
    // On another thread, so that a call with no deadline fails the test rather than hang it.
    let start = thread::spawn(move || retried(|| count(&mut *place.open()?)));
    eventually("the second host", || start.is_finished());
    assert_eq!(start.join().unwrap(), 0);
}

#[test]
fn without_its_synchronous_standby_no_mail_counts_as_stored_and_users_still_collect() {
    let Some(server) = Postgres::start() else { return };
    let (_dir, place) = impatient(&server.url());
    let store = &mut *retried(|| place.open());
    let [old, new] = [1, 2].map(|mark| batch(mail(ANN, [mark])));
    retried(|| commit(store, &old));
    let serial = Serial(server.sql("SELECT serial FROM loopmix_mail").trim().parse().unwrap());

    server.set("synchronous_standby_names", "absent");
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    // Commits begin to wait a moment after the setting shows.
    eventually("a commit that waits", || {
        let error = commit(store, &batch(Vec::new())).err();
        error.is_some()
            && !server.sql(&format!("SELECT pg_cancel_backend(pid) {waiting}")).is_empty()
    });
    fails_with("no answer", || commit(store, &new));
    retried(|| store.delete(&[(ANN, serial)]));
    // This leaves the batch on the primary alone, where the retry finds it.
    server.sql(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
    fails_with("no answer", || commit(store, &new));

    server.set("synchronous_standby_names", "");
    retried(|| commit(store, &new));
    assert_eq!(retried(|| count(store)), 1);
}
