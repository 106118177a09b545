//! What authorities and nodes keep through a wrong clock, and how they go on once it is put right.

use std::time::Duration;

use loopmix_whole_network::Network;

use crate::support::{Net, number, says};

const TINY: &str = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 10ms --loop-rate 1";
const MIX: &str = "mix-1-1";
const SECOND: Duration = Duration::from_secs(1);
const HOUR_MS: i64 = 3_600_000;
const FORTY_DAYS_MS: i64 = 960 * HOUR_MS;

fn running(flags: &str) -> Net {
    let mut net = Net::init(&format!("{TINY} {flags}"));
    net.start_all_but(&[]);
    net.until_documents_ahead(MIX);
    net
}

/// As when all share a host, or a time server.
fn step_all(net: &mut Net, milliseconds: i64) {
    net.names(&Network::ROLES).iter().for_each(|name| net.step_clock(name, milliseconds));
}

#[test]
fn a_network_that_has_signed_far_ahead_goes_on_when_its_clocks_are_put_right() {
    for (authorities, step, restarts) in
        [(1, FORTY_DAYS_MS, false), (1, 120_000, true), (3, FORTY_DAYS_MS, true)]
    {
        let mut net = running(&format!("--epoch 20s --authorities {authorities}"));
        let first = net.next_epoch(MIX);
        step_all(&mut net, step);
        net.until(MIX, "a far epoch", |s| s["serving"] == true);
        step_all(&mut net, -step);
        let names = net.names(&Network::ROLES);
        names.iter().filter(|_| restarts).for_each(|name| net.restart(name));
        net.sleep(2 * SECOND);
        while net.epoch_at(MIX) <= first + 5 {
            for name in &names {
                let status = net.status(name);
                assert_eq!(status["serving"], true, "{name}, by {step}: {}", status["problem"]);
                assert!(number(&status["topology_until"]) < first + 20);
            }
            net.sleep(2 * SECOND);
        }
        net.revision(MIX, first + 5);
        net.see_loops_return(MIX, 2);
    }
}

#[test]
fn a_node_keeps_its_documents_through_a_step_to_the_last_of_them() {
    let mut net = running("");
    net.kill("authority");
    net.step_clock(MIX, HOUR_MS);
    net.sleep(SECOND);
    net.step_clock(MIX, -HOUR_MS);
    net.restart(MIX);
    net.see_loops_return(MIX, 2);
}

#[test]
fn a_node_that_starts_under_a_wrong_clock_keeps_its_keys_and_its_documents() {
    for step in [HOUR_MS, FORTY_DAYS_MS] {
        let mut net = running("");
        net.kill(MIX);
        net.step_clock(MIX, step);
        net.start(MIX);
        net.sleep(3 * SECOND);
        net.kill("authority");
        net.step_clock(MIX, -step);
        net.see_loops_return("provider-1", 4);
        assert_eq!(net.status(MIX)["serving"], true);
    }
}

#[test]
fn a_round_of_voting_ends_on_time_though_the_clock_steps_back() {
    let mut net = running("--authorities 3 --epoch 8s");
    net.kill("authority-3");
    // Rounds take a second, and the first after an epoch's start has a document to sign.
    let last = net.next_epoch("authority") + 3;
    net.sleep(SECOND / 10);
    net.step_clock("authority", -HOUR_MS);
    net.terminate("authority");
    net.sleep(2 * SECOND);
    assert!(!net.is_running("authority"));
    net.step_clock("authority", HOUR_MS);
    net.start("authority");
    net.until(MIX, "more documents", |s| number(&s["topology_until"]) > last);
}

#[test]
fn an_authority_whose_clock_is_wrong_says_so() {
    let mut net = running("--epoch 8s");
    net.step_clock("authority", HOUR_MS);
    net.sleep(20 * SECOND);
    let status = net.status("authority");
    assert!(says(&status, "this host's clock is 60 minutes ahead"), "{status}");
}

#[test]
fn an_authority_says_when_its_own_record_forbids_it_to_sign() {
    let mut net = running("--epoch 8s");
    net.kill("authority");
    let mark = net.path("authority").join("state/last-signed");
    std::fs::write(mark, "loopmix-last-signed 1\n999999999\n").unwrap();
    net.start("authority");
    net.until("authority", "the cause", |s| says(s, "`last-signed` says epoch 999999999"));
}
