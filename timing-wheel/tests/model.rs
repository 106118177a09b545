//! The wheel against a sorted set, and the order in which one tick's items leave.

use std::collections::BTreeSet;

use loopmix_timing_wheel::{Tick, Wheel};
use rand::{Rng, RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;

/// Below `1 << bits`, with every order of magnitude equally likely.
fn span(rng: &mut Seeded, bits: u32) -> u64 {
    rng.next_u64() >> rng.random_range(64 - bits..64)
}

#[test]
fn it_agrees_with_a_sorted_set() {
    const CAPACITY: usize = 300;
    for seed in 0..60 {
        let rng = &mut Seeded::seed_from_u64(seed);
        let bits = [4, 14, 18, 27, 40, 64][seed as usize % 6];
        let mut now = [0, rng.next_u64(), u64::MAX - (1 << 20)][seed as usize / 6 % 3];
        let mut wheel = Wheel::new(CAPACITY, Tick(now));
        let mut model = BTreeSet::new();
        for item in 0..4000 {
            if rng.random_bool(0.7) {
                let deadline = Tick(now.saturating_add(span(rng, bits)));
                let has_room = model.len() < CAPACITY;
                assert_eq!(wheel.insert(deadline, item), has_room.then_some(()).ok_or(item));
                model.extend(has_room.then_some((deadline, item)));
            } else {
                now = now.saturating_add(span(rng, bits.min(58) - 2));
                for _ in 0..rng.random_range(1..8) {
                    let first = model.first().map(|&(deadline, _)| deadline);
                    let popped = wheel.pop_due(Tick(now), || rng.next_u32());
                    let due = first.filter(|deadline| deadline.0 <= now);
                    assert_eq!(popped.map(|(deadline, _)| deadline), due, "seed {seed}");
                    assert!(popped.is_none_or(|entry| model.remove(&entry)));
                }
            }
            assert_eq!(wheel.len(), model.len());
            assert_eq!(wheel.next_deadline().is_none(), model.is_empty());
            assert!(wheel.next_deadline() <= model.first().map(|&(deadline, _)| deadline));
        }
    }
}

#[test]
fn a_caller_that_sleeps_until_the_next_deadline_is_never_late_and_seldom_woken() {
    let rng = &mut Seeded::seed_from_u64(1);
    let mut wheel = Wheel::new(1000, Tick(0));
    while wheel.insert(Tick(span(rng, 64)), ()).is_ok() {}
    let mut wakings = 0;
    while let Some(now) = wheel.next_deadline() {
        assert!(wheel.pop_due(now, || 0).is_none_or(|(deadline, ())| deadline == now));
        wakings += 1;
        assert!(wakings <= 6000, "at most one for each item and level");
    }
    assert!(wheel.is_empty());
}

#[test]
fn a_past_deadline_is_due_at_once() {
    let mut wheel = Wheel::new(2, Tick(100_000));
    assert_eq!(wheel.insert(Tick(3), 'a'), Ok(()));
    assert_eq!(wheel.next_deadline(), Some(Tick(100_000)));
    assert_eq!(wheel.pop_due(Tick(100_000), || 0), Some((Tick(3), 'a')));
}

#[test]
fn a_clock_that_steps_back_releases_nothing_early() {
    let mut wheel = Wheel::new(2, Tick(0));
    while wheel.insert(Tick(9), ()).is_ok() {}
    assert!(wheel.pop_due(Tick(9), || 0).is_some());
    assert_eq!(wheel.pop_due(Tick(8), || 0), None);
}

#[test]
fn a_wheel_without_room_refuses() {
    assert_eq!(Wheel::new(0, Tick(0)).insert(Tick(0), 7), Err(7));
}

/// Fills one tick with the items `0..count`, in order, and says how they came out.
fn departures(
    wheel: &mut Wheel<usize>,
    count: usize,
    mut random: impl FnMut() -> u32,
) -> Vec<usize> {
    (0..count).for_each(|item| assert_eq!(wheel.insert(Tick(5), item), Ok(())));
    std::iter::from_fn(|| wheel.pop_due(Tick(5), &mut random)).map(|(_, item)| item).collect()
}

#[test]
fn arrival_says_nothing_of_departure_however_crowded_the_tick() {
    const PARTS: usize = 8;
    const ITEMS: usize = 64_000;
    let rng = &mut Seeded::seed_from_u64(2);
    let mut wheel = Wheel::new(ITEMS, Tick(0));
    for count in [8, 200, 1600, ITEMS] {
        let mut table = [[0.0_f64; PARTS]; PARTS];
        for _ in 0..ITEMS / count {
            let order = departures(&mut wheel, count, || rng.next_u32());
            for (departure, arrival) in order.into_iter().enumerate() {
                table[arrival * PARTS / count][departure * PARTS / count] += 1.0;
            }
        }
        let expected = (ITEMS / PARTS / PARTS) as f64;
        let chi_squared: f64 =
            table.as_flattened().iter().map(|seen| (seen - expected).powi(2) / expected).sum();
        // With 49 degrees of freedom the mean is about 50, and the deviation 10.
        assert!(chi_squared < 100.0, "{count} items a tick: chi-squared is {chi_squared}");
    }
}

#[test]
fn a_stuck_generator_loses_nothing() {
    for word in [0, u32::MAX] {
        let mut order = departures(&mut Wheel::new(5000, Tick(0)), 5000, || word);
        order.sort_unstable();
        assert!(order.into_iter().eq(0..5000));
    }
}
