//! Running an experiment: seeded repetitions on all cores, at every point of a sweep.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rand::SeedableRng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::Table;
use crate::event_queue::Random;

/// More than this would take hours.
const MOST_EVENTS: f64 = 1e11;
const MOST_POINTS: usize = 1000;

/// An experiment, with its parameters by name.
type Point<E> = (Map<String, Value>, E);

/// Why these parameters cannot be simulated or planned for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Impossible(pub(crate) String);

/// Refuses a flag's value outside `range`, NaN included.
pub(crate) fn within(
    flag: &str,
    value: impl Into<f64>,
    range: RangeInclusive<f64>,
) -> Result<(), Impossible> {
    let value = value.into();
    let low = range.start();
    let high = range.end();
    range
        .contains(&value)
        .then_some(())
        .ok_or_else(|| Impossible(format!("--{flag} must be from {low} to {high}, not {value}")))
}

/// One panel of a sweep's picture, by the keys of an experiment's results.
pub struct Plot {
    pub(crate) label: &'static str,
    pub(crate) value: &'static str,
    pub(crate) error: &'static str,
    pub(crate) model: Option<&'static str>,
}

/// A simulation, as its parameters. They are swept by their serialised names.
pub trait Experiment: Serialize + DeserializeOwned + Sync {
    /// What one repetition finds.
    type Sample: Send;

    /// How many repetitions there are by default.
    const REPETITIONS: u32;

    /// What to draw.
    const PLOTS: &[Plot];

    /// Checks the parameters, and estimates the events of one repetition.
    fn cost(&self) -> Result<f64, Impossible>;

    /// One repetition.
    fn sample(&self, random: &mut Random) -> Self::Sample;

    /// The results, by name.
    fn summarise(&self, samples: &[Self::Sample]) -> Vec<(&'static str, f64)>;
}

/// The values that one parameter is to take: `mu=0.5,1,2`.
#[derive(Clone, Debug)]
pub struct Sweep {
    name: String,
    values: Vec<f64>,
}

impl FromStr for Sweep {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let form = "expected a parameter and its values, such as mu=0.5,1,2";
        let (name, values) = text.split_once('=').ok_or(form)?;
        let number = |text: &str| text.trim().parse().ok().filter(|value: &f64| value.is_finite());
        let values = values.split(',').map(number).collect::<Option<_>>().ok_or(form)?;
        Ok(Self { name: name.trim().trim_start_matches('-').replace('-', "_"), values })
    }
}

/// How to run any experiment.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Runs {
    /// Independent repetitions at each point [default: the experiment's own]
    #[arg(long, value_name = "N")]
    pub repetitions: Option<u32>,
    /// The same seed gives the same results, on any number of cores
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Vary a parameter, as in mu=0.5,1,2. A second one gives a line for each of its values
    #[arg(long, value_name = "NAME=VALUES")]
    pub sweep: Vec<Sweep>,
}

impl Runs {
    /// Runs `base` at every point. `progress` hears how many repetitions are done, of how many.
    pub fn run<E: Experiment>(
        &self,
        base: &E,
        progress: &(dyn Fn(usize, usize) + Sync),
    ) -> Result<Table, Impossible> {
        let repetitions = self.repetitions.unwrap_or(E::REPETITIONS);
        within("repetitions", repetitions, 1.0..=1e7)?;
        let points = self.points(base)?;
        let events = points.iter().map(|(_, point)| point.cost()).sum::<Result<f64, _>>()?
            * f64::from(repetitions);
        if events > MOST_EVENTS {
            return Err(Impossible(format!(
                "that is about {events:.0e} events, which would take hours; ask for less"
            )));
        }
        let done = AtomicUsize::new(0);
        let total = points.len() * repetitions as usize;
        let tick = || progress(done.fetch_add(1, Relaxed) + 1, total);
        let rows = points.into_iter().map(|(parameters, point)| {
            (parameters, point.summarise(&self.repeat(&point, repetitions as usize, &tick)))
        });
        Ok(Table::new(
            self.sweep.iter().map(|sweep| sweep.name.clone()).collect(),
            rows.collect(),
            E::PLOTS,
        ))
    }

    fn points<E: Experiment>(&self, base: &E) -> Result<Vec<Point<E>>, Impossible> {
        let Ok(Value::Object(base)) = serde_json::to_value(base) else {
            unreachable!("parameters are structs")
        };
        if self.sweep.len() > 2
            || self.sweep.iter().map(|sweep| sweep.values.len()).product::<usize>() > MOST_POINTS
        {
            return Err(Impossible(format!(
                "sweep at most two parameters, and {MOST_POINTS} points"
            )));
        }
        let mut grid = vec![base];
        for Sweep { name, values } in self.sweep.iter().rev() {
            if !grid[0].contains_key(name) {
                let known =
                    Vec::from_iter(grid[0].keys().map(|key| key.replace('_', "-"))).join(", ");
                return Err(Impossible(format!(
                    "--sweep: there is no parameter {name:?}; there are {known}"
                )));
            }
            let set = |mut point: Map<_, _>, value: f64| {
                let number = if value.fract() == 0.0 && value.abs() < 1e15 {
                    Value::from(value as i64)
                } else {
                    value.into()
                };
                point.insert(name.clone(), number);
                point
            };
            grid = grid
                .iter()
                .flat_map(|point| values.iter().map(|&value| set(point.clone(), value)))
                .collect();
        }
        let read = |point: Map<_, _>| match serde_json::from_value(point.clone().into()) {
            Ok(experiment) => Ok((point, experiment)),
            Err(cause) => {
                Err(Impossible(format!("a parameter is not a number of the right kind: {cause}")))
            }
        };
        grid.into_iter().map(read).collect()
    }

    /// Repetition `n` has the same seed at every point, so that points differ by their parameters.
    fn repeat<E: Experiment>(
        &self,
        experiment: &E,
        count: usize,
        tick: &(impl Fn() + Sync),
    ) -> Vec<E::Sample> {
        let sample = |number: usize| {
            let seed = self.seed.wrapping_mul(1 << 32 | 1).wrapping_add(number as u64);
            let sample = experiment.sample(&mut Random::seed_from_u64(seed));
            tick();
            sample
        };
        let share = count.div_ceil(thread::available_parallelism().map_or(1, usize::from));
        thread::scope(|scope| {
            let start = |first: usize| {
                scope.spawn(move || Vec::from_iter((first..count.min(first + share)).map(sample)))
            };
            let threads = Vec::from_iter((0..count).step_by(share).map(start));
            threads
                .into_iter()
                .flat_map(|t| t.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        })
    }
}
