//! Whether an observer of a link can tell which of two workers received a frame that leaves.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::time::{Duration, SystemTime};

use loopmix_testkit::wait_for;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::figure::{Figure, Target, is_full_size, percent, sized};
use crate::load::{Sender, burst_at};
use crate::rig::{Rig, exponential, mix_options};
use crate::sink::Sink;
use crate::support::testbed::{TestbedOptions, have_testbed};

const SOURCE_PORT_AT: usize = 14 + 20;

/// Chance reaches this many standard deviations in fewer than one in a billion tests.
const SIGNIFICANT: f64 = 6.5;

struct Frame {
    is_second_workers: bool,
    time: SystemTime,
    /// Ethernet, IP, UDP and link headers, with the nonce.
    headers: Vec<u8>,
}

/// A source port for each worker. The kernel picks the queue by a hash that only it knows.
fn ports_by_worker(rig: &Rig) -> Sender {
    let mut ports: [Option<UdpSocket>; 2] = [None, None];
    wait_for("a source port for each worker", || {
        let socket = rig.neighbour(0).connect(rig.node());
        let before = received(rig);
        socket.send(&rig.supply(0, 1, |_| (0, Duration::ZERO)).datagrams).unwrap();
        let after =
            wait_for("the packet to arrive", || Some(received(rig)).filter(|r| *r != before));
        ports[usize::from(after[1] != before[1])] = Some(socket);
        ports.iter().all(Option::is_some).then_some(())
    });
    Sender::new(ports.into_iter().flatten())
}

fn received(rig: &Rig) -> [u64; 2] {
    let status = rig.settle();
    [0, 1].map(|worker| status.workers[worker].received)
}

/// Sends to the workers in turn, with the network's usual delays, and returns the frames that came
/// out. At full size, those after the end of the load are left out, as their timing is another.
fn capture(rig: &Rig, sender: &Sender, count: usize, rate: f64) -> Vec<Frame> {
    let mean = rig.bed.parameters.mean_delay;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let supply = rig.supply(0, count, |_| (1, exponential(mean, &mut rng)));
    let tap = Sink::frames(rig.neighbour(1), rig.node());
    let before = rig.settle();
    let end = *sender.send(&supply.datagrams, rate).last().unwrap();
    let is_second = |place: usize| place / burst_at(rate) % 2 == 1;

    // If a port had moved to the other queue, that worker would have more than its own.
    let after = rig.settle_after(&before, count);
    for worker in 0..2 {
        let meant = (0..count).filter(|&place| usize::from(is_second(place)) == worker).count();
        assert!(after.workers[worker].received - before.workers[worker].received <= meant as u64);
    }
    let arrivals = tap.take().into_iter().filter(|arrival| arrival.time <= end || !is_full_size());
    let frames = arrivals.map(|arrival| Frame {
        is_second_workers: is_second(arrival.number - supply.numbers.start),
        time: arrival.time,
        headers: arrival.headers,
    });
    frames.collect()
}

/// How surely the values of two classes differ: Pearson's chi-squared, as standard deviations of a
/// normal variable by Wilson and Hilferty's approximation.
fn difference(samples: impl Iterator<Item = (bool, u16)>) -> f64 {
    let mut table = HashMap::<u16, [f64; 2]>::new();
    let mut totals = [0.0; 2];
    for (class, value) in samples {
        table.entry(value).or_default()[usize::from(class)] += 1.0;
        totals[usize::from(class)] += 1.0;
    }
    let [m, n] = totals;
    if table.len() < 2 || m * n == 0.0 {
        return 0.0;
    }
    let chi: f64 = table.values().map(|[a, b]| (a * n - b * m).powi(2) / (m * n * (a + b))).sum();
    let freedom = (table.len() - 1) as f64;
    let variance = 2.0 / (9.0 * freedom);
    ((chi / freedom).cbrt() - 1.0 + variance) / variance.sqrt()
}

/// The fields that tell the workers apart, by their values or by the step from one frame to the
/// next, which would show a counter.
fn distinguishing_fields(frames: &[Frame]) -> Vec<String> {
    let mut distinguishing = Vec::new();
    let mut test = |name: String, field: &dyn Fn(&Frame) -> u16, mask: u16| {
        let values = frames.iter().map(|frame| (frame.is_second_workers, field(frame)));
        let steps = frames.as_chunks().0.iter().map(|[a, b]| {
            (a.is_second_workers == b.is_second_workers, field(b).wrapping_sub(field(a)) & mask)
        });
        if difference(values).max(difference(steps)) > SIGNIFICANT {
            distinguishing.push(name);
        }
    };
    test("length".into(), &|frame| frame.headers.len() as u16, u16::MAX);
    let port =
        |f: &Frame| u16::from_be_bytes([f.headers[SOURCE_PORT_AT], f.headers[SOURCE_PORT_AT + 1]]);
    test("source port".into(), &port, u16::MAX);
    for at in 0..frames[0].headers.len() {
        test(format!("byte {at}"), &|frame| frame.headers[at].into(), 0xff);
    }
    distinguishing
}

