//! A provider whose PostgreSQL server fails over, or freezes.

use loopmix_testkit::{Postgres, Process, Signal, eventually};
use serde_json::Value;

use crate::support::net::{Net, TINY_NET, number};
use crate::support::run;

const PROVIDER: &str = "provider-1";
const ANN: &str = "client-1";
const BEN: &str = "client-2";

/// Ben is offline, so his mail goes to the database.
fn network_on(url: &str, settings: &str) -> Net {
    let mut net = Net::init(&format!("{TINY_NET} --clients 2"));
    let users = format!("[users]\nstore = \"{url}\"\n{settings}\n[dataplane]");
    net.edit(PROVIDER, "[dataplane]", &users);
    run(&mut net.verb("user migrate", PROVIDER), b"").text();
    net.start_all_but(&[BEN]);
    net
}

/// Sends Ben these messages, and waits until the provider has them.
fn send(net: &Net, bodies: &[String]) {
    bodies.iter().for_each(|body| net.send(ANN, BEN, body.as_bytes()));
    net.until(ANN, "an empty queue", |s| s["held"] == 0);
    net.see_loops_return(ANN, 2);
}

fn receive(net: &Net, count: usize) -> Vec<String> {
    let mut bodies = Vec::from_iter((0..count).map(|_| String::from_utf8(net.recv(BEN)).unwrap()));
    bodies.sort();
    bodies
}

fn has_alarm(status: &Value, words: &str) -> bool {
    status["alarms"].to_string().contains("store")
        && status["mail"]["problem"].to_string().contains(words)
}

fn is_sound(status: &Value) -> bool {
    status["mail"]["problem"].is_null() && !status["alarms"].to_string().contains("store")
}

#[test]
fn after_a_failover_to_a_standby_that_was_behind_all_new_mail_arrives() {
    let Some(mut primary) = Postgres::start() else { return };
    let standby = primary.standby();
    let url = Postgres::url_of(&[standby.address(), primary.address()]);
    let mut net = network_on(&format!("{url}?target_session_attrs=primary"), "");
    standby.fall_behind(&primary);
    let [old, new] =
        ["old", "new"].map(|age| Vec::from_iter((0..10).map(|n| format!("{age} {n}"))));
    send(&net, &old);
    eventually("the old mail", || net.stored_for(PROVIDER, BEN) >= 10);
    net.start(BEN);
    assert_eq!(receive(&net, 10), old);
    // A client remembers its receipts for as long as it runs.
    net.process(BEN).suspend();

    primary.crash();
    standby.sql("SELECT pg_promote()");
    send(&net, &new);
    // Mail for a user who has just been online would otherwise be served from the spool.
    let stored = || standby.sql("SELECT count(*) >= 10 FROM loopmix_mail");
    eventually("the new mail", || stored().trim() == "t");
    net.process(BEN).signal(Signal::SIGCONT);
    assert_eq!(receive(&net, 10), new);
    net.until(PROVIDER, "the alarm to end", is_sound);
}

#[test]
fn a_frozen_reader_is_named_and_replaced() {
    let Some(server) = Postgres::start() else { return };
    let mut net = network_on(&server.url(), "store_timeout = '4s'");
    send(&net, &["stored".into()]);
    eventually("the mail", || net.stored_for(PROVIDER, BEN) >= 1);
    // The writer asks something every second.
    let idle = "application_name = 'loopmix' AND state_change < now() - interval '1.5s'";
    eventually("an idle reader", || {
        server.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE {idle}")).trim() == "1"
    });
    let _frozen = server.freeze_sessions(idle);
    net.start(BEN);
    net.process(PROVIDER).wait_for_log("has kept the store reader waiting");
    net.process(PROVIDER).wait_for_log("no answer in 4s");
    assert_eq!(receive(&net, 1), ["stored"]);
    net.until(PROVIDER, "the alarm to end", is_sound);
}

#[test]
fn with_a_frozen_server_a_stop_counts_the_unsaved_mail_and_a_start_obeys_sigterm() {
    let Some(server) = Postgres::start() else { return };
    let mut net = network_on(&server.url(), "store_timeout = '1h'");
    let frozen = server.freeze();
    send(&net, &["unsaved".into()]);
    net.until(PROVIDER, "the alarm", |s| {
        has_alarm(s, "store writer waiting") && number(&s["mail"]["stored"]) > 0
    });
    let stop = |provider: &mut Process| {
        provider.signal(Signal::SIGTERM);
        assert_eq!(provider.wait().code(), Some(1));
        provider.wait_for_log("packet(s) of mail are only in the spool");
    };
    stop(net.process(PROVIDER));
    let mut starting = Process::spawn(&mut net.verb("run", PROVIDER));
    starting.wait_for_log("waiting for the mail store");
    stop(&mut starting);

    drop(frozen);
    net.start(PROVIDER);
    net.start(BEN);
    assert_eq!(receive(&net, 1), ["unsaved"]);
    net.process(PROVIDER).signal(Signal::SIGTERM);
    assert_eq!(net.process(PROVIDER).wait().code(), Some(0));
}
