//! A mix that is sent more than it can take.

use std::collections::HashMap;
use std::thread::scope;
use std::time::{Duration, Instant, SystemTime};

use loopmix_protocol::link;
use loopmix_testkit::{Signal, eventually};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::accounting::{dropped, expect_balance};
use crate::figure::{Figure, Target, percent, quantile, sized};
use crate::load::Supply;
use crate::rig::{Rig, count_arrivals, exponential, mix_options};
use crate::support::stand_in::datagram_bytes;
use crate::support::testbed::have_testbed;

/// The stand-in that sends the flood, and is sent most of it.
const FLOODER: usize = 0;
/// The stand-in that is sent the packets whose fate is recorded.
const WATCHED: usize = 1;
const QUIET: usize = 2;

/// Of a flood, one packet in so many is watched. It is prime, so they take each place in a burst.
const STRIDE: usize = 61;

/// A node has recovered when `PROMPT_RUN` watched packets in a row come within `PROMPT_SECONDS`.
const PROMPT_RUN: usize = 20;
const PROMPT_SECONDS: f64 = 0.005;

/// The packets that a node can hold in the pool floods.
const POOL: usize = 1024;

fn flood(rig: &Rig, count: f64) -> Supply {
    let exit = |place| if place % STRIDE == 0 { WATCHED } else { FLOODER };
    rig.supply(FLOODER, count as usize, |place| (exit(place), Duration::ZERO))
}

/// What the node did while a supply was being sent.
struct Phase {
    sent: Vec<SystemTime>,
    /// Packets a second.
    offered: f64,
    goodput: f64,
}

impl Phase {
    fn of(rig: &Rig, supply: &Supply, rate: f64) -> Self {
        let sender = rig.sender(FLOODER);
        let before = rig.node().status().forwarded;
        let start = Instant::now();
        let sent = sender.send(&supply.datagrams, rate);
        let forwarded = rig.node().status().forwarded - before;
        let seconds = start.elapsed().as_secs_f64();
        Self { offered: sent.len() as f64 / seconds, goodput: forwarded as f64 / seconds, sent }
    }

    /// When each watched packet was sent, and the seconds that it took unless it was lost.
    fn latencies(
        &self,
        supply: &Supply,
        arrived: &HashMap<usize, SystemTime>,
    ) -> Vec<(SystemTime, Option<f64>)> {
        let latency = |(number, &sent)| (sent, arrived.get(&number).map(|&at| seconds(sent, at)));
        supply.numbers.clone().zip(&self.sent).step_by(STRIDE).map(latency).collect()
    }
}

fn seconds(from: SystemTime, to: SystemTime) -> f64 {
    to.duration_since(from).unwrap_or_default().as_secs_f64()
}

/// The goodput while `rate` is offered for a moment. Returns once the node is idle again.
fn goodput_at(rig: &Rig, rate: f64) -> f64 {
    let supply = flood(rig, rate * sized(0.05, 0.5));
    let before = rig.settle();
    let phase = Phase::of(rig, &supply, rate);
    rig.settle_after(&before, phase.sent.len());
    phase.goodput
}

/// The best goodput of all, and the share of its peak that a worker keeps at twice that load.
///
/// A shared machine's speed drifts, so the share is the median of rounds that take both back to back.
/// A little over its capacity, a worker is never idle and has nothing to shed yet: that is its peak.
fn peak_and_share(rig: &Rig) -> (f64, f64) {
    let mut best = rig.capacity(sized(2048, 20_000));
    let round = |_| {
        let peak = goodput_at(rig, 1.1 * best);
        let flooded = goodput_at(rig, 2.0 * best);
        best = best.max(peak).max(flooded);
        flooded / peak
    };
    let share = quantile((0..sized(1, 9)).map(round), 0.5);
    (best, share)
}

