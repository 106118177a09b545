//! What a node's driver does when an epoch ends, and when it is asked to stop.

use std::time::{Duration, Instant};

use loopmix_base::disk::files;
use loopmix_testkit::{Signal, eventually};

use crate::support::net::{Net, TINY_NET, drops, number};

#[test]
fn a_node_changes_epoch_and_erases_its_old_keys_and_documents() {
    let mut net = Net::init(&format!("{TINY_NET} --epoch 2s"));
    net.start_all_but(&[]);
    let first = net.epoch_at("mix-1-1");
    for name in net.nodes() {
        for folder in ["run", "state/keys", "state/topology"] {
            eventually(&format!("old files to leave {name}/{folder}"), || {
                let held = files::by_epoch(&net.path(&name).join(folder));
                held.first().is_some_and(|(oldest, _)| u64::from(oldest.0) > first)
            });
        }
        net.see_loops_return(&name, 2);
    }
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
