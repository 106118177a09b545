//! The control plane, in networks of separate processes.

use std::time::{Duration, Instant};

use loopmix_base::clock::WallClock;
use loopmix_base::disk::files;
use loopmix_node::{Node, NodeConfig};
use loopmix_testkit::{Signal, eventually};
use serde_json::{Value, json};

use crate::support::net::{Net, drops, number};

const SMALL: &str = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 10ms";

fn epoch(net: &Net, name: &str) -> u64 {
    number(&net.status(name)["epoch"])
}

fn loops_go_through(status: &Value, node: &str) -> bool {
    status["loops"]["nodes"].as_array().unwrap().iter().any(|entry| entry["name"] == node)
}

#[test]
fn ten_epoch_changes_lose_nothing_and_leave_no_old_keys() {
    let mut net = Net::init("--epoch 5s --mean-delay 20ms --loop-rate 20 --mixes-per-layer 1");
    net.extend_loop_timeout();
    net.start_all_but(&[]);
    // A node that a starved machine was slow to start may have missed the first packets.
    net.nodes().iter().for_each(|name| net.see_loops_return(name, 40));
    let before: Vec<_> = net.nodes().iter().map(|name| net.status(name)).collect();
    let first = epoch(&net, "mix-1-1");
    for change in 1..=10 {
        eventually("an epoch", || {
            std::thread::sleep(Duration::from_millis(500));
            epoch(&net, "mix-1-1") >= first + change
        });
    }
    for (name, before) in net.nodes().iter().zip(before) {
        let status = net.status(name);
        assert_eq!(status["dropped"], before["dropped"], "{name}");
        let early = number(&before["loops"]["sent"]) - number(&before["loops"]["returned"]);
        let sent = number(&status["loops"]["sent"]);
        assert!(sent > 500 && number(&status["loops"]["lost"]) <= early, "{status}");
        for folder in ["run", "state/keys", "state/topology"] {
            let (oldest, path) = files::by_epoch(&net.path(name).join(folder)).remove(0);
            assert!(u64::from(oldest.0) >= first + 6, "{}", path.display());
        }
    }
}

#[test]
fn one_node_joins_and_another_leaves() {
    let mut net = Net::init("--epoch 3s --layers 1 --providers 1 --mean-delay 10ms --loop-rate 30");
    let admitted = std::fs::read_to_string(net.config("authority")).unwrap();
    let entries: Vec<_> = admitted.split("[[node]]").filter(|e| !e.contains("mix-1-2")).collect();
    std::fs::write(net.config("authority"), entries.join("[[node]]")).unwrap();
    net.start_all_but(&["mix-1-2"]);
    net.start("mix-1-2");
    net.until("mix-1-2", "a refusal", |s| s["problem"].to_string().contains("not admitted"));

    std::fs::write(net.config("authority"), admitted.replace("layers = 1", "layers = one"))
        .unwrap();
    net.process("authority").signal(Signal::SIGHUP);
    net.process("authority").wait_for_log("keeping the old config");
    std::fs::write(net.config("authority"), admitted).unwrap();
    net.process("authority").signal(Signal::SIGHUP);
    net.until("provider-1", "the new mix", |s| loops_go_through(s, "mix-1-2"));
    net.see_loops_return("mix-1-2", 10);

    net.kill("mix-1-1");
    net.until("provider-1", "the departure", |s| !loops_go_through(s, "mix-1-1"));
    net.until("provider-1", "no more loss", |s| s["loops"]["returning"] == 1.0);

    net.kill("mix-1-2");
    net.process("authority").wait_for_log("ERROR holding back epoch");
    assert!(net.status("authority")["problem"].to_string().contains("layer 1"));
}

