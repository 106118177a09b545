//! An outsider with no key, who sends copies of datagrams that it recorded.

use std::thread::scope;
use std::time::Duration;

use loopmix_protocol::link;
use loopmix_testkit::Signal;

use crate::accounting::dropped;
use crate::figure::{Figure, Target, percent, sized};
use crate::rig::{Rig, count_arrivals};
use crate::support::stand_in::datagram_bytes;
use crate::support::testbed::have_testbed;

/// Datagrams of the first stand-in that the node has forwarded.
fn record(rig: &Rig, count: usize) -> Vec<u8> {
    let datagrams = rig.supply(0, count, |_| (0, Duration::ZERO)).datagrams;
    rig.send_and_settle(&datagrams);
    datagrams
}

/// The node is stopped while the copies queue up, so that they are more than its fair queue takes.
#[test]
fn a_backlog_of_copies_takes_no_place_from_their_sender_even_after_a_crash() {
    const COPIES: usize = 2900;
    const HONEST: usize = 100;
    if !have_testbed(&["mio"]) {
        return;
    }
    let (rig, mut process) = Rig::start("mio", 8192);
    let copies = record(&rig, 100).repeat(COPIES / 100);
    for crashed in [false, true] {
        if crashed {
            process.signal(Signal::SIGKILL);
            process.wait();
            process = rig.node().start();
            rig.await_service(1);
        }
        let honest = rig.supply(0, HONEST, |_| (1, Duration::ZERO));
        let sink = rig.sink(1);
        let before = rig.settle();
        process.suspend();
        rig.sender(0).send(&[&copies[..], &honest.datagrams].concat(), f64::INFINITY);
        process.signal(Signal::SIGCONT);
        let after = rig.settle_after(&before, COPIES + HONEST);
        assert_eq!(dropped(&after, &["replay"]) - dropped(&before, &["replay"]), COPIES);
        assert_eq!(count_arrivals(&honest, &sink.wait_for(HONEST)), HONEST);
    }
}

#[test]
#[ignore = "its loss depends on the machine's speed; scripts/scenarios reports it"]
fn a_flood_of_copies_is_measured() {
    const COPY_RATE: f64 = 100_000.0;
    const HONEST_RATE: f64 = 5000.0;
    for backend in ["xdp", "io-uring", "mio"].into_iter().filter(|name| have_testbed(&[name])) {
        let figure =
            |name, value, unit| Figure::new(format!("copies, {backend}: {name}"), value, unit);
        let (rig, _process) = Rig::start(backend, 8192);
        let recorded = record(&rig, 1000);
        let seconds = sized(0.1, 2.0);
        let copies = recorded.repeat((COPY_RATE * seconds) as usize / 1000);
        let honest = rig.supply(0, (HONEST_RATE * seconds) as usize, |_| (1, Duration::ZERO));
        let honest_sender = rig.sender(0);
        let sink = rig.sink(1);
        let before = rig.settle();
        let sent = scope(|scope| {
            scope.spawn(|| honest_sender.send(&honest.datagrams, HONEST_RATE));
            rig.sender(0).send(&copies, COPY_RATE)
        });
        let after = rig.settle_after(&before, sent.len() + honest.numbers.len());
        let arrived = count_arrivals(&honest, &sink.take());
        assert_eq!(after.forwarded - before.forwarded, arrived as u64);
        let span = sent[sent.len() - 1].duration_since(sent[0]).unwrap();
        figure("offered", sent.len() as f64 / span.as_secs_f64(), "/s")
            .report_against(Target::AtLeast(0.98 * COPY_RATE));
        figure(
            "honest packets lost",
            percent(honest.numbers.len() - arrived, honest.numbers.len()),
            "%",
        )
        .report_against(Target::AtMost(1.0));

        let mut junk = rig.supply(0, 1000, |_| (0, Duration::ZERO)).datagrams;
        junk.chunks_mut(datagram_bytes()).for_each(|datagram| link::body(datagram)[0] ^= 1);
        let [copy_cost, junk_cost] = [recorded, junk].map(|some| rig.cost(&some.repeat(50)));
        figure("CPU for a copy, of that for junk", 100.0 * copy_cost / junk_cost, "%")
            .report_against(Target::AtMost(100.0));
    }
}