fn twice_capacity(backend: &'static str) {
    if !have_testbed(&[backend]) {
        return;
    }
    let (rig, _process) = Rig::start(backend, 8192);
    let (peak, share) = peak_and_share(&rig);
    let duration = sized(0.3, 2.0);
    let heavy = flood(&rig, 2.0 * peak * duration);
    let light = flood(&rig, 0.3 * peak * duration);
    let quiet = rig.supply(QUIET, (1000.0 * duration) as usize, |_| (WATCHED, Duration::ZERO));
    let quiet_sender = rig.sender(QUIET);
    let sink = rig.sink(WATCHED);
    let before = rig.settle();

    let (during, after) = scope(|scope| {
        scope.spawn(|| quiet_sender.send(&quiet.datagrams, 1000.0));
        (Phase::of(&rig, &heavy, 2.0 * peak), Phase::of(&rig, &light, 0.5 * peak))
    });
    let count = [&heavy, &light, &quiet].map(|supply| supply.numbers.len()).iter().sum();
    let status = rig.settle_after(&before, count);
    let arrivals = sink.take();
    rig.await_service(WATCHED);

    let arrived = arrivals.iter().map(|arrival| (arrival.number, arrival.time)).collect();
    let delays = during.latencies(&heavy, &arrived).into_iter().filter_map(|(_, latency)| latency);
    let is_prompt =
        |(_, latency): &(_, Option<f64>)| latency.is_some_and(|latency| latency < PROMPT_SECONDS);
    let latencies = after.latencies(&light, &arrived);
    let recovered = latencies.windows(PROMPT_RUN).find(|run| run.iter().all(is_prompt));
    let recovery = recovered.map_or(f64::INFINITY, |run| seconds(after.sent[0], run[0].0));
    let lost = quiet.numbers.len() - count_arrivals(&quiet, &arrivals);

    let figure =
        |name, value, unit| Figure::new(format!("overload, {backend}: {name}"), value, unit);
    figure("peak", peak, "/s").report();
    figure("load offered, of peak", 100.0 * during.offered / peak, "%")
        .report_against(Target::AtLeast(190.0));
    figure("goodput, of peak", 100.0 * share, "%").report_against(Target::AtLeast(90.0));
    figure("goodput in the long flood", during.goodput, "/s").report();
    figure("queueing delay, p99", 1e3 * quantile(delays, 0.99), "ms")
        .report_against(Target::AtMost(250.0));
    figure("time to recover", 1e3 * recovery, "ms").report_against(Target::AtMost(1000.0));
    figure("a quiet neighbour's loss", percent(lost, quiet.numbers.len()), "%")
        .report_against(Target::AtMost(1.0));

    // Only the kernel, which cannot tell neighbours apart, may drop the quiet one's packets.
    let overflow = |status| dropped(status, &["receive_ring_full"]);
    assert!(lost <= overflow(&status) - overflow(&before), "{lost} lost: {status:?}");
}

#[test]
fn twice_capacity_is_accounted_for_and_service_returns_on_xdp() {
    twice_capacity("xdp");
}

#[test]
fn twice_capacity_is_accounted_for_and_service_returns_on_io_uring() {
    twice_capacity("io-uring");
}

#[test]
fn twice_capacity_is_accounted_for_and_service_returns_on_mio() {
    twice_capacity("mio");
}

/// Each flood has two seconds of saturation before and after it, and all three supplies are built beforehand.
#[test]
#[ignore = "it takes a minute and 2 GiB; scripts/scenarios reports it"]
fn floods_of_ten_seconds_are_measured() {
    if !have_testbed(&["xdp"]) {
        return;
    }
    let (rig, _process) = Rig::start("xdp", 8192);
    let capacity = rig.capacity(20_000);
    for times in [2.0, 4.0] {
        let loads = [(1.1, 2.0), (times, sized(0.5, 10.0)), (1.1, 2.0)];
        let supplies =
            loads.map(|(times, seconds)| (flood(&rig, times * capacity * seconds), times));
        let [before, during, after] = supplies.each_ref().map(|(supply, times)| {
            let before = rig.settle();
            let phase = Phase::of(&rig, supply, times * capacity);
            rig.settle_after(&before, phase.sent.len());
            phase
        });
        let saturation = before.goodput.midpoint(after.goodput);
        let figure = |name, value| {
            Figure::new(format!("flood at {times}x, xdp: {name}"), 100.0 * value / saturation, "%")
        };
        figure("load offered, of saturation", during.offered)
            .report_against(Target::AtLeast(95.0 * times));
        figure("goodput, of saturation", during.goodput).report_against(Target::AtLeast(90.0));
    }
    assert!(dropped(&rig.settle(), &["overload"]) > 0, "the mix was never overloaded");
}

/// Stops the node, queues a flood with a quiet neighbour's packets behind it, and resumes the node.
fn backlog(backend: &'static str) {
    const QUIET_PACKETS: usize = 100;
    if !have_testbed(&[backend]) {
        return;
    }
    // Both fit the kernel's queue. Only a socket's is long enough to overflow the fair queue.
    let overflows = backend != "xdp";
    let flood_packets = if overflows { 2900 } else { 1800 };
    let (rig, mut process) = Rig::start(backend, 8192);
    let flood = rig.supply(FLOODER, flood_packets, |_| (WATCHED, Duration::ZERO));
    let quiet = rig.supply(QUIET, QUIET_PACKETS, |_| (WATCHED, Duration::ZERO));
    let sink = rig.sink(WATCHED);
    let before = rig.settle();

    process.suspend();
    rig.sender(FLOODER).send(&flood.datagrams, f64::INFINITY);
    rig.sender(QUIET).send(&quiet.datagrams, f64::INFINITY);
    process.signal(Signal::SIGCONT);
    let after = rig.settle_after(&before, flood_packets + QUIET_PACKETS);
    let shed = dropped(&after, &["overload"]);
    let forwarded = (after.forwarded - before.forwarded) as usize;
    assert_eq!(forwarded + shed, flood_packets + QUIET_PACKETS, "{after:?}");
    assert_eq!(shed > 0, overflows, "{after:?}");

    let arrivals = sink.wait_for(forwarded);
    assert_eq!(count_arrivals(&flood, &arrivals), flood_packets - shed);
    // First come, first served would send the quiet neighbour's packets last, or drop them.
    assert_eq!(count_arrivals(&quiet, &arrivals[..forwarded / 3]), QUIET_PACKETS);
}

