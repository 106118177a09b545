//! Tests of the audit with injected faults, and of the generator against the sink.

use std::net::Ipv4Addr;
use std::time::{Duration, SystemTime};

use loopmix_crypto::{Format, Geometry, Kernel, Outcome, SecureRng, Unwrapper};
use loopmix_protocol::{Epoch, Parameters, link};

use super::*;
use crate::Observer;

const EPOCH: Epoch = Epoch(7);
const PACKETS: usize = 70;
const BYTES: usize = Geometry::DEFAULT.packet_bytes() + link::OVERHEAD;

struct Silent;

impl Observer for Silent {
    fn note(&self, _: &str) {}

    fn progress(&self, _: &str, _: usize, _: usize) {}

    fn interrupted(&self) -> bool {
        false
    }
}

struct Fixture {
    router: MockNode,
    path: Path,
    supply: Supply,
}

/// A packet that the router has unwrapped, and when it will arrive at the sink.
#[derive(Clone)]
struct Departure {
    packet: Vec<u8>,
    time: SystemTime,
    breaks_seal: bool,
}

impl Fixture {
    fn new() -> Self {
        let router = MockNode::generate(&mut SecureRng::new());
        let path = Path::generate(Geometry::DEFAULT, Format::Sphinx, router.id, router.keys());
        let supply = Supply::build(&path, EPOCH, &Parameters::default(), PACKETS, &Silent).unwrap();
        Self { router, path, supply }
    }

    fn forward(&self, number: usize, arrival: SystemTime) -> Departure {
        let mut datagram = self.supply.datagrams(number..number + 1).to_vec();
        let packet = link::open(&self.path.inbound(EPOCH).unwrap().key, &mut datagram).unwrap();
        let mut outcome = [Outcome::default()];
        let mut unwrapper = Unwrapper::new(Kernel::best(), Geometry::DEFAULT);
        unwrapper.unwrap(&self.router.sphinx, &mut [&mut *packet], &mut outcome);
        let [Outcome::Forward { delay_ns, .. }] = outcome else { panic!("{outcome:?}") };
        let time = arrival + Duration::from_nanos(delay_ns);
        Departure { packet: packet.to_vec(), time, breaks_seal: false }
    }

    /// Audits a router that is exactly on time, but for what `fault` does to its output.
    fn audit(&self, fault: fn(&mut Vec<Departure>)) -> Audit {
        let now = SystemTime::now();
        let mut departures: Vec<_> = (0..PACKETS).map(|number| self.forward(number, now)).collect();
        departures.sort_by_key(|departure| departure.time);
        fault(&mut departures);

        let outbound = self.path.outbound(EPOCH).unwrap();
        let mut capture = self.capture();
        for Departure { packet, time, breaks_seal } in departures {
            let mut datagram = vec![0; BYTES];
            link::body(&mut datagram).copy_from_slice(&packet);
            outbound.seal(&mut SecureRng::new(), &mut datagram);
            datagram[100] ^= u8::from(breaks_seal);
            capture.record(&mut datagram, time);
        }
        Audit::new(&self.path, &[now; PACKETS], self.supply.delays(), &capture, &Silent).unwrap()
    }

    fn capture(&self) -> Capture {
        Capture::new(self.path.outbound(EPOCH).unwrap(), Geometry::DEFAULT, PACKETS)
    }
}

#[test]
fn the_audit_catches_each_fault() {
    let fixture = Fixture::new();
    let verdict = |fault| {
        let Audit { verified, wrong, early, .. } = fixture.audit(fault);
        (PACKETS - verified, wrong, early)
    };
    assert_eq!(verdict(|_| {}), (0, 0, 0));
    assert_eq!(verdict(|all| all[66].time -= Duration::from_nanos(1)), (0, 0, 1));
    assert_eq!(verdict(|all| all[3].breaks_seal = true), (1, 1, 0));
    assert_eq!(verdict(|all| all[3].packet[200] ^= 1), (1, 1, 0), "header");
    assert_eq!(verdict(|all| all[3].packet[900] ^= 1), (1, 1, 0), "payload");
    assert_eq!(verdict(|all| all[3] = all[2].clone()), (1, 1, 0), "duplicate");
    assert_eq!(verdict(|all| all.push(all[2].clone())), (0, 1, 0), "one too many");
}

#[test]
fn lateness_is_the_time_beyond_each_packets_own_delay() {
    let lateness = Fixture::new().audit(|all| all[5].time += Duration::from_micros(2)).lateness;
    assert_eq!((lateness.count_at(0), lateness.count_at(2000)), (PACKETS as u64 - 1, 1));
}

#[test]
fn the_generator_keeps_to_its_backlog_and_sends_each_packet_once() {
    let fixture = Fixture::new();
    let sink = Sink::open(Ipv4Addr::LOCALHOST.into()).unwrap();
    let generator = Generator::open(Ipv4Addr::LOCALHOST.into(), sink.address().unwrap(), BYTES);
    let inbound = fixture.path.inbound(EPOCH).unwrap();
    let mut capture = Capture::new(inbound, Geometry::DEFAULT, PACKETS);
    let take = |capture: &mut Capture| {
        let before = capture.count();
        sink.run(capture, || true).unwrap();
        capture.count() - before
    };

    let pace = Pace::Saturate { backlog: 16, pause: Duration::ZERO };
    let sent = generator.unwrap().run(
        &fixture.supply,
        fixture.supply.len(),
        pace,
        Duration::from_secs(90),
        || {
            assert!(take(&mut capture) <= 16);
            Ok(capture.count())
        },
    );
    loopmix_testkit::eventually("the last burst", || {
        take(&mut capture);
        capture.count() >= PACKETS
    });

    let distinct: std::collections::HashSet<_> =
        capture.headers.chunks(Geometry::DEFAULT.header_bytes()).collect();
    assert_eq!((sent.unwrap().len(), distinct.len(), capture.refused), (PACKETS, PACKETS, 0));
}
