//! Messages through a lossy network, on a virtual clock, at the default rates.
//!
//! The sender hears nothing from the recipient, so it does not matter here whether that is online.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use loopmix_base::clock::Moment;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;

/// The data fragments of 1 KB, 20 KB and 256 KiB.
const SIZES: [usize; 3] = [2, 22, 281];

const TIMING: Timing = Timing {
    overlap: Duration::from_millis(400),
    patience: Duration::from_secs(19),
    is_fixed: false,
    notice: Duration::ZERO,
};
/// When a loop's return is known, and when its loss is.
const RETURN_AFTER: Duration = Duration::from_millis(800);
const LOST_AFTER: Duration = Duration::from_millis(5200);

struct Simulation {
    rng: Xoshiro256PlusPlus,
    now: Moment,
    history: LossHistory,
    loops: VecDeque<(Moment, Fate)>,
    loss: f64,
    load: Load,
    /// The fragments of the last message that got through.
    arrived: usize,
    /// When everything is lost, and whether loops are too.
    outage: Option<(Range<Moment>, bool)>,
}

impl Simulation {
    /// A client that has been running for `seconds`.
    fn new(seed: u64, loss: f64, seconds: u64) -> Self {
        let rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let now = Moment::default();
        let mut simulation = Self {
            rng,
            now,
            history: LossHistory::default(),
            loops: VecDeque::new(),
            loss,
            load: Load::Light,
            arrived: 0,
            outage: None,
        };
        simulation.idle(seconds);
        simulation
    }

    fn idle(&mut self, seconds: u64) {
        let end = self.now.plus(Duration::from_secs(seconds));
        while self.now < end {
            self.next_turn();
        }
    }

    fn is_lost(&mut self, is_loop: bool) -> bool {
        let covers = |(time, hits_loops): &(Range<Moment>, bool)| {
            time.contains(&self.now) && (*hits_loops || !is_loop)
        };
        self.outage.as_ref().is_some_and(covers) || self.rng.random_bool(self.loss)
    }

    /// Moves on to the next turn of the payload stream: three a second, beside one loop.
    fn next_turn(&mut self) {
        loop {
            let gap = -(1.0 - self.rng.random::<f64>()).ln() / 4.0;
            self.now = self.now.plus(Duration::from_secs_f64(gap));
            let now = self.now;
            self.loops.retain(|&(left, fate)| {
                let is_known =
                    now >= left.plus(if fate == Fate::Lost { LOST_AFTER } else { RETURN_AFTER });
                if is_known {
                    self.history.settle(left, fate);
                }
                !is_known
            });
            if self.rng.random_bool(0.75) {
                return;
            }
            let fate = if self.is_lost(true) { Fate::Lost } else { Fate::Returned };
            self.history.sent(now);
            self.loops.push_back((now, fate));
        }
    }

    /// Sends a message to the end, with a restart after `restart_at` fragments. Returns whether it
    /// arrived, and the packets that it took.
    fn send(&mut self, count: usize, redundancy: Redundancy, restart_at: usize) -> (bool, usize) {
        let mut transfer = Transfer::new(count, redundancy, Checkpoint::default(), self.now);
        self.arrived = 0;
        for _ in 0..100_000 {
            self.next_turn();
            if self.history.is_blocked() {
                continue;
            }
            if transfer.review(&self.history, TIMING, self.load, self.now) == Step::Finished {
                return (self.arrived >= count, transfer.sent());
            }
            if transfer.queued() > 0 {
                transfer.departed(self.now);
                self.arrived += usize::from(!self.is_lost(false));
                if transfer.sent() == restart_at {
                    let checkpoint = transfer.checkpoint(&self.history, TIMING);
                    transfer = Transfer::new(count, redundancy, checkpoint, self.now);
                    self.history = LossHistory::default();
                }
            }
        }
        panic!("the transfer does not end");
    }
}

/// The percentage of messages that arrive, and their mean packets over their data fragments.
fn outcome(count: usize, results: impl Iterator<Item = (bool, usize)>) -> (f64, f64) {
    let results = Vec::from_iter(results);
    let arrived = results.iter().filter(|(arrived, _)| *arrived).count();
    let packets: usize = results.iter().map(|(_, packets)| packets).sum();
    (100.0 * arrived as f64 / results.len() as f64, packets as f64 / (results.len() * count) as f64)
}

#[test]
fn steady_loss_is_repaired_within_the_budget() {
    for (loss, share, budget) in
        [(0.0, 100.0, 1.42), (0.01, 99.9, 1.45), (0.1, 99.9, 1.65), (0.5, 99.0, 3.1)]
    {
        for count in SIZES {
            // 1,000 clients, each of which has run for five minutes and sends three messages.
            let results = (0..1000).flat_map(|seed| {
                let mut simulation = Simulation::new(seed, loss, 300);
                [(); 3].map(|()| simulation.send(count, Redundancy::Full, 0))
            });
            let (arrived, cost) = outcome(count, results);
            println!(
                "loss {loss}, {count} fragments: {arrived:.2}% arrive, at {cost:.3} times the packets"
            );
            assert!(
                arrived >= share && (count < 281 || cost <= budget),
                "{loss} {count}: {arrived} {cost}"
            );
        }
    }
}

