//! One real mix under Poisson load, held to the model by the times seen on its two links.

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use loopmix_plot::{Panel, Series};
use loopmix_simulator::stats::{ks_statistic, mean_and_sd, poisson};
use loopmix_simulator::{EntropyMeter, Mix, Runs};
use serde::Serialize;

use crate::forward::Options;
use crate::forward::plan::RunPlan;
use crate::forward::rig::Rig;
use crate::{BadOption, Observer};

/// In mean delays.
const WARM_UP: u32 = 10;

/// The mix beside the model.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The packets that left after the warm-up and before the load ended.
    pub departures: usize,
    /// λ/μ, with the λ that the generator really had.
    pub pool_formula: f64,
    /// The pool's mean over time.
    pub pool_mean: f64,
    /// Its variance, which in a Poisson distribution equals the mean.
    pub pool_variance: f64,
    /// The Kolmogorov-Smirnov statistic of the departure gaps. Exponential ones are mostly below 1.63.
    pub gaps_ks: f64,
    /// The correlation of each gap with the next. Independent ones have about none.
    pub gaps_correlation: f64,
    /// The mean entropy of a departure.
    pub entropy_bits: f64,
    /// The simulator's, for that λ and μ.
    pub entropy_simulated: f64,
    /// The gaps in units of their mean.
    #[serde(skip)]
    gaps: Vec<f64>,
    /// The share of the time at each pool size.
    #[serde(skip)]
    occupancy: Vec<f64>,
}

/// Runs the experiment. The error is a [`BadOption`] if the arguments are at fault.
pub fn run(
    rate: f64,
    mean_delay: Duration,
    seconds: f64,
    observer: &dyn Observer,
) -> Result<Report> {
    let plan = RunPlan::new(&Options {
        rate: Some(rate),
        poisson: true,
        mean_delay,
        seconds,
        ..Options::default()
    })?;
    if mean_delay.is_zero() || plan.duration < 2 * WARM_UP * mean_delay || rate * seconds < 100.0 {
        return Err(BadOption::new(
            "seconds",
            "must allow 100 packets, and 20 mean delays that are above zero",
        )
        .into());
    }
    let mut rig = Rig::local(&plan, observer)?;
    let supply = rig.supply(&plan, observer)?;
    let (arrivals, departures) = rig.times(&plan, &supply, observer)?;
    ensure!(
        arrivals.len() == departures.len(),
        "packets were lost, so the pool cannot be counted; lower --rate"
    );
    analyse(&arrivals, &departures, mean_delay)
}

fn analyse(
    arrivals: &[SystemTime],
    departures: &[SystemTime],
    mean_delay: Duration,
) -> Result<Report> {
    let start = arrivals[0] + WARM_UP * mean_delay;
    let end = arrivals[arrivals.len() - 1];
    let seconds = |from: SystemTime, to: SystemTime| {
        to.duration_since(from).unwrap_or_default().as_secs_f64()
    };
    let mut events = Vec::from_iter(
        arrivals.iter().map(|&t| (t, false)).chain(departures.iter().map(|&t| (t, true))),
    );
    events.sort();

    let mut meter = EntropyMeter::default();
    let mut last = start;
    let mut occupancy = Vec::new();
    let mut left = Vec::new();
    for &(time, is_departure) in events.iter().take_while(|event| event.0 <= end) {
        let size = meter.size() as usize;
        occupancy.resize(occupancy.len().max(size + 1), 0.0);
        occupancy[size] += seconds(last, time) / seconds(start, end);
        last = last.max(time);
        if is_departure {
            left.extend(Some((time, meter.depart())).filter(|_| time >= start));
        } else {
            meter.arrive();
        }
    }
    ensure!(left.len() > 10, "too few packets left the mix");

    let moment = |power: i32| {
        occupancy
            .iter()
            .enumerate()
            .map(|(size, share)| (size as f64).powi(power) * share)
            .sum::<f64>()
    };
    let mean_gap = seconds(left[0].0, left[left.len() - 1].0) / (left.len() - 1) as f64;
    let gaps = Vec::from_iter(left.windows(2).map(|pair| seconds(pair[0].0, pair[1].0) / mean_gap));
    let covariance = mean_and_sd(gaps.windows(2).map(|pair| (pair[0] - 1.0) * (pair[1] - 1.0))).0;
    let model = Mix {
        rate: arrivals.len() as f64 / seconds(arrivals[0], end),
        mu: mean_delay.as_secs_f64().recip(),
        loop_rate: 0.0,
    };
    Ok(Report {
        departures: left.len(),
        pool_formula: model.rate / model.mu,
        pool_mean: moment(1),
        pool_variance: moment(2) - moment(1).powi(2),
        gaps_ks: ks_statistic(gaps.clone(), |gap| 1.0 - (-gap).exp()),
        gaps_correlation: covariance / mean_and_sd(gaps.iter().copied()).1.powi(2),
        entropy_bits: mean_and_sd(left.iter().map(|departure| departure.1)).0,
        entropy_simulated: Runs { repetitions: Some(2), ..Runs::default() }
            .run(&model, &|_, _| {})?
            .column("entropy_bits")[0],
        gaps,
        occupancy,
    })
}

