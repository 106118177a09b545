//! A mix that is sent more than it can take.

use std::collections::HashMap;
use std::thread::scope;
use std::time::{Duration, Instant, SystemTime};

use loopmix_protocol::link;
use loopmix_testkit::{Process, have_root};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::figure::{Figure, percent, quantile, sized};
use crate::load::Supply;
use crate::rig::{Rig, came, exponential, plan};
use crate::support::stand_in::datagram_bytes;
use crate::vitals::dropped;

/// The stand-in that sends the flood, and is sent most of it.
const LOUD: usize = 0;
/// The stand-in that is sent the packets whose fate is recorded.
const WATCHED: usize = 1;
const QUIET: usize = 2;

/// Of a flood, one packet in so many is watched. It is prime, so they take each place in a burst.
const STRIDE: usize = 61;

/// A node has recovered when `CALM_RUN` watched packets in a row come within `CALM_SECONDS`.
const CALM_RUN: usize = 20;
const CALM_SECONDS: f64 = 0.005;

fn start(backend: &'static str, held_packets: usize) -> (Rig, Process) {
    let rig = Rig::new(plan(backend, held_packets));
    let process = rig.node().start();
    rig.await_service(LOUD);
    rig.await_service(WATCHED);
    (rig, process)
}

fn flood(rig: &Rig, count: f64) -> Supply {
    let exit = |place| if place % STRIDE == 0 { WATCHED } else { LOUD };
    rig.supply(LOUD, count as usize, |place| (exit(place), Duration::ZERO))
}

/// What the node did while a supply was being sent.
struct Spell {
    sent: Vec<SystemTime>,
    /// Packets a second.
    offered: f64,
    goodput: f64,
}

impl Spell {
    fn of(rig: &Rig, supply: &Supply, rate: f64) -> Self {
        let sender = rig.sender(LOUD);
        let before = rig.node().status().forwarded;
        let start = Instant::now();
        let sent = sender.send(&supply.datagrams, rate);
        let forwarded = rig.node().status().forwarded - before;
        let seconds = start.elapsed().as_secs_f64();
        Self { offered: sent.len() as f64 / seconds, goodput: forwarded as f64 / seconds, sent }
    }

    /// When each watched packet was sent, and the seconds that it took unless it was lost.
    fn trips(
        &self,
        supply: &Supply,
        arrived: &HashMap<usize, SystemTime>,
    ) -> Vec<(SystemTime, Option<f64>)> {
        let trip = |(number, &sent)| (sent, arrived.get(&number).map(|&at| seconds(sent, at)));
        supply.numbers.clone().zip(&self.sent).step_by(STRIDE).map(trip).collect()
    }
}

fn seconds(from: SystemTime, to: SystemTime) -> f64 {
    to.duration_since(from).unwrap_or_default().as_secs_f64()
}

