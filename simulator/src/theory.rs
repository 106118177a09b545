//! Tests of the simulator against the paper's theorems and formulas, and of its output.

use std::collections::BTreeSet;

use rand::SeedableRng;

use crate::event_queue::EventQueue;
use crate::random::{Random, exponential};
use crate::{Attack, Experiment, Mix, Network, Runs, Table};

fn run(experiment: &impl Experiment, repetitions: u32, sweep: &str) -> Table {
    let sweep = sweep.split_whitespace().map(|text| text.parse().unwrap()).collect();
    Runs { repetitions: Some(repetitions), seed: 1, sweep }.run(experiment, &|_, _| {}).unwrap()
}

const ATTACK: Attack = Attack {
    rate: 40.0,
    mu: 10.0,
    loop_rate: 0.0,
    threshold: 0.5,
    blocked: 1.0,
    window: 100,
    slack: 1.0,
    layers: 3,
};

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

/// Five packets arrive, three leave, and three more arrive. Returns the probability that the next
/// to leave is a given one of the five, a given one of the three, and a loop.
fn next_departure_shares(mu: f64, loop_rate: f64) -> [f64; 3] {
    const TRIALS: u32 = 60_000;
    const LOOP: usize = 8;
    let mut random = Random::seed_from_u64(1);
    let mut counts = [0u32; LOOP + 1];
    for _ in 0..TRIALS {
        let mut pool = EventQueue::new();
        (0..5).for_each(|packet| pool.add(exponential(mu, &mut random), packet));
        let (now, _) = std::iter::from_fn(|| pool.next_before(f64::INFINITY)).nth(2).unwrap();
        (5..8).for_each(|packet| pool.add(now + exponential(mu, &mut random), packet));
        pool.add(now + exponential(loop_rate, &mut random), LOOP);
        counts[pool.next_before(f64::INFINITY).unwrap().1] += 1;
    }
    [0, 5, LOOP].map(|packet| f64::from(counts[packet]) / f64::from(TRIALS))
}

#[test]
fn the_next_departure_is_distributed_as_the_papers_theorems_1_and_2_say() {
    let early = 5.0;
    let remaining = 2.0;
    let late = 3.0;
    let mu = 2.0;
    for loop_rate in [0.0, 6.0] {
        let total_rate = (remaining + late) * mu + loop_rate;
        let expected = [remaining / early * mu, mu, loop_rate].map(|rate| rate / total_rate);
        assert_near(&next_departure_shares(mu, loop_rate), &expected, 0.004);
    }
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
    let table = run(&ATTACK, 20, "loop-rate=0,50,200");
    assert_near(&table.column("success_formula"), &[0.5, 1.0 / 7.0, 1.0 / 22.0], 1e-9);
    let drawn = Attack::PLOTS[0].formula.as_ref().unwrap().value;
    let predicted = Vec::from_iter(table.rows.iter().map(drawn));
    assert_near(&predicted, &[1.0 / 3.0, 1.0 / 8.0, 1.0 / 23.0], 1e-9);
    // Three standard errors of a share of 10,000 targets.
    for (found, chance) in table.column("success").into_iter().zip(predicted) {
        assert_near(&[found], &[chance], 3.0 * (chance * (1.0 - chance) / 1e4).sqrt());
    }
    // The alarm takes one second of slack, and then 51 lost loops.
    let alarms = table.column("alarm_seconds");
    assert_near(&[(alarms[1] - 1.0) * 50.0, (alarms[2] - 1.0) * 200.0], &[51.0; 2], 5.0);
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
    assert_eq!(csv(1), csv(1));
    assert_ne!(csv(1), csv(2));
}

#[test]
fn every_parameter_and_result_is_explained() {
    fn check<E: Experiment>(experiment: &E) {
        let row = &run(experiment, 1, "").rows[0];
        let labelled = BTreeSet::from_iter(E::PARAMETERS.iter().map(|parameter| parameter.key));
        assert_eq!(labelled, row.parameters.keys().map(String::as_str).collect());
        let explained = Vec::from_iter(E::RESULTS.iter().map(|entry| entry.0));
        assert_eq!(explained, Vec::from_iter(row.results.iter().map(|result| result.0)));
    }
    check(&Mix { rate: 10.0, mu: 1.0, loop_rate: 0.0 });
    check(&paper_network());
    check(&ATTACK);
}

#[test]
fn lines_that_would_coincide_are_drawn_once() {
    // The window changes the time until the alarm, but not the stealthy attacker's success.
    let svg = run(&ATTACK, 1, "loop-rate=10,20 window=50,100").svg().unwrap();
    let legends = Vec::from_iter(svg.lines().filter(|line| line.starts_with("alarm window")));
    assert_eq!(
        legends,
        ["alarm window 50, 100 loops", "alarm window 50 loops", "alarm window 100 loops"]
    );
}
