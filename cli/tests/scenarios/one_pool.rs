//! A mix is one pool: on any number of workers, and when it is overloaded.

use std::time::Duration;

use loopmix_testkit::Signal;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::figure::{Figure, Target, percent};
use crate::load::Sender;
use crate::rig::{Rig, count_arrivals, exponential, mix_options};
use crate::support::testbed::{TestbedOptions, have_testbed};

/// One source port leads to one queue. The packets come in rounds that are smaller than a worker's
/// credit, so none is ever left out of the draw, however slow the machine is.
fn enter_by_one_queue(backend: &'static str, workers: usize) {
    const ROUND: usize = 128;
    const PACKETS: usize = 12 * ROUND;
    let rig = Rig::new(TestbedOptions { workers, ..mix_options(backend, 256) });
    let _process = rig.node().start();
    rig.await_service(1);
    let sender = Sender::new([rig.neighbour(0).connect(rig.node())]);
    let sink = rig.sink(1);
    let before = rig.settle();
    for _ in 0..PACKETS / ROUND {
        let supply = rig.supply(0, ROUND, |_| (1, Duration::from_millis(2)));
        sender.send(&supply.datagrams, 4000.0);
        assert_eq!(count_arrivals(&supply, &sink.wait_for(ROUND)), ROUND);
    }
    let after = rig.settle_after(&before, PACKETS);

    let each = || before.workers.iter().zip(&after.workers);
    let received = each().map(|(before, after)| after.received - before.received).max();
    assert_eq!(received, Some(PACKETS as u64), "{after:?}");
    // Six standard deviations of the binomial distribution.
    let mean = PACKETS as f64 / workers as f64;
    let allowed = 6.0 * (mean * (1.0 - 1.0 / workers as f64)).sqrt();
    let sent = Vec::from_iter(each().map(|(before, after)| after.forwarded - before.forwarded));
    assert_eq!(sent.len(), workers);
    assert!(sent.iter().all(|&count| (count as f64 - mean).abs() < allowed), "{sent:?}");
}

fn leave_evenly(backend: &'static str) {
    if have_testbed(&[backend]) {
        [2, 3, 16].into_iter().for_each(|workers| enter_by_one_queue(backend, workers));
    }
}

#[test]
fn packets_of_one_queue_leave_evenly_from_all_workers_on_xdp() {
    leave_evenly("xdp");
}

#[test]
fn packets_of_one_queue_leave_evenly_from_all_workers_on_io_uring() {
    leave_evenly("io-uring");
}

#[test]
fn packets_of_one_queue_leave_evenly_from_all_workers_on_mio() {
    leave_evenly("mio");
}

#[test]
fn a_stopping_node_sends_the_packets_that_its_workers_gave_each_other() {
    const PACKETS: usize = 500;
    if !have_testbed(&["mio"]) {
        return;
    }
    let rig = Rig::new(TestbedOptions { workers: 3, ..mix_options("mio", 1024) });
    let mut process = rig.node().start();
    rig.await_service(1);
    let supply = rig.supply(0, PACKETS, |_| (1, Duration::from_millis(700)));
    let sink = rig.sink(1);
    rig.send_without_overflow(&supply.datagrams);
    process.signal(Signal::SIGTERM);
    assert!(process.wait().success());
    assert_eq!(count_arrivals(&supply, &sink.take()), PACKETS);
}

/// Of the forwarded packets that came one after the other, the percentage that left in that order.
fn order_kept(rig: &Rig, rate: f64) -> f64 {
    let mean = rig.bed.parameters.mean_delay;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let supply = rig.supply(0, (2.0 * rate) as usize, |_| (1, exponential(mean, &mut rng)));
    let sink = rig.sink(1);
    let before = rig.settle();
    rig.sender(0).send(&supply.datagrams, rate);
    rig.settle_after(&before, supply.numbers.len());
    let mut departures = Vec::from_iter(sink.take().iter().map(|arrival| arrival.number).zip(0..));
    departures.sort();
    let kept = departures.array_windows().filter(|[(_, first), (_, second)]| first < second);
    percent(kept.count(), departures.len() - 1)
}

#[test]
#[ignore = "it needs a known load; scripts/scenarios reports it"]
fn the_order_that_an_overloaded_mix_keeps_is_measured() {
    if !have_testbed(&["xdp"]) {
        return;
    }
    let (rig, _process) = Rig::start("xdp", 16_384);
    let capacity = rig.capacity(20_000);
    let calm = order_kept(&rig, 0.5 * capacity);
    let flooded = order_kept(&rig, 2.0 * capacity);
    assert!(rig.settle().dropped["overload"] > 0, "the mix was never overloaded");
    Figure::new("order kept, xdp: at half load", calm, "%").report();
    Figure::new("order kept, xdp: at twice capacity", flooded, "%").report();
    Figure::new("order kept, xdp: difference", (flooded - calm).abs(), "points")
        .report_against(Target::AtMost(3.0));
}