impl Report {
    /// Draws the gaps and the pool beside their models.
    pub fn chart(&self) -> Result<String> {
        let xs = || (0..=12).map(|step| f64::from(step) / 2.0);
        let longer =
            |x| self.gaps.iter().filter(|&&gap| gap >= x).count() as f64 / self.gaps.len() as f64;
        let shares = (0u32..).zip(&self.occupancy);
        loopmix_plot::svg(&[
            Panel {
                log_y: true,
                series: vec![
                    Series::measured("real mix", xs().map(|x| (x, longer(x)))),
                    Series::model("exponential", xs().map(|x| (x, (-x).exp()))),
                ],
                ..Panel::new("Gaps between departures", "gap, in means", "share that is longer")
            },
            Panel {
                series: vec![
                    Series::measured(
                        "real mix",
                        shares.clone().map(|(size, &share)| (size.into(), share)),
                    ),
                    Series::model(
                        "Poisson",
                        shares.map(|(size, _)| (size.into(), poisson(self.pool_formula, size))),
                    ),
                ],
                ..Panel::new("The pool", "packets", "share of the time")
            },
        ])
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            departures,
            pool_formula,
            pool_mean,
            pool_variance,
            gaps_ks,
            gaps_correlation,
            ..
        } = self;
        writeln!(
            f,
            "gaps     {departures} departures: KS {gaps_ks:.2} (1.63 is the 1% limit), correlation {gaps_correlation:.3}"
        )?;
        writeln!(
            f,
            "pool     mean {pool_mean:.2}, variance {pool_variance:.2}; λ/μ is {pool_formula:.2}"
        )?;
        write!(
            f,
            "entropy  {:.3} bits; the simulator gives {:.3}",
            self.entropy_bits, self.entropy_simulated
        )
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_distr::{Distribution, Exp1};

    use super::*;

    #[test]
    fn a_true_poisson_mix_passes_and_one_that_sends_in_rounds_does_not() {
        let mut draws = Exp1
            .sample_iter(rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1))
            .map(Duration::from_secs_f64);
        let mut time = SystemTime::UNIX_EPOCH;
        let arrivals = Vec::from_iter(draws.by_ref().take(20_000).map(|gap| {
            time += gap / 20;
            time
        }));
        let departures =
            Vec::from_iter(arrivals.iter().zip(draws).map(|(&time, delay)| time + delay));
        let good = analyse(&arrivals, &departures, Duration::from_secs(1)).unwrap();
        assert!(
            good.gaps_ks < 1.63 && (good.entropy_bits - good.entropy_simulated).abs() < 0.05,
            "{good}"
        );
        assert!(
            (good.pool_mean - 20.0).abs() < 0.6 && (good.pool_variance - 20.0).abs() < 3.0,
            "{good}"
        );

        let next_second = |time: &SystemTime| {
            SystemTime::UNIX_EPOCH
                + Duration::from_secs(
                    time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() + 1,
                )
        };
        let rounds = analyse(
            &arrivals,
            &Vec::from_iter(arrivals.iter().map(next_second)),
            Duration::from_secs(1),
        )
        .unwrap();
        assert!(
            rounds.gaps_ks > 10.0 && rounds.entropy_bits < rounds.entropy_simulated - 1.0,
            "{rounds}"
        );
    }
}
