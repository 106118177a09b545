//! Mail from end to end, through real processes.

use std::sync::atomic::Ordering::Relaxed;

use crate::support::mail::{MAIL_NET, binary};
use crate::support::net::{Net, number};
use crate::support::relay::relay;
use crate::support::{loopmix, run};
use base64::prelude::{BASE64_STANDARD, Engine};
use loopmix_testkit::{Host, Process, Signal, eventually, have_root};
use serde_json::Value;

const ANN: &str = "client-1";
const BEN: &str = "client-2";

fn running() -> Net {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net
}

#[test]
fn text_and_binary_mail_of_every_size_cross_between_providers() {
    let net = running();
    let retyped = format!("  {} ", net.address(BEN).to_uppercase());
    run(net.verb("send", ANN).arg(retyped), "Grüße\n".as_bytes()).text();
    let message = net.recv_json(BEN);
    assert_eq!(
        (&message["text"], &message["sender"]),
        (&"Grüße\n".into(), &net.address(ANN).into())
    );
    assert_eq!(
        BASE64_STANDARD.decode(message["base64"].as_str().unwrap()).unwrap(),
        "Grüße\n".as_bytes()
    );

    net.submit(&format!("reply {}", message["handle"].as_str().unwrap()), BEN, b"").text();
    assert_eq!(net.recv(ANN), b"");
    let largest = binary(256 << 10, 1);
    net.send(ANN, BEN, &largest);
    assert!(net.recv(BEN) == largest);
    net.expect_nothing_more(BEN);
}

#[test]
fn what_cannot_be_sent_is_refused_at_once_and_what_cannot_be_shown_is_kept() {
    let mut net = Net::init(MAIL_NET);
    let address = net.address(BEN);
    for verb in [&format!("send {address}"), &format!("reply {address}"), "recv"] {
        net.submit(verb, ANN, b"x").failed(1, &["loopmix run --config"]);
    }
    net.start_all_but(&[]);
    net.submit(&format!("send {address}"), ANN, &binary((256 << 10) + 1, 0))
        .failed(1, &["256 KiB"]);
    net.submit(&format!("send {}", &address[..address.len() - 1]), ANN, b"x").failed(2, &["typo"]);
    net.submit(&format!("send {}", Net::init(MAIL_NET).address(BEN)), ANN, b"x")
        .failed(1, &["another network"]);
    net.submit(&format!("reply blocks-{}", "0".repeat(32)), ANN, b"x").failed(1, &["unknown"]);
    net.submit(&format!("send {address}"), "mix-1-1", b"x").failed(2, &["config of a client"]);
    assert_eq!(net.status(ANN)["held"], 0);

    net.send(ANN, BEN, b"kept");
    let full_disk = std::fs::File::create("/dev/full").unwrap();
    assert!(!Process::spawn(net.verb("recv", BEN).stdout(full_disk)).wait().success());
    assert_eq!(net.recv(BEN), b"kept");
}

#[test]
fn offline_mail_outlives_a_kill_of_every_party_and_many_epochs() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 2s"));
    net.start_all_but(&[BEN]);
    net.see_loops_return(ANN, 2);
    let bodies = [binary(30_000, 1), binary(30_000, 2)];
    bodies.iter().for_each(|body| net.send(ANN, BEN, body));
    net.kill(ANN);
    net.start(ANN);
    net.until(ANN, "an empty queue", |s| s["held"] == 0);
    net.see_loops_return(ANN, 4);
    eventually("the mail", || net.stored_for("provider-2", BEN) >= 66);
    net.kill("provider-2");
    assert!(net.stored_for("provider-2", BEN) >= 66);

    net.start("provider-2");
    let sent_in = number(&net.status(ANN)["epoch"]);
    net.until("provider-2", "new keys", |s| s["live_epochs"][0].as_u64() > Some(sent_in));
    for name in [BEN, "provider-2"] {
        net.start(BEN);
        net.until(BEN, "some mail", |s| number(&s["received"]) > 11);
        net.kill(name);
    }
    net.start("provider-2");
    let mut received = [net.recv(BEN), net.recv(BEN)];
    received.sort();
    assert!(received == bodies);
    net.kill(BEN);
    net.start(BEN);
    net.expect_nothing_more(BEN);
}

#[test]
fn an_anonymous_message_is_answered_once_for_each_block() {
    let mut net = running();
    net.submit(&format!("send --anonymous --reply-blocks 1 {}", net.address(BEN)), ANN, b"guess")
        .text();
    let message = net.recv_json(BEN);
    assert!(message.get("sender") == Some(&Value::Null) && message["text"] == "guess");
    let reply = format!("reply {}", message["handle"].as_str().unwrap());

    // A backup from before the reply lets its holder use the block a second time.
    net.process(BEN).signal(Signal::SIGTERM);
    assert!(net.process(BEN).wait().success());
    let database = net.path(BEN).join("state/client.db");
    let backup = std::fs::read(&database).unwrap();
    net.start(BEN);
    net.submit(&reply, BEN, &[0; 1000]).failed(1, &["935 bytes"]);
    net.submit(&reply, BEN, b"first").text();
    net.submit(&reply, BEN, b"second").failed(1, &["used up"]);
    let answer = net.recv_json(ANN);
    assert_eq!((&answer["text"], &answer["sender"]), (&"first".into(), &net.address(BEN).into()));

    net.process(BEN).signal(Signal::SIGTERM);
    net.process(BEN).wait();
    std::fs::write(&database, backup).unwrap();
    net.start(BEN);
    net.submit(&reply, BEN, b"second").text();
    net.until("provider-2", "the replay", |s| s["dropped"]["replay"] == 1);
    net.expect_nothing_more(ANN);

    net.submit(&format!("reply {}", answer["handle"].as_str().unwrap()), ANN, b"still me").text();
    assert_eq!(net.recv_json(BEN).get("sender"), Some(&Value::Null));
}

