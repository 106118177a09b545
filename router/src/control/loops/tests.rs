//! One mix's loops on a virtual clock, through real pipelines.

use std::sync::Arc;

use loopmix_crypto::{Kernel, SecureRng};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::snapshot::Mode;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec, PipelineHarness};
use loopmix_protocol::Topology;

const US: usize = 4;
const STEP: Duration = Duration::from_millis(5);

struct Simulation {
    net: Net,
    nodes: Vec<PipelineHarness>,
    view: View,
    loops: Loops,
    rng: Xoshiro256PlusPlus,
    /// The chance that a datagram for each node is lost.
    loss: [f64; 8],
    /// For how much of every second the input of `US` is held back, and what is being held.
    hold: Duration,
    held: Vec<Vec<u8>>,
}

impl Simulation {
    fn new(response: Response) -> Self {
        let net = Net::new(EPOCH);
        let nodes: Vec<_> =
            (0..8).map(|node| PipelineHarness::new(&[net.live(node, 20_000)], 256)).collect();
        let generator =
            LoopGenerator::new(Kernel::best(), net.geometry(), SecureRng::from_seed([3; 32]));
        Self {
            loops: Loops::new(&LoopsSection { response, ..LoopsSection::default() }, generator),
            view: View::of(&net.topology, Vec::new()),
            rng: Xoshiro256PlusPlus::seed_from_u64(1),
            loss: [0.0; 8],
            hold: Duration::ZERO,
            held: Vec::new(),
            net,
            nodes,
        }
    }

    fn step(&mut self) {
        let us = &mut self.nodes[US];
        self.loops.settle(std::slice::from_mut(&mut us.control), us.now);
        let epoch = (&self.view, &self.net.topology.nodes()[US]);
        self.loops.send(Some(epoch), std::slice::from_mut(&mut us.control), us.now);
        us.snapshot.mode = if self.loops.halt() { Mode::Halted } else { Mode::Forwarding };
        let sent: Vec<_> = self.nodes.iter_mut().flat_map(|node| node.advance(STEP)).collect();
        for (peer, datagram) in sent {
            let to = (0..8).find(|&node| self.net.address(node) == peer).unwrap();
            match to {
                _ if self.rng.random_bool(self.loss[to]) => {}
                US => self.held.push(datagram),
                _ => self.nodes[to].take_in(&[datagram]),
            }
        }
        let us = &mut self.nodes[US];
        if Duration::from_nanos(us.now.as_nanos() % 1_000_000_000) >= self.hold {
            us.take_in(&std::mem::take(&mut self.held));
        }
    }

    fn run(&mut self, seconds: u32) -> NodeLoops {
        (0..seconds * 200).for_each(|_| self.step());
        self.loops.status()
    }

    /// Makes a candidate of `node`.
    fn leave_out(&mut self, node: usize) {
        let mut nodes = self.net.topology.nodes().to_vec();
        let candidate = nodes.remove(node);
        let without = Topology::new(EPOCH, self.net.topology.parameters().clone(), nodes);
        self.view = View::of(&Arc::new(without.unwrap()), vec![candidate]);
    }

    /// The seconds until the alarm is `raised` or not.
    fn until_alarm(&mut self, raised: bool) -> f64 {
        let steps = (1..12_000).find(|_| {
            self.step();
            self.loops.is_alarmed() == raised
        });
        f64::from(steps.unwrap()) * STEP.as_secs_f64()
    }
}

#[test]
fn on_a_lossless_network_all_loops_return_after_four_exponential_delays() {
    let status = Simulation::new(Response::Cover).run(21);
    assert_eq!((status.summary.lost, status.unrecognised, status.summary.alarm), (0, 0, false));
    assert!(
        (900..1100).contains(&status.summary.sent)
            && status.summary.sent - status.summary.returned < 40,
        "{status:?}"
    );
    // Gamma(4, 50 ms) has a mean of 200 ms and a deviation of 100 ms; each hop adds half a step.
    assert!((195e3..225e3).contains(&status.summary.latency_us.mean), "{status:?}");
    assert!((90e3..110e3).contains(&status.summary.latency_us.sd), "{status:?}");
}

#[test]
fn an_n_minus_1_attack_raises_alarm_and_cover_within_ten_seconds_and_both_clear() {
    let mut simulation = Simulation::new(Response::Cover);
    simulation.run(3);
    simulation.loss[US] = 0.7;
    assert!(simulation.until_alarm(true) < 10.0);
    let before = simulation.run(1);
    let after = simulation.run(2);
    assert!(
        (340..460).contains(&(after.summary.sent - before.summary.sent)) && after.summary.alarm,
        "{after:?}"
    );
    assert_eq!(after.suspects, [""; 0]);

    simulation.loss[US] = 0.0;
    assert!(simulation.until_alarm(false) < 10.0);
    assert_eq!(simulation.run(1).rate, 50.0);
}

