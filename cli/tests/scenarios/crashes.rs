//! A mix that is killed again and again under load, and then sent all of that load once more.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, SystemTime};

use loopmix_protocol::{EpochLength, Parameters};
use loopmix_testkit::{Process, eventually, wait_for};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::accounting::dropped;
use crate::figure::{Figure, Target, quantile, sized};
use crate::rig::{Rig, mix_options};
use crate::sink::Sink;
use crate::support::stand_in::datagram_bytes;
use crate::support::testbed::{TestbedOptions, have_testbed};

const RATE: usize = 2000;
/// The load is made in slices of this many packets, each for the epoch of that moment.
const SLICE: usize = 100;

/// What came out of the node, and how long it was out of service each time.
#[derive(Default)]
struct Record {
    numbers: Vec<usize>,
    outages: Vec<f64>,
}

impl Record {
    /// Waits for a packet that came after `time`, and says when it did.
    fn await_arrival(&mut self, sink: &Sink, time: SystemTime) -> SystemTime {
        wait_for("the node to forward again", || {
            let arrivals = sink.take();
            self.numbers.extend(arrivals.iter().map(|arrival| arrival.number));
            arrivals.iter().map(|arrival| arrival.time).find(|&at| at > time)
        })
    }
}

/// Sends until `stop`, and returns all that it sent.
fn load(rig: &Rig, stop: &AtomicBool) -> Vec<u8> {
    let sender = rig.sender(0);
    let mut captured = Vec::new();
    // It ends by itself before the first epoch's keys do.
    for _ in (0..sized(110, 220) * RATE / SLICE).take_while(|_| !stop.load(Relaxed)) {
        let sealer = rig.neighbour(0).sealer(rig.node(), rig.current_epoch());
        let delay = |place| Duration::from_millis(place as u64 % 10);
        let supply = rig.supply_sealed(&sealer, SLICE, |place| (1, delay(place)));
        sender.send(&supply.datagrams, RATE as f64);
        captured.extend(supply.datagrams);
    }
    captured
}

/// Kills the node at least `kills` times, and if epochs are short, until one has ended.
fn kill_repeatedly(rig: &Rig, sink: &Sink, kills: usize) -> (Process, Record) {
    let node = rig.node();
    let first_epoch = rig.current_epoch();
    let across_epochs = rig.bed.parameters.epoch != EpochLength::DEFAULT;
    let mut record = Record::default();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut process = node.start();
    record.await_arrival(sink, SystemTime::now());
    while record.outages.len() < kills || (across_epochs && rig.current_epoch() == first_epoch) {
        sleep(Duration::from_micros(rng.random_range(0..300_000)));
        // Some crashes are followed by another in the middle of starting up. Dropping a process
        // sends it SIGKILL, and waits for it to end.
        if rng.random_ratio(1, 4) {
            drop(process);
            process = node.lan_host.run(&node.config);
            sleep(Duration::from_micros(rng.random_range(0..60_000)));
        }
        assert!(process.is_running(), "the node has ended by itself");
        let killed = SystemTime::now();
        drop(process);
        let restarted = SystemTime::now();
        process = node.lan_host.run(&node.config);
        let back = record.await_arrival(sink, restarted);
        record.outages.push(back.duration_since(killed).unwrap().as_secs_f64());
    }
    (process, record)
}

fn crash_and_replay(name: &str, options: TestbedOptions, kills: usize) {
    let rig = Rig::new(options);
    let stop = AtomicBool::new(false);
    let sink = rig.sink(1);
    let (captured, (_process, mut record)) = scope(|scope| {
        let killer = scope.spawn(|| {
            let _stop_even_on_panic = SetOnDrop(&stop);
            kill_repeatedly(&rig, &sink, kills)
        });
        (load(&rig, &stop), killer.join().unwrap())
    });

    // A replay into an epoch that is not live would be refused whatever the filter holds.
    let epochs = rig.bed.epoch.0..=rig.current_epoch().0;
    eventually("every epoch of the run to be live", || {
        let live = rig.node().status().live_epochs;
        epochs.clone().all(|epoch| live.contains(&epoch))
    });
    let before = rig.settle();
    record.numbers.extend(sink.take().iter().map(|arrival| arrival.number));
    let first_time = record.numbers.len();
    let after = rig.send_and_settle(&captured);
    record.numbers.extend(sink.take().iter().map(|arrival| arrival.number));
    let twice = record.numbers.len() - record.numbers.iter().collect::<BTreeSet<_>>().len();

    let name = format!("kill -9, {name}");
    let outages = record.outages;
    Figure::count(format!("{name}: kills while forwarding"), outages.len()).report();
    Figure::count(format!("{name}: epochs"), epochs.count()).report();
    Figure::new(format!("{name}: longest outage"), quantile(outages, 1.0), "s")
        .report_against(Target::AtMost(2.0));
    Figure::count(format!("{name}: forwarded, then replayed"), first_time).report();
    Figure::count(format!("{name}: forwarded twice"), twice).assert_zero();

    // Each copy met the filter. Those that passed had come while the node was down.
    let replays = dropped(&after, &["replay"]) - dropped(&before, &["replay"]);
    let passed = (after.forwarded - before.forwarded) as usize;
    assert!(replays + passed >= captured.len() / datagram_bytes(), "{after:?}");
    assert!(replays >= first_time);
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Two workers and short epochs. The long `max_delay` keeps each epoch live for the whole run.
fn across_epochs(backend: &'static str, kills: usize) {
    if !have_testbed(&[backend]) {
        return;
    }
    let mut options = TestbedOptions { workers: 2, epochs: 64, ..mix_options(backend, 4096) };
    let epoch = Duration::from_secs(sized(2, 4));
    options.parameters.epoch = EpochLength::new(epoch).unwrap();
    options.parameters.clock_skew = epoch / 2;
    options.parameters.max_delay = epoch * 30;
    crash_and_replay(backend, options, kills);
}

#[test]
fn nothing_is_forwarded_twice_on_xdp() {
    across_epochs("xdp", sized(4, 100));
}

#[test]
fn nothing_is_forwarded_twice_on_io_uring() {
    across_epochs("io-uring", sized(4, 25));
}

#[test]
fn nothing_is_forwarded_twice_on_mio() {
    across_epochs("mio", sized(4, 25));
}

#[test]
#[ignore = "it needs over a gigabyte of shared memory; scripts/scenarios runs it"]
fn nothing_is_forwarded_twice_with_a_filter_of_the_default_size() {
    if have_testbed(&["xdp"]) {
        let mut options =
            TestbedOptions { settings: "pin = false".into(), ..mix_options("xdp", 0) };
        options.parameters.clock_skew = Parameters::default().clock_skew;
        crash_and_replay("default sizes", options, 3);
    }
}
