//! A provider whose PostgreSQL server fails over, or freezes. Ben starts late, so that his mail is stored.

use loopmix_testkit::{Postgres, Process, Signal, eventually};
use serde_json::Value;

use crate::support::net::{Net, TINY_NET};
use crate::support::run;

const PROVIDER: &str = "provider-1";
const ANN: &str = "client-1";
const BEN: &str = "client-2";

fn network_on(url: &str, settings: &str) -> Net {
    let net = Net::init(&format!("{TINY_NET} --clients 2"));
    let users = format!("[users]\nstore = \"{url}\"\n{settings}\n[dataplane]");
    net.edit(PROVIDER, "[dataplane]", &users);
    run(&mut net.verb("user migrate", PROVIDER), b"").text();
    net
}

/// Sends these messages, and waits until the provider has them.
fn send(net: &Net, address: &str, bodies: &[String]) {
    bodies
        .iter()
        .for_each(|body| _ = net.submit(&format!("send {address}"), ANN, body.as_bytes()).text());
    net.until(ANN, "an empty queue", |s| s["held"] == 0);
    net.see_loops_return(ANN, 2);
}

fn receive(net: &Net, count: usize) -> Vec<String> {
    let mut bodies = Vec::from_iter((0..count).map(|_| String::from_utf8(net.recv(BEN)).unwrap()));
    bodies.sort();
    bodies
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
    // Before any mail, since the primary sets serial numbers aside in advance.
    standby.fall_behind(&primary);
    net.start_all_but(&[BEN]);
    let [old, new] =
        ["old", "new"].map(|age| Vec::from_iter((0..10).map(|n| format!("{age} {n}"))));
    let ben = net.address(BEN);
    send(&net, &ben, &old);
    eventually("the old mail", || net.stored_for(PROVIDER, BEN) >= 10);
    net.start(BEN);
    assert_eq!(receive(&net, 10), old);
    // A client remembers its receipts only while it runs.
    net.process(BEN).suspend();

    primary.crash();
    standby.sql("SELECT pg_promote()");
    send(&net, &ben, &new);
    // Mail for a user who has just been online would otherwise be served from the spool.
    net.until(PROVIDER, "an empty spool", |s| {
        let rows = standby.sql("SELECT count(*) FROM loopmix_mail");
        rows.trim().parse().ok() == s["mail"]["stored"].as_u64()
    });
    // Otherwise her spares would make up for a loss.
    net.kill(ANN);
    net.process(BEN).signal(Signal::SIGCONT);
    assert_eq!(receive(&net, 10), new);
    net.until(PROVIDER, "the alarm to end", is_sound);
}

#[test]
fn a_freeze_is_named_a_stop_counts_the_unsaved_mail_and_a_start_obeys_sigterm() {
    let Some(server) = Postgres::start() else { return };
    let mut net = network_on(&(server.url() + "?connect_timeout=600"), "store_timeout = '5s'");
    let ben = net.address(BEN);
    net.start_all_but(&[BEN]);
    send(&net, &ben, &["stored".into()]);
    eventually("the mail", || net.stored_for(PROVIDER, BEN) >= 1);
    // The writer asks something every second.
    let idle = "application_name = 'loopmix' AND state_change < now() - interval '1.5s'";
    eventually("an idle reader", || {
        server.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE {idle}")).trim() == "1"
    });
    let reader = server.freeze_sessions(idle);
    net.start(BEN);
    net.process(PROVIDER).wait_for_log("has kept the store reader waiting");
    net.process(PROVIDER).wait_for_log("no answer in 5s");
    assert_eq!(receive(&net, 1), ["stored"]);
    net.until(PROVIDER, "the alarm to end", is_sound);
    drop(reader);

    net.kill(BEN);
    let frozen = server.freeze();
    let unsaved = Vec::from_iter((0..3).map(|n| format!("unsaved {n}")));
    send(&net, &ben, &unsaved);
    net.until(PROVIDER, "the alarm", |s| !is_sound(s));
    let stop = |provider: &mut Process| {
        provider.signal(Signal::SIGTERM);
        assert_eq!(provider.wait().code(), Some(1));
        let words = " packet(s) of mail are only in the spool";
        provider.wait_for_log(words);
        let log = provider.log();
        let (before, _) = log.split_once(words).unwrap();
        before.rsplit(' ').next().unwrap().parse::<usize>().unwrap()
    };
    let packets = stop(net.process(PROVIDER));
    assert!(packets >= unsaved.len(), "it counted only {packets}");
    let mut starting = Process::spawn(&mut net.verb("run", PROVIDER));
    starting.wait_for_log("waiting for the mail store");
    // This process counts what the spool's file holds.
    assert_eq!(stop(&mut starting), packets);

    drop(frozen);
    net.start(PROVIDER);
    net.start(BEN);
    assert_eq!(receive(&net, unsaved.len()), unsaved);
    net.process(PROVIDER).signal(Signal::SIGTERM);
    assert_eq!(net.process(PROVIDER).wait().code(), Some(0));
}