/// The goodput while `rate` is offered for a moment. Returns once the node is idle again.
fn goodput_at(rig: &Rig, rate: f64) -> f64 {
    let supply = flood(rig, rate * sized(0.05, 0.5));
    let before = rig.settle();
    let spell = Spell::of(rig, &supply, rate);
    rig.settle_after(&before, spell.sent.len());
    spell.goodput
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
    if !have_root() {
        return;
    }
    let (rig, _process) = start(backend, 8192);
    let (peak, share) = peak_and_share(&rig);
    let duration = sized(0.3, 2.0);
    let storm = flood(&rig, 2.0 * peak * duration);
    let calm = flood(&rig, 0.3 * peak * duration);
    let quiet = rig.supply(QUIET, (1000.0 * duration) as usize, |_| (WATCHED, Duration::ZERO));
    let quiet_sender = rig.sender(QUIET);
    let sink = rig.sink(WATCHED);
    let before = rig.settle();

    let (during, after) = scope(|scope| {
        scope.spawn(|| quiet_sender.send(&quiet.datagrams, 1000.0));
        (Spell::of(&rig, &storm, 2.0 * peak), Spell::of(&rig, &calm, 0.5 * peak))
    });
    let count = [&storm, &calm, &quiet].map(|supply| supply.numbers.len()).iter().sum();
    let status = rig.settle_after(&before, count);
    let arrivals = sink.take();
    rig.await_service(WATCHED);

    let arrived = arrivals.iter().map(|arrival| (arrival.number, arrival.time)).collect();
    let delays = during.trips(&storm, &arrived).into_iter().filter_map(|(_, trip)| trip);
    let is_calm = |(_, trip): &(_, Option<f64>)| trip.is_some_and(|trip| trip < CALM_SECONDS);
    let trips = after.trips(&calm, &arrived);
    let recovered = trips.windows(CALM_RUN).find(|run| run.iter().all(is_calm));
    let recovery = recovered.map_or(f64::INFINITY, |run| seconds(after.sent[0], run[0].0));
    let lost = quiet.numbers.len() - came(&quiet, &arrivals);

    let figure =
        |name, value, unit| Figure::new(format!("overload, {backend}: {name}"), value, unit);
    figure("peak", peak, "/s").show();
    figure("load offered, of peak", 100.0 * during.offered / peak, "%").at_least(190.0);
    figure("goodput, of peak", 100.0 * share, "%").at_least(90.0);
    figure("goodput in the long flood", during.goodput, "/s").show();
    figure("queueing delay, p99", 1e3 * quantile(delays, 0.99), "ms").at_most(250.0);
    figure("time to recover", 1e3 * recovery, "ms").at_most(1000.0);
    figure("a quiet neighbour's loss", percent(lost, quiet.numbers.len()), "%").at_most(1.0);

    // Only the kernel, which cannot tell neighbours apart, may drop the quiet one's packets.
    let overflow = |status| dropped(status, &["receive_ring_full"]);
    assert!(lost <= overflow(&status) - overflow(&before), "{lost} lost: {status:?}");
}

#[test]
fn twice_capacity_on_xdp() {
    twice_capacity("xdp");
}

#[test]
fn twice_capacity_on_io_uring() {
    twice_capacity("io-uring");
}

#[test]
fn twice_capacity_on_mio() {
    twice_capacity("mio");
}

#[test]
fn junk_of_the_right_size_stops_at_the_seal() {
    if !have_root() {
        return;
    }
    let (rig, _process) = start("xdp", 8192);
    let count = sized(2048, 50_000);
    let valid = rig.supply(LOUD, count, |_| (LOUD, Duration::ZERO)).datagrams;
    let mut junk = valid.clone();
    junk.chunks_mut(datagram_bytes()).for_each(|datagram| link::body(datagram)[0] ^= 1);

    let before = rig.settle();
    let junk_cost = rig.cost(&junk);
    let after = rig.settle();
    assert_eq!((dropped(&after, &["bad_seal"]), after.forwarded), (count, before.forwarded));
    let valid_cost = rig.cost(&valid);
    assert_eq!(rig.settle().forwarded - before.forwarded, count as u64);

    Figure::new("junk, xdp: worker's CPU for a datagram", 1e6 * junk_cost, "us").show();
    Figure::new("junk, xdp: of a valid packet's", 100.0 * junk_cost / valid_cost, "%")
        .at_most(25.0);
}

#[test]
fn maximum_delays_do_not_keep_others_out_of_the_pool() {
    if !have_root() {
        return;
    }
    const POOL: usize = 1024;
    let (rig, _process) = start("xdp", POOL);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mean = rig.bed.parameters.mean_delay;
    let longest = rig.bed.parameters.max_delay;
    // Both kinds come from one neighbour, as they do behind an honest mix. The flood asks for
    // about nine times the pool.
    let rate = 10_000;
    let ordinary = |place| place % 10 == 0;
    let route = |place| match ordinary(place) {
        true => (WATCHED, exponential(mean, &mut rng)),
        false => (LOUD, longest),
    };
    let supply = rig.supply(LOUD, rate * sized(1, 5), route);
    let sink = rig.sink(WATCHED);
    let before = rig.settle();
    rig.sender(LOUD).send(&supply.datagrams, rate as f64);
    let status = rig.settle_after(&before, supply.numbers.len());

    let sent = supply.numbers.len() / 10;
    let lost = sent - came(&supply, &sink.take());
    Figure::new("pool flood: ordinary packets lost", percent(lost, sent), "%").at_most(1.0);
    // First come, first served would lose nearly nine in ten.
    let unseen = dropped(&status, &["receive_ring_full", "overload"]);
    assert!(dropped(&status, &["pool_crowded"]) > 0, "{status:?}");
    assert!(lost <= sent / 2 + unseen, "{lost} of {sent} lost: {status:?}");
}
