//! The simulator against the paper's results.

use rand::SeedableRng;

use crate::event_queue::{EventQueue, Random, gap};
use crate::{Attack, Experiment, Mix, Network, Runs, Table};

fn run(experiment: &impl Experiment, repetitions: u32, sweep: &str) -> Table {
    let sweep = sweep.split_whitespace().map(|text| text.parse().unwrap()).collect();
    Runs { repetitions: Some(repetitions), seed: 1, sweep }.run(experiment, &|_, _| {}).unwrap()
}

fn paper_network() -> Network {
    Network {
        mu: 1.0,
        layers: 3,
        corrupt: 0.0,
        mixes_per_layer: 3,
        senders: 100,
        rate: 2.0,
        duration: 25.0,
    }
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let near = found.len() == expected.len()
        && found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(near, "{found:?} against {expected:?}");
}

#[test]
fn the_pool_is_poisson_and_the_entropy_is_the_log_of_e_times_its_mean() {
    let table = run(&Mix { rate: 200.0, mu: 2.0, loop_rate: 0.0 }, 4, "loop-rate=0,200");
    assert_near(&table.column("pool_mean"), &[100.0, 200.0], 1.5);
    assert_near(&table.column("pool_variance"), &[100.0, 200.0], 15.0);
    assert_near(&table.column("entropy_bits"), &[8.09, 9.09], 0.02);
}

/// Five packets come and three leave; then three more come. Returns how often the next to leave is
/// the first of the five, the first of the three, and a loop, which leave at `loop_rate`.
fn next_out(loop_rate: f64) -> Vec<f64> {
    let mut random = Random::seed_from_u64(1);
    let mut counts = [0u32; 9];
    for _ in 0..60_000 {
        let mut pool = EventQueue::new();
        (0..5).for_each(|packet| pool.add(gap(2.0, &mut random), packet));
        let (now, _) = (0..3).filter_map(|_| pool.next_before(f64::INFINITY)).last().unwrap();
        (5..8).for_each(|packet| pool.add(now + gap(2.0, &mut random), packet));
        pool.add(now + gap(loop_rate, &mut random), 8);
        counts[pool.next_before(f64::INFINITY).unwrap().1] += 1;
    }
    [0, 5, 8].map(|packet| f64::from(counts[packet]) / 60_000.0).into()
}

#[test]
fn theorems_1_and_2_hold() {
    let n = 5.0;
    let k = 2.0;
    let l = 3.0;
    let mu = 2.0;
    assert_near(&next_out(0.0), &[k / (n * (l + k)), 1.0 / (l + k), 0.0], 0.006);
    let all = (l + k) * mu + 6.0;
    assert_near(&next_out(6.0), &[k / n * mu / all, mu / all, 6.0 / all], 0.006);
}

#[test]
fn epsilon_falls_with_delay_and_layers_and_rises_with_corruption() {
    for (sweep, slope) in [("mu=4,1,0.25", -1.0), ("layers=1,3,6", -1.0), ("corrupt=0,0.5,1", 1.0)]
    {
        let epsilons = run(&paper_network(), 100, sweep).column("epsilon_mean");
        assert!(
            epsilons.windows(2).all(|pair| slope * (pair[1] - pair[0]) > 0.0),
            "{sweep}: {epsilons:?}"
        );
    }
}

#[test]
fn runs_with_a_probability_of_zero_are_counted_and_not_averaged() {
    let results = paper_network().summarise(&[[0.1, 0.1], [0.0, 0.1], [0.2, 0.0], [0.0, 0.0]]);
    assert_eq!(
        Vec::from_iter(results.iter().map(|result| result.1)),
        [0.0, 0.0, f64::INFINITY, 2.0, 1.0]
    );
}

#[test]
fn the_attacker_does_as_the_formula_says_once_the_target_itself_is_counted() {
    let attack = Attack {
        rate: 40.0,
        mu: 10.0,
        loop_rate: 0.0,
        threshold: 0.5,
        blocked: 1.0,
        window: 100,
        slack: 1.0,
        layers: 3,
    };
    let table = run(&attack, 20, "loop-rate=0,50,200");
    assert_near(&table.column("success_formula"), &[0.5, 1.0 / 7.0, 1.0 / 22.0], 1e-9);
    assert_near(&table.column("success"), &[1.0 / 3.0, 1.0 / 8.0, 1.0 / 23.0], 0.015);
    // The slack, and then 51 losses.
    assert_near(&table.column("alarm_seconds")[1..], &[2.02, 1.255], 0.1);
    assert_eq!(table.column("unnoticed_runs"), [20.0, 0.0, 0.0]);
}

#[test]
fn a_seed_fixes_the_results() {
    let csv = |seed| {
        Runs { repetitions: Some(3), seed, sweep: Vec::new() }
            .run(&paper_network(), &|_, _| {})
            .unwrap()
            .csv()
    };
    assert!(csv(1) == csv(1) && csv(1) != csv(2));
}