/// Of successive frames: the percentage that come from one worker, and the percentage for which
/// the best threshold on their gap says rightly whether they do. Chance gives 50 for the first.
/// A constant guess reaches the first without looking at gaps, so the second is never below it.
fn timing(frames: &[Frame]) -> (f64, f64) {
    let pair = |[a, b]: &[Frame; 2]| {
        (b.time.duration_since(a.time).unwrap(), a.is_second_workers == b.is_second_workers)
    };
    let mut pairs: Vec<_> = frames.array_windows().map(pair).collect();
    pairs.sort_by_key(|&(gap, _)| gap);
    let alike = pairs.iter().filter(|(_, same)| *same).count();
    // The rule is "one worker if the gap is below the threshold", or its opposite.
    let mut right = pairs.len() - alike;
    let mut best = 0;
    for tied in pairs.chunk_by(|a, b| a.0 == b.0) {
        right = right + 2 * tied.iter().filter(|(_, same)| *same).count() - tied.len();
        best = best.max(right).max(pairs.len() - right);
    }
    (percent(alike, pairs.len()), percent(best, pairs.len()))
}

fn observe(backend: &'static str) {
    if !have_testbed(&[backend]) {
        return;
    }
    let mut options = TestbedOptions { workers: 2, ..mix_options(backend, 16_384) };
    // As in a deployment, where workers never take turns on one core.
    if is_full_size() {
        options.settings = options.settings.replace("pin = false", "pin = true");
    }
    let rig = Rig::new(options);
    let _process = rig.node().start();
    rig.await_service(0);
    rig.await_service(1);
    let sender = ports_by_worker(&rig);
    let capacity = 2.0 * rig.capacity(sized(1024, 20_000));

    let loads = [("light", 0.01), ("half", 0.5), ("full", 1.0)];
    for (load, share) in &loads[..sized(1, 3)] {
        let rate = sized(5000.0, share * capacity);
        let frames = capture(&rig, &sender, 3000.max(sized(0, (1.5 * rate) as usize)), rate);
        assert!(frames.len() > 1000, "only {} frames came", frames.len());
        // With frames from only one worker, no field could differ.
        let from_second = frames.iter().filter(|frame| frame.is_second_workers).count();
        assert!((25.0..75.0).contains(&percent(from_second, frames.len())), "{from_second}");
        let name = format!("workers, {backend}, {load}");
        let distinguishing = distinguishing_fields(&frames);
        let span = frames[frames.len() - 1].time.duration_since(frames[0].time).unwrap();
        let (alike, best) = timing(&frames);
        Figure::new(format!("{name}: frames"), frames.len() as f64 / span.as_secs_f64(), "/s")
            .report();
        Figure::new(format!("{name}: successive frames from one"), alike, "%")
            .report_against(Target::AtMost(53.0));
        Figure::new(format!("{name}: classifier's accuracy"), best, "%")
            .report_against(Target::AtMost(55.0));
        assert!(distinguishing.is_empty(), "{distinguishing:?} tell the workers apart");
        Figure::count(format!("{name}: distinguishing fields"), distinguishing.len()).assert_zero();
    }
}

#[test]
fn no_field_tells_the_workers_apart_on_xdp() {
    observe("xdp");
}

#[test]
fn no_field_tells_the_workers_apart_on_io_uring() {
    observe("io-uring");
}

#[test]
fn no_field_tells_the_workers_apart_on_mio() {
    observe("mio");
}

#[test]
fn the_statistics_find_planted_leaks_and_no_others() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut counters = [0_u8, 100];
    let mut time = SystemTime::UNIX_EPOCH;
    let mut last = false;
    let frame = |_| {
        let is_second_workers: bool = rng.random();
        let mut headers: Vec<u8> = (0..40).map(|_| rng.random()).collect();
        let counter = &mut counters[usize::from(is_second_workers)];
        *counter = counter.wrapping_add(1);
        headers[3] = *counter;
        headers[7] = headers[7] & !1 | u8::from(is_second_workers);
        time += Duration::from_micros(if last == is_second_workers { 1 } else { 9 });
        last = is_second_workers;
        Frame { is_second_workers, time, headers }
    };
    let frames: Vec<_> = (0..3000).map(frame).collect();
    assert_eq!(distinguishing_fields(&frames), ["byte 3", "byte 7"]);
    let (alike, best) = timing(&frames);
    assert!((45.0..55.0).contains(&alike) && best == 100.0, "{alike} {best}");
}