#[test]
fn a_lossy_link_and_a_new_address_lose_no_stored_mail_and_repeat_none() {
    let mut net = Net::init(MAIL_NET);
    let link = relay(&net, "provider-2", 3);
    link.lossy_client.store(true, Relaxed);
    net.start_all_but(&[]);
    let mut bodies = Vec::from_iter((0..12).map(|seed| binary(6000, seed)));
    bodies.iter().for_each(|body| net.send(ANN, BEN, body));
    let mut received = Vec::from_iter((0..4).map(|_| net.recv(BEN)));
    link.moved.store(true, Relaxed);
    received.extend((4..12).map(|_| net.recv(BEN)));
    received.sort();
    bodies.sort();
    assert!(received == bodies && link.lost.load(Relaxed) > 10);
    net.expect_nothing_more(BEN);
}

#[test]
fn a_message_whose_sender_stops_halfway_is_reported_and_completed_later() {
    let mut net = Net::init(MAIL_NET);
    net.edit(BEN, "[network]", "incomplete_after = \"1s\"\n\n[network]");
    net.start_all_but(&[]);
    net.send(ANN, BEN, &binary(150_000, 0));
    net.until(ANN, "a start", |s| number(&s["held"]) < 145);
    net.kill(ANN);
    net.process(BEN).wait_for_log("1 message(s) are incomplete");
    run(&mut net.verb("recv --timeout 100ms", BEN), b"").failed(1, &["1 more are incomplete"]);
    net.start(ANN);
    assert!(net.recv(BEN) == binary(150_000, 0));
}

#[test]
fn a_running_network_changes_to_kem_and_back_without_losing_a_packet() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 3s"));
    net.extend_loop_timeout();
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    net.see_loops_return(BEN, 4);
    // Cover is sent to the very end of an epoch, so some of it expires on its way.
    let dropped_at = |net: &Net, node: &str| {
        let mut dropped = net.status(node)["dropped"].clone();
        dropped["epoch_edge"].take();
        dropped
    };
    let dropped = |net: &Net| Vec::from_iter(net.nodes().iter().map(|node| dropped_at(net, node)));
    let before = dropped(&net);
    for (from, to) in [("sphinx", "kem"), ("kem", "sphinx")] {
        net.edit("authority", &format!("format = \"{from}\""), &format!("format = \"{to}\""));
        net.process("authority").signal(Signal::SIGHUP);
        // Mail and replies flow before, during and after the change.
        let mut rounds_after = 0;
        while rounds_after < 2 {
            rounds_after += usize::from(net.status(ANN)["format"] == to);
            net.submit(&format!("send --anonymous {}", net.address(BEN)), ANN, b"question").text();
            let handle = net.recv_json(BEN)["handle"].clone();
            net.submit(&format!("reply {}", handle.as_str().unwrap()), BEN, b"answer").text();
            assert_eq!(net.recv(ANN), b"answer");
        }
        assert_eq!(net.status("mix-1-1")["format"], to);
    }
    assert_eq!(dropped(&net), before);
}

#[test]
fn a_client_warns_when_its_loops_stop_and_recovers_by_itself() {
    let mut net = running();
    net.kill("mix-1-1");
    net.until(ANN, "the alarm", |s| s["loops"]["alarm"] == true);
    net.process(ANN).wait_for_log("loops have stopped returning");
    net.start("mix-1-1");

    net.kill("provider-1");
    net.until(ANN, "the lost provider", |s| s["serving"] == false);
    net.send(ANN, BEN, b"after the outage");
    net.until("mix-1-1", "service", |s| s["serving"] == true);
    net.start("provider-1");
    assert_eq!(net.recv(BEN), b"after the outage");
    net.until(ANN, "the alarm to clear", |s| s["loops"]["alarm"] == false);
}

#[test]
fn a_provider_on_xdp_serves_its_users() {
    if !have_root() {
        return;
    }
    let edge = Host::create();
    let rest = Host::create();
    let mut net = Net::init(MAIL_NET);
    net.put_on_xdp("provider-2", &edge, &rest);
    net.start_across("provider-2", &edge, &rest);
    assert_eq!(net.status("provider-2")["backend"], "xdp");
    for (from, to) in [(ANN, BEN), (BEN, ANN)] {
        net.see_loops_return(to, 2);
        net.see_loops_return(from, 2);
        net.send(from, to, &binary(5000, 3));
        assert!(net.recv(to) == binary(5000, 3));
    }
}

#[test]
fn the_demo_delivers_everything_and_leaves_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let ran = run(loopmix("demo --seconds 2 --json --format kem").env("TMPDIR", dir.path()), b"");
    let report = ran.json();
    assert!(
        number(&report["messages_sent"]) >= 5
            && report["messages_received"] == report["messages_sent"]
    );
    assert!((1..=number(&report["loops_sent"])).contains(&number(&report["loops_returned"])));
    assert!(
        ran.stderr.contains("client-1 -> client-3") && ran.stderr.contains("anonymous -> client-1")
    );

    assert!(ran.stderr.contains("with kem packets"), "{}", ran.stderr);

    let mut interrupted =
        Process::spawn(loopmix("demo --seconds 600 --json").env("TMPDIR", dir.path()));
    interrupted.wait_for_log("the network is up");
    interrupted.signal(Signal::SIGINT);
    assert_eq!(interrupted.wait().code(), Some(1));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
