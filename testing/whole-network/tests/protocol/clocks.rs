//! Nodes whose wall clocks differ, or step.

use std::time::Duration;

use crate::support::{Net, number};

const TINY: &str = "--layers 1 --mixes-per-layer 1 --providers 1";
const MIX: &str = "mix-1-1";
const PROVIDER: &str = "provider-1";

const HOUR_MS: i64 = 3_600_000;
const DAY_MS: i64 = 24 * HOUR_MS;

#[test]
fn clocks_that_differ_by_seconds_lose_nothing_at_the_edges_of_epochs() {
    let mut net = Net::init(&format!("{TINY} --mean-delay 10ms --epoch 6s"));
    net.step_clock(MIX, -1500);
    net.step_clock(PROVIDER, 1500);
    net.start_all_but(&[]);
    let before = [MIX, PROVIDER].map(|name| {
        net.see_loops_return(name, 1);
        (name, net.status(name))
    });
    net.sleep(Duration::from_secs(18));
    for (name, before) in before {
        let status = net.status(name);
        assert_eq!(status["epoch"], number(&before["epoch"]) + 3);
        assert!(number(&status["loops"]["returned"]) > number(&before["loops"]["returned"]) + 100);
        assert_eq!(status["dropped"], before["dropped"]);
    }
}

#[test]
fn a_step_of_the_wall_clock_drops_no_packet() {
    let mut net = Net::init(&format!("{TINY} --mean-delay 500ms --loop-rate 20"));
    net.start_all_but(&[]);
    net.see_loops_return(MIX, 1);
    for step in [DAY_MS, -DAY_MS, -2 * HOUR_MS, 2 * HOUR_MS] {
        let before = net.until(MIX, "a pool", |s| number(&s["held"]) >= 8);
        net.step_clock(MIX, step);
        net.see_loops_return(PROVIDER, 40);
        assert_eq!(net.status(MIX)["dropped"], before["dropped"]);
    }
    // A loop has two delays, so later packets are still being held.
    let loops = &net.status(PROVIDER)["loops"];
    assert!(loops["latency_us"]["mean"].as_f64().unwrap() > 600e3, "{loops}");
    assert_eq!(net.status(MIX)["serving"], true);
}

/// Runs are the same for a seed, so one without the step shows what was due.
#[test]
fn a_step_of_the_wall_clock_releases_no_held_packet() {
    let forwarded_after = |step| {
        let mut net = Net::init(&format!("{TINY} --mean-delay 3m"));
        net.start_all_but(&[]);
        let before = net.until(MIX, "a pool", |s| number(&s["held"]) >= 40);
        net.step_clock(MIX, step);
        net.sleep(Duration::from_secs(2));
        let after = net.status(MIX);
        assert_eq!(after["epoch"] == before["epoch"], step == 0);
        assert_eq!(after["dropped"], before["dropped"]);
        number(&after["forwarded"])
    };
    assert_eq!(forwarded_after(DAY_MS), forwarded_after(0));
}