#[test]
fn nodes_outlast_the_authority_then_say_why_they_stopped_and_recover() {
    let mut net = Net::init(&format!("{SMALL} --epoch 3s --loop-rate 30"));
    net.start_all_but(&[]);
    let held = net.until("mix-1-1", "documents ahead", |s| {
        number(&s["topology_until"]) >= number(&s["epoch"]) + 3
    });
    let document =
        net.path(&format!("authority/state/topology/{}.topology", held["topology_until"]));
    let signed = std::fs::read(&document).unwrap();
    net.kill("authority");
    net.start("authority");
    net.until("authority", "its documents", |s| s["serving"] == true);
    assert_eq!(std::fs::read(&document).unwrap(), signed);
    net.until("mix-1-1", "more documents", |s| {
        number(&s["topology_until"]) >= number(&s["epoch"]) + 3
    });

    // Even a restart needs no authority, as the documents are kept on disk.
    net.kill("authority");
    net.kill("mix-1-1");
    net.start("mix-1-1");
    net.see_loops_return("mix-1-1", 1);
    let stopped = net.until("mix-1-1", "the end of the documents", |s| s["serving"] == false);
    assert!(number(&stopped["epoch"]) > number(&stopped["topology_until"]));
    net.process("mix-1-1")
        .wait_for_log("no topology document for it: cannot fetch http://127.0.0.1");
    assert_eq!(stopped["alarms"][0], "not_serving");

    net.start("authority");
    net.until("mix-1-1", "service", |s| s["serving"] == true);
    net.see_loops_return("mix-1-1", 10);
}

#[test]
fn the_other_layers_name_a_mix_that_drops_traffic() {
    let mut net =
        Net::init("--layers 2 --mixes-per-layer 3 --providers 1 --mean-delay 10ms --loop-rate 20");
    net.start_all_but(&[]);
    net.process("mix-2-2").signal(Signal::SIGSTOP);
    for name in ["mix-1-1", "mix-1-2", "mix-1-3", "provider-1"] {
        net.until(name, "the suspect", |s| s["loops"]["suspects"] == json!(["mix-2-2"]));
    }
    assert!(
        crate::support::run(&mut net.verb("status", "mix-1-1"), b"")
            .text()
            .contains("SUSPECTS:       mix-2-2")
    );
}

#[test]
fn a_mix_whose_input_is_blocked_raises_the_alarm_and_more_cover_until_it_ends() {
    let mut net =
        Net::init("--layers 1 --mixes-per-layer 1 --providers 4 --mean-delay 10ms --loop-rate 50");
    net.start_all_but(&[]);
    net.see_loops_return("mix-1-1", 10);
    let signal_most = |net: &mut Net, signal| {
        (2..=4).for_each(|n| net.process(&format!("provider-{n}")).signal(signal));
    };
    signal_most(&mut net, Signal::SIGSTOP);
    let status = net.until("mix-1-1", "the alarm", |s| s["loops"]["alarm"] == true);
    assert_eq!((&status["loops"]["rate"], &status["alarms"]), (&json!(200.0), &json!(["loops"])));
    net.process("mix-1-1").wait_for_log("ERROR loop alarm");

    signal_most(&mut net, Signal::SIGCONT);
    let status = net.until("mix-1-1", "the alarm to clear", |s| s["loops"]["alarm"] == false);
    assert_eq!(status["loops"]["rate"], 50.0);
}

/// Starts the two nodes of a [`SMALL`] network in this process, each on its own clock.
fn start_with_clocks(net: &mut Net, offsets_ms: [i64; 2]) -> [(Node, WallClock); 2] {
    net.extend_loop_timeout();
    net.start("authority");
    let nodes =
        [("mix-1-1", offsets_ms[0]), ("provider-1", offsets_ms[1])].map(|(name, offset)| {
            let config = NodeConfig::load(net.config(name)).unwrap();
            let clock = WallClock::default();
            clock.step(offset);
            (Node::start_with_clock(config, clock.clone()).unwrap(), clock)
        });
    // The slow clock may start in an epoch from before the network began.
    eventually("loops", || nodes.iter().all(|(node, _)| node.status().loops.summary.returned > 0));
    nodes
}