#[test]
fn a_quiet_neighbour_overtakes_a_backlog_and_loses_nothing_on_xdp() {
    backlog("xdp");
}

#[test]
fn a_quiet_neighbour_overtakes_a_backlog_and_loses_nothing_on_io_uring() {
    backlog("io-uring");
}

#[test]
fn a_quiet_neighbour_overtakes_a_backlog_and_loses_nothing_on_mio() {
    backlog("mio");
}

#[test]
fn junk_of_the_right_size_fails_link_authentication() {
    if !have_testbed(&["xdp"]) {
        return;
    }
    let (rig, _process) = Rig::start("xdp", 8192);
    let count = sized(2048, 50_000);
    let valid = rig.supply(FLOODER, count, |_| (FLOODER, Duration::ZERO)).datagrams;
    let mut junk = valid.clone();
    junk.chunks_mut(datagram_bytes()).for_each(|datagram| link::body(datagram)[0] ^= 1);

    let before = rig.settle();
    let junk_cost = rig.cost(&junk);
    let after = rig.settle();
    assert_eq!((dropped(&after, &["bad_seal"]), after.forwarded), (count, before.forwarded));
    let valid_cost = rig.cost(&valid);
    assert_eq!(rig.settle().forwarded - before.forwarded, count as u64);

    Figure::new("junk, xdp: worker's CPU for a datagram", 1e6 * junk_cost, "us").report();
    Figure::new("junk, xdp: of a valid packet's", 100.0 * junk_cost / valid_cost, "%")
        .report_against(Target::AtMost(25.0));
}

/// The flood's delay outlasts the test, and the ordinary packets would fit the last quarter of the
/// pool even if none of them left. So the counts do not depend on the machine's speed.
#[test]
fn maximum_delays_do_not_keep_others_out_of_the_pool() {
    const PACKETS: usize = 2000;
    const ORDINARY: usize = PACKETS / 10;
    if !have_testbed(&["xdp"]) {
        return;
    }
    let longest = Duration::from_secs(120);
    let mut options = mix_options("xdp", POOL);
    options.parameters.max_delay = longest;
    // Twice the mean, since a delay up to the mean is always allowed.
    let ordinary_delay = 2 * options.parameters.mean_delay;
    let rig = Rig::new(options);
    let _process = rig.node().start();
    rig.await_service(WATCHED);
    let route =
        |place| if place % 10 == 0 { (WATCHED, ordinary_delay) } else { (FLOODER, longest) };
    let supply = rig.supply(FLOODER, PACKETS, route);
    let sink = rig.sink(WATCHED);
    let before = rig.settle();
    rig.send_without_overflow(&supply.datagrams);

    // First come, first served would fill the pool, and refuse the rest as `pool_full`.
    assert_eq!(dropped(&rig.node().status(), &["pool_full"]), 0);
    assert_eq!(count_arrivals(&supply, &sink.wait_for(ORDINARY)), ORDINARY);
    eventually("the ordinary packets to be counted", || {
        rig.node().status().forwarded - before.forwarded == ORDINARY as u64
    });
    let status = expect_balance("the node", || rig.node().status());
    let held = status.held as usize;
    assert!((POOL / 2..=POOL * 3 / 4 + 1).contains(&held), "{status:?}");
    assert_eq!(dropped(&status, &["pool_crowded"]), PACKETS - ORDINARY - held, "{status:?}");
}

#[test]
#[ignore = "its loss depends on the machine's speed; scripts/scenarios reports it"]
fn a_steady_flood_of_maximum_delays_is_measured() {
    if !have_testbed(&["xdp"]) {
        return;
    }
    let (rig, _process) = Rig::start("xdp", POOL);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mean = rig.bed.parameters.mean_delay;
    let longest = rig.bed.parameters.max_delay;
    // Both kinds come from one neighbour, as they do behind an honest mix. The flood asks for
    // about nine times the pool.
    let rate = 10_000;
    let ordinary = |place| place % 10 == 0;
    let route = |place| match ordinary(place) {
        true => (WATCHED, exponential(mean, &mut rng)),
        false => (FLOODER, longest),
    };
    let supply = rig.supply(FLOODER, rate * 5, route);
    let sink = rig.sink(WATCHED);
    let before = rig.settle();
    rig.sender(FLOODER).send(&supply.datagrams, rate as f64);
    let status = rig.settle_after(&before, supply.numbers.len());

    let sent = supply.numbers.len() / 10;
    let lost = sent - count_arrivals(&supply, &sink.take());
    Figure::new("pool flood: ordinary packets lost", percent(lost, sent), "%")
        .report_against(Target::AtMost(1.0));
    assert!(dropped(&status, &["pool_crowded"]) > 0, "{status:?}");
}
