//! Mail arrives through faults, or its sender is told, with real processes.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use loopmix_testkit::eventually;
use serde_json::Value;

use crate::support::mail::{MAIL_NET, binary};
use crate::support::net::{Net, number};
use crate::support::relay::relay;
use crate::support::run;

const ANN: &str = "client-1";
const BEN: &str = "client-2";

/// Sends a message of each of these `sizes` from Ann to Ben.
fn send_each(net: &Net, sizes: &[usize]) -> Vec<Vec<u8>> {
    let bodies = Vec::from_iter(sizes.iter().map(|&size| binary(size, size)));
    bodies.iter().for_each(|body| net.send(ANN, BEN, body));
    bodies
}

#[track_caller]
fn expect_once(net: &Net, mut bodies: Vec<Vec<u8>>) {
    let mut received = Vec::from_iter(bodies.iter().map(|_| net.recv(BEN)));
    received.sort();
    bodies.sort();
    assert!(received == bodies);
    net.expect_nothing_more(BEN);
}

fn outbox(net: &Net) -> Vec<Value> {
    run(&mut net.verb("outbox --json", ANN), b"").json()["messages"].as_array().unwrap().clone()
}

#[test]
fn every_size_reaches_an_offline_recipient_through_a_lossy_link() {
    let mut net = Net::init(MAIL_NET);
    let link = relay(&net, "mix-1-1", 1);
    link.lossy_nodes.store(true, Relaxed);
    net.start_all_but(&[BEN]);
    let bodies = send_each(&net, &[256 << 10, 20_000, 1000]);
    eventually("the short one", || outbox(&net)[2]["state"] == "sent");
    assert_eq!(outbox(&net)[0]["state"], "queued");
    eventually("all three", || outbox(&net).iter().all(|entry| entry["state"] == "sent"));
    net.start(BEN);
    expect_once(&net, bodies);
    assert!(link.lost.load(Relaxed) > 30);
}

#[test]
fn mail_gets_past_a_dead_mix_which_the_client_goes_on_using() {
    let mut net = Net::init(&MAIL_NET.replace("per-layer 1", "per-layer 2"));
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 2);
    net.kill("mix-1-2");
    net.until(ANN, "the loss to show", |s| s["loss"].as_f64() > Some(0.2));
    expect_once(&net, send_each(&net, &[1000, 20_000, 50_000]));
    assert!(number(&outbox(&net)[2]["packets_sent"]) > 70);
}

#[test]
fn a_message_outlasts_restarts_on_its_way_and_a_blackout() {
    let mut net = Net::init(MAIL_NET);
    let link = relay(&net, "mix-1-1", 1);
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    let bodies = send_each(&net, &[200_000]);
    for (name, left) in [("provider-1", 205), ("mix-1-1", 180)] {
        net.until(ANN, "progress", |s| number(&s["held"]) < left);
        net.kill(name);
        net.start(name);
    }
    link.blackout.store(true, Relaxed);
    sleep(Duration::from_secs(10));
    eventually("the hold", || {
        outbox(&net)[0]["reason"].as_str().is_some_and(|why| why.contains("it is held"))
    });
    link.blackout.store(false, Relaxed);
    expect_once(&net, bodies);
}

#[test]
fn spares_make_up_for_a_restart_of_the_recipients_provider_which_no_loop_sees() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.kill("provider-2");
    let bodies = send_each(&net, &[1000, 20_000]);
    eventually("both", || outbox(&net).iter().all(|entry| entry["state"] == "sent"));
    net.start("provider-2");
    expect_once(&net, bodies);
}

#[test]
fn a_sender_can_wait_for_a_receipt_or_hear_that_none_came() {
    let mut net = Net::init(MAIL_NET);
    net.edit(ANN, "[network]", "receipts = \"all\"\n\n[network]");
    net.start_all_but(&[]);
    let confirm = |from, flags: &str, to| {
        net.submit(&format!("send --confirm --wait {flags} {}", net.address(to)), from, b"sign")
    };
    confirm(ANN, "--time-limit 3s", BEN).failed(1, &["message 1 was given up"]);
    assert_eq!(confirm(BEN, "--anonymous --json", ANN).json()["state"], "confirmed");
    net.send(BEN, ANN, b"now we are acquainted");
    let id = confirm(ANN, "--print-id", BEN).text().to_owned();

    let listed = run(&mut net.verb(&format!("outbox {}", id.trim()), ANN), b"").text().to_owned();
    assert!(listed.lines().count() == 2 && listed.contains("confirmed"), "{listed}");
    run(&mut net.verb("outbox 999", ANN), b"").failed(1, &["no message 999"]);
    net.kill(ANN);
    net.start(ANN);
    assert_eq!(outbox(&net)[1]["state"], "confirmed");
    expect_once(&net, vec![b"sign".into(); 2]);
}

#[test]
fn a_recipient_learns_what_its_provider_has_refused() {
    let mut net = Net::init(MAIL_NET);
    net.edit("provider-2", "[dataplane]", "[users]\nquota = 20\n\n[dataplane]");
    net.start_all_but(&[BEN]);
    net.submit(&format!("send --wait {}", net.address(BEN)), ANN, &binary(40_000, 0)).text();
    net.start(BEN);
    net.until(BEN, "the notice", |s| s["dropped"]["refused_by_provider"].as_u64() >= Some(23));
    run(&mut net.verb("recv --timeout 0s", BEN), b"").failed(1, &["the provider refused"]);
}