#[test]
fn clocks_that_differ_by_seconds_lose_nothing_at_the_edges_of_epochs() {
    let mut net = Net::init(&format!("{SMALL} --epoch 6s --loop-rate 30"));
    let nodes = start_with_clocks(&mut net, [-1500, 1500]);
    let before = nodes.each_ref().map(|(node, _)| node.status());
    eventually("three epochs", || nodes[0].0.status().epoch >= before[0].epoch + 3);
    for ((node, _), before) in nodes.iter().zip(before) {
        let status = node.status();
        assert!(status.loops.summary.returned > before.loops.summary.returned + 100);
        assert_eq!(status.dropped, before.dropped);
    }
}

#[test]
fn a_step_of_the_wall_clock_drops_no_packet() {
    let flags = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 500ms --loop-rate 40";
    let mut net = Net::init(flags);
    let [(mix, clock), (provider, _)] = start_with_clocks(&mut net, [0, 0]);
    for step in [86_400_000, -86_400_000, -7_200_000, 7_200_000] {
        eventually("a pool", || mix.status().held >= 8);
        let before = mix.status();
        let trips = provider.status().loops;
        clock.step(step);
        eventually("traffic", || {
            provider.status().loops.summary.returned > trips.summary.returned + 40
        });
        assert_eq!(mix.status().dropped, before.dropped);
    }
    // A loop has two delays, so later packets are still being held.
    let trips = provider.status().loops;
    assert!(trips.summary.latency_us.mean > 600e3 && mix.status().serving, "{trips:?}");
}

#[test]
fn a_step_of_the_wall_clock_releases_no_held_packet() {
    const HELD: u64 = 40;
    let flags = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 3m --loop-rate 40";
    let mut net = Net::init(flags);
    net.start("authority");
    net.start("provider-1");
    let clock = WallClock::default();
    let config = NodeConfig::load(net.config("mix-1-1")).unwrap();
    let mix = Node::start_with_clock(config, clock.clone()).unwrap();
    eventually("a pool", || mix.status().held >= HELD);

    let before = mix.status();
    clock.step(86_400_000);
    eventually("the node to see the step", || mix.status().epoch > before.epoch + 1);
    // An idle worker wakes four times a second. Waiting longer only makes the check stricter.
    std::thread::sleep(Duration::from_millis(600));
    // By its own delay, about one of these packets is due every five seconds.
    let after = mix.status();
    assert!(after.forwarded - before.forwarded < before.held / 2, "{before:?} {after:?}");
    assert_eq!(after.dropped, before.dropped);
}

#[test]
fn the_first_sigterm_lets_held_packets_leave_and_the_second_does_not() {
    let mut net = Net::init(
        "--layers 1 --mixes-per-layer 2 --providers 1 --mean-delay 400ms --loop-rate 100",
    );
    net.extend_loop_timeout();
    net.start_all_but(&[]);
    net.until("mix-1-1", "a pool", |s| number(&s["held"]) >= 30);
    net.process("mix-1-1").signal(Signal::SIGTERM);
    let signalled = Instant::now();
    net.until("mix-1-1", "closed intake", |s| drops(s).contains(&"draining"));
    assert!(net.process("mix-1-1").wait().success());
    // That no packet of thirty has this long left has a chance of one in a hundred million.
    assert!(signalled.elapsed() > Duration::from_millis(300));
    assert!(!net.process("mix-1-1").log().contains("could not be sent"));

    let mut net = Net::init("--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 3m");
    net.start_all_but(&[]);
    net.until("mix-1-1", "a pool", |s| number(&s["held"]) >= 20);
    net.process("mix-1-1").signal(Signal::SIGTERM);
    net.process("mix-1-1").wait_for_log("signal again");
    assert!(number(&net.status("mix-1-1")["held"]) > 0);
    net.process("mix-1-1").signal(Signal::SIGTERM);
    assert!(net.process("mix-1-1").wait().success());
}