#[test]
fn a_client_that_has_just_started_or_has_just_lost_a_mix_gets_through_too() {
    for count in SIZES {
        for (loss, share) in [(0.0, 100.0), (0.01, 99.9), (0.1, 99.9)] {
            let results = (0..1000)
                .map(|seed| Simulation::new(seed, loss, 0).send(count, Redundancy::Full, 0));
            let (arrived, cost) = outcome(count, results);
            println!(
                "just started, loss {loss}, {count} fragments: {arrived:.2}%, {cost:.3} times"
            );
            assert!(arrived >= share, "{loss} {count}: {arrived}");
        }
        let results = (0..1000).map(|seed| {
            let mut simulation = Simulation::new(seed, 0.0, 300);
            simulation.loss = 0.5;
            simulation.idle(30);
            simulation.send(count, Redundancy::Full, 0)
        });
        let (arrived, cost) = outcome(count, results);
        println!("30 s after a mix died, {count} fragments: {arrived:.2}%, {cost:.3} times");
        assert!(arrived >= 99.0, "{count}: {arrived}");
    }
}

#[test]
fn a_busy_client_leaves_more_to_the_spares_and_still_gets_through() {
    for (loss, share) in [(0.01, 99.9), (0.1, 99.9), (0.5, 99.0)] {
        for count in [2, 22] {
            let [(_, light_cost), (arrived, cost)] = [Load::Light, Load::Busy].map(|load| {
                let send = |seed| {
                    Simulation { load, ..Simulation::new(seed, loss, 30) }.send(
                        count,
                        Redundancy::Full,
                        0,
                    )
                };
                outcome(count, (0..1000).map(send))
            });
            println!(
                "busy, loss {loss}, {count} fragments: {arrived:.2}%, {cost:.3} times and not {light_cost:.3}"
            );
            assert!(arrived >= share && cost < light_cost, "{loss} {count}: {arrived} {cost}");
        }
    }
}

#[test]
fn every_message_outlasts_an_outage_in_its_middle() {
    // A restart, a blackout, and an outage of the recipient's provider, which loops do not see.
    for (seconds, hits_loops) in
        [(0.1, true), (2.0, true), (10.0, true), (120.0, true), (3.0, false)]
    {
        for count in SIZES {
            for seed in 0..300 {
                let mut simulation = Simulation::new(seed, 0.0, 100);
                let start = simulation.now.plus(Duration::from_secs_f64(count as f64 / 6.0));
                simulation.outage =
                    Some((start..start.plus(Duration::from_secs_f64(seconds)), hits_loops));
                let (arrived, packets) = simulation.send(count, Redundancy::Full, 0);
                assert!(arrived, "{seconds} s, {count} fragments, seed {seed}");
                assert!(packets < 2 * count + 120, "mail was not held: {packets} packets");
            }
        }
    }
}

#[test]
fn spares_cover_an_outage_of_30_s_that_loops_miss_wherever_it_falls() {
    for count in [1, 2, 22, 60, 120, 281] {
        for restart_at in [0, count / 2] {
            for start in (0..200).step_by(2) {
                let mut simulation = Simulation::new(start, 0.0, 100);
                let begins = simulation.now.plus(Duration::from_secs(start));
                simulation.outage = Some((begins..begins.plus(Duration::from_secs(30)), false));
                let (arrived, _) = simulation.send(count, Redundancy::Full, restart_at);
                assert!(arrived, "{count} fragments, from {start} s, restart at {restart_at}");
            }
        }
    }
}

#[test]
fn repair_for_loss_that_loops_saw_does_not_use_up_the_spares() {
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed, 0.0, 100);
        let start = simulation.now.plus(Duration::from_secs(20));
        simulation.outage = Some((start..start.plus(Duration::from_secs(30)), true));
        simulation.send(281, Redundancy::Full, 0);
        assert!(simulation.arrived >= 281 + 90, "seed {seed}: {}", simulation.arrived);
    }
}

#[test]
fn a_restarted_client_goes_on_from_what_its_loops_had_confirmed() {
    let results =
        (0..300).map(|seed| Simulation::new(seed, 0.1, 300).send(281, Redundancy::Full, 200));
    let (arrived, cost) = outcome(281, results);
    assert!(arrived == 100.0 && cost < 2.2, "{arrived} {cost}");
}

#[test]
fn a_reply_uses_further_blocks_only_for_loss_that_was_seen() {
    assert_eq!(Simulation::new(1, 0.0, 0).send(2, Redundancy::Sparing, 0), (true, 2));
    let results =
        (0..1000).map(|seed| Simulation::new(seed, 0.1, 300).send(2, Redundancy::Sparing, 0));
    let (arrived, cost) = outcome(2, results);
    assert!(arrived >= 99.0 && cost <= 2.5, "{arrived} {cost}");
}
