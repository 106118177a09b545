//! Runs an experiment: seeded repetitions on all cores, at every point of a parameter sweep.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use rand::SeedableRng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::Random;
use crate::chart_spec::{Parameter, Plot};
use crate::row::Row;
use crate::table::{Glossary, Table};

/// More than this would take hours.
const MAX_EVENTS: f64 = 1e11;
const MAX_POINTS: usize = 1000;

/// One point of a sweep: the parameters by key, and the experiment that has them.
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

/// A simulation. The type's fields are its parameters, and a sweep sets them through serde.
pub trait Experiment: Serialize + DeserializeOwned + Sync {
    /// The outcome of one repetition.
    type Sample: Send;

    /// How many repetitions there are by default.
    const REPETITIONS: u32;

    /// How charts name each parameter.
    const PARAMETERS: &[Parameter];

    /// The meaning of each result of [`summarise`](Self::summarise).
    const RESULTS: Glossary;

    /// The panels of a sweep's chart.
    const PLOTS: &[Plot];

    /// Checks the parameters, and estimates the events of one repetition.
    fn cost(&self) -> Result<f64, Impossible>;

    /// Runs one repetition.
    fn sample(&self, random: &mut Random) -> Self::Sample;

    /// Combines the repetitions into results, by key.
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
    /// How many independent runs to average [default: 20 for mix, 100 for network, 40 for attack]
    #[arg(long, value_name = "N")]
    pub repetitions: Option<u32>,
    /// The random seed. The same seed gives the same results, on any number of cores
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Run once for each value of a flag, as in rate=10,20,40. A second --sweep runs every combination
    #[arg(long, value_name = "NAME=VALUES")]
    pub sweep: Vec<Sweep>,
}

impl Runs {
    /// Runs `base` at every point. `progress` gets the repetitions done and their total.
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
        if events > MAX_EVENTS {
            return Err(Impossible(format!(
                "that is about {events:.0e} events, which would take hours; use fewer repetitions, points or packets"
            )));
        }
        let done = AtomicUsize::new(0);
        let total = points.len() * repetitions as usize;
        let tick = || progress(done.fetch_add(1, Relaxed) + 1, total);
        let row = |(parameters, point): Point<E>| {
            let samples = self.repeat(&point, repetitions as usize, &tick);
            Row { parameters, results: point.summarise(&samples) }
        };
        let parameter = |sweep: &Sweep| E::PARAMETERS.iter().find(|known| known.key == sweep.name);
        Ok(Table {
            swept: self.sweep.iter().filter_map(parameter).collect(),
            rows: points.into_iter().map(row).collect(),
            glossary: E::RESULTS,
            plots: E::PLOTS,
        })
    }

    fn points<E: Experiment>(&self, base: &E) -> Result<Vec<Point<E>>, Impossible> {
        let Ok(Value::Object(base)) = serde_json::to_value(base) else {
            unreachable!("parameters are structs")
        };
        if self.sweep.len() > 2
            || self.sweep.iter().map(|sweep| sweep.values.len()).product::<usize>() > MAX_POINTS
        {
            return Err(Impossible(format!(
                "--sweep takes at most two parameters, and {MAX_POINTS} combinations of values"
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

    /// Repetition `n` has the same seed at every point (common random numbers), so that
    /// differences between points come from their parameters.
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