#[test]
fn an_n_minus_1_attack_by_delay_alone_raises_the_same_alarm() {
    let mut simulation = Simulation::new(Response::Cover);
    assert_eq!(simulation.run(3).late, 0.0);
    simulation.hold = 800 * MS;
    assert!(simulation.until_alarm(true) < 2.0);
    let status = simulation.run(2);
    assert_eq!((status.summary.lost, status.summary.alarm, status.rate), (0, true, 200.0));

    simulation.hold = Duration::ZERO;
    assert!(simulation.until_alarm(false) < 3.0);
}

#[test]
fn a_halted_node_lets_nothing_out_but_loops_until_they_return() {
    let mut simulation = Simulation::new(Response::Halt);
    let mut packet = |delay| simulation.net.datagram(2, PacketSpec::along(&[US, 6], delay));
    let held = packet(900 * MS);
    let fresh = packet(MS);
    let later = packet(MS);
    simulation.loss[US] = 1.0;
    while simulation.loops.alarm.fraction() > 0.55 {
        simulation.step();
    }
    simulation.nodes[US].take_in(&[held]);
    simulation.until_alarm(true);
    simulation.nodes[US].take_in(&[fresh]);
    assert_eq!(simulation.run(1).rate, 50.0);
    assert_eq!(simulation.nodes[US].drops(), [(DropReason::Halted, 2)]);

    simulation.loss[US] = 0.0;
    assert!(simulation.until_alarm(false) < 10.0);
    simulation.nodes[US].take_in(&[later]);
    simulation.run(1);
    assert_eq!(simulation.nodes[6].drops(), [(DropReason::BadDestination, 1)], "it got there");
}

#[test]
fn a_halted_node_that_has_been_left_out_still_clears_its_alarm() {
    let mut simulation = Simulation::new(Response::Halt);
    simulation.loss[US] = 1.0;
    simulation.until_alarm(true);
    simulation.leave_out(US);
    simulation.run(5);
    simulation.loss[US] = 0.0;
    assert!(simulation.until_alarm(false) < 10.0);
}

#[test]
fn light_loss_raises_no_alarm_and_names_no_suspect() {
    let mut simulation = Simulation::new(Response::Cover);
    simulation.loss = [0.03; 8];
    for _ in 0..30 {
        let status = simulation.run(1);
        assert!(!status.summary.alarm && status.suspects.is_empty(), "{status:?}");
    }
    assert!(simulation.loops.status().summary.lost > 100);
}

#[test]
fn a_lossy_node_is_a_suspect_until_its_loss_ends() {
    let mut simulation = Simulation::new(Response::Cover);
    simulation.loss = [0.01; 8];
    simulation.loss[1] = 0.5;
    assert_eq!(simulation.run(10).suspects, ["node-1"]);
    simulation.loss[1] = 0.01;
    assert_eq!(simulation.run(11).suspects, [""; 0]);
}

#[test]
fn a_node_is_reported_only_if_little_gets_through_and_probes_clear_it_without_an_alarm() {
    let mut simulation = Simulation::new(Response::Cover);
    let failing_after = |simulation: &mut Simulation, loss, seconds| {
        simulation.loss[1] = loss;
        simulation.run(seconds);
        Vec::from_iter(simulation.loops.failing().iter().copied())
    };
    let culprit = [SenderId::of(&NodeId([1; 32]))];
    assert_eq!(failing_after(&mut simulation, 0.3, 4), []);
    assert_eq!(failing_after(&mut simulation, 1.0, 3), culprit);

    simulation.leave_out(1);
    let before = simulation.run(3).summary.lost;
    assert_eq!(failing_after(&mut simulation, 1.0, 3), culprit);
    assert_eq!(simulation.run(0).summary.lost, before);
    assert_eq!(failing_after(&mut simulation, 0.0, 3), []);
}

#[test]
fn a_candidate_finds_out_whether_packets_reach_it() {
    let mut simulation = Simulation::new(Response::Cover);
    simulation.leave_out(US);
    for (loss, seconds, result) in
        [(1.0, 1, SelfTest::Pending), (1.0, 4, SelfTest::Failed), (0.0, 1, SelfTest::Passed)]
    {
        simulation.loss[US] = loss;
        let status = simulation.run(seconds);
        assert_eq!((simulation.loops.self_test(), status.summary.sent), (result, 0));
    }
}

#[test]
fn loops_leave_as_a_poisson_stream_however_the_control_thread_runs() {
    let simulation = Simulation::new(Response::Cover);
    let mut generator = LoopGenerator::new(
        Kernel::best(),
        simulation.net.geometry(),
        SecureRng::from_seed([5; 32]),
    );
    let topology = &simulation.net.topology;
    let mut send_times = Vec::new();
    for turn in 0..300 {
        let now = Moment::default().plus(turn * 150 * MS);
        send_times.extend(
            generator
                .make(topology, &topology.nodes()[US], Rate::per_second(50), now)
                .iter()
                .map(|l| l.born),
        );
    }
    let gaps: Vec<_> = send_times.windows(2).map(|pair| pair[1].since(pair[0])).collect();
    for (gap, expected) in [(2 * MS, 0.905), (20 * MS, 0.368), (60 * MS, 0.050)] {
        let longer = gaps.iter().filter(|&&other| other > gap).count() as f64 / gaps.len() as f64;
        assert!((longer - expected).abs() < 0.03, "{gap:?}: {longer}");
    }
}
