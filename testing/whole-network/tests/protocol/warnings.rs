//! What members do and say when their clocks or their settings are wrong.

use crate::support::mail::{ANN, BEN, MAIL_NET};
use crate::support::{Net, number, says};

const MINUTE_MS: i64 = 60_000;

#[test]
fn a_client_whose_clock_is_six_seconds_slow_keeps_to_its_providers_time() {
    let mut net = Net::init(MAIL_NET);
    net.step_clock(ANN, -6000);
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    let stale = number(&net.status("provider-1")["dropped"]["stale"]);
    net.post(ANN, BEN, b"on time");
    assert_eq!(net.recv(BEN), b"on time");
    assert_eq!(net.status("provider-1")["dropped"]["stale"], stale);
    assert!(net.status(ANN)["warnings"].to_string().contains("from the provider's"));
}

#[test]
fn a_member_whose_clock_is_wrong_says_so_and_by_how_much() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[ANN, BEN]);
    net.kill("mix-1-1");
    for (name, minutes, words) in [
        (ANN, 30, "clock is 30 minutes ahead of the provider's"),
        (ANN, 120, "clock is 120 minutes ahead of the directory server's"),
        (ANN, -3 * 24 * 60, "days behind"),
        ("mix-1-1", 120, "clock is 120 minutes ahead"),
    ] {
        net.step_clock(name, minutes * MINUTE_MS);
        net.start(name);
        net.until(name, words, |s| says(s, words));
        net.kill(name);
        net.step_clock(name, -minutes * MINUTE_MS);
    }
}

#[test]
fn a_full_filter_raises_its_alarm() {
    let mut net = Net::init(
        "--layers 1 --mixes-per-layer 1 --providers 1 --epoch 10s --mean-delay 5ms --loop-rate 50",
    );
    net.edit("mix-1-1", "max_rate = ", "max_rate = 1 # not ");
    net.start_all_but(&[]);
    let status = net.until("mix-1-1", "refusals", |s| number(&s["dropped"]["filter_full"]) > 0);
    assert!(number(&status["filter"]["capacity"]) < 100);
    net.until("mix-1-1", "the alarm", |s| s["alarms"].to_string().contains("filter_full"));
    net.wait_for_log("mix-1-1", "dataplane.max_rate");
}
