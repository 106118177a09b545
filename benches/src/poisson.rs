//! Compares one real mix with the M/M/∞ queue that models it.
//!
//! The mix gets Poisson arrivals. From the arrival and departure times alone, this tests that the
//! departures are a Poisson stream too (Burke's theorem), and measures the pool size and entropy.

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use loopmix_crypto::Format;
use loopmix_simulator::plot::{Panel, Series};
use loopmix_simulator::stats::{ks_statistic, mean_and_sd, poisson};
use loopmix_simulator::{EntropyMeter, Mix, Runs};
use serde::Serialize;

use crate::forward::Options;
use crate::forward::plan::RunPlan;
use crate::forward::testbed::Testbed;
use crate::{BadOption, Observer};

/// The start of the run that is left out of the results, in mean delays.
const WARM_UP: u32 = 10;

/// The real mix's figures, and the model's.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The packets that left after the warm-up and before the load ended.
    pub departures: usize,
    /// The mean pool size that the model predicts: the actual arrival rate times the mean delay.
    pub pool_formula: f64,
    /// The pool's mean over time.
    pub pool_mean: f64,
    /// Its variance, which in a Poisson distribution equals the mean.
    pub pool_variance: f64,
    /// The Kolmogorov-Smirnov statistic of the gaps between departures. For exponential gaps, it
    /// is below 1.63 in 99 runs of 100.
    pub gaps_ks: f64,
    /// The correlation of each gap with the next. It is near zero if they are independent.
    pub gaps_correlation: f64,
    /// The mean entropy of a departure.
    pub entropy_bits: f64,
    /// The simulator's entropy for the same rate and delay.
    pub entropy_simulated: f64,
    /// The backend that the mix ran on.
    #[serde(skip)]
    backend: String,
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
    workers: usize,
    format: Format,
    observer: &dyn Observer,
) -> Result<Report> {
    let plan = RunPlan::new(&Options {
        rate: Some(rate),
        poisson: true,
        mean_delay,
        seconds,
        workers,
        format,
        // The model does not depend on it.
        filter_capacity: 0,
        ..Options::default()
    })?;
    if mean_delay.is_zero() || plan.duration < 2 * WARM_UP * mean_delay || rate * seconds < 100.0 {
        return Err(BadOption::new(
            "seconds",
            "must be long enough for 100 packets and 20 mean delays, and --mean-delay above zero",
        )
        .into());
    }
    let mut testbed = Testbed::local(&plan, observer)?;
    let supply = testbed.supply(&plan, observer)?;
    let (arrivals, departures) = testbed.times(&plan, &supply, observer)?;
    ensure!(
        arrivals.len() == departures.len(),
        "packets were lost, so the pool cannot be counted; lower --rate"
    );
    let backend = testbed.router.status(observer)?.backend.to_string();
    Ok(Report { backend, ..analyse(&arrivals, &departures, mean_delay)? })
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
    // The time and the entropy of each departure after the warm-up.
    let mut left = Vec::new();
    for &(time, is_departure) in events.iter().take_while(|event| event.0 <= end) {
        let size = meter.size() as usize;
        occupancy.resize(occupancy.len().max(size + 1), 0.0);
        occupancy[size] += seconds(last, time) / seconds(start, end);
        last = last.max(time);
        if is_departure {
            let entropy = meter.depart();
            if time >= start {
                left.push((time, entropy));
            }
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
        backend: String::new(),
        gaps,
        occupancy,
    })
}

impl Report {
    /// Draws the gaps and the pool beside their models.
    pub fn chart(&self) -> Result<String> {
        loopmix_simulator::plot::svg(&[self.gaps_panel(), self.pool_panel()])
    }

    fn gaps_panel(&self) -> Panel {
        let lengths = (0..=12).map(|halves| f64::from(halves) / 2.0);
        let share_longer = |length| {
            self.gaps.iter().filter(|&&gap| gap >= length).count() as f64 / self.gaps.len() as f64
        };
        let measured = lengths.clone().map(|length| (length, share_longer(length)));
        let model = lengths.map(|length| (length, (-length).exp()));
        let series =
            Series::measured("real mix", measured).with_model("exponential distribution", model);
        Panel {
            log_y: true,
            series: vec![series],
            ..Panel::new(
                "Gaps between departures",
                "gap (multiples of the mean gap)",
                "share of longer gaps",
            )
        }
    }

    fn pool_panel(&self) -> Panel {
        let shares = (0u32..).zip(&self.occupancy);
        let measured = shares.clone().map(|(size, &share)| (size.into(), share));
        let model = shares.map(|(size, _)| (size.into(), poisson(self.pool_formula, size)));
        let series =
            Series::measured("real mix", measured).with_model("Poisson distribution", model);
        Panel {
            series: vec![series],
            ..Panel::new("Packets that the mix holds", "pool size (packets)", "share of the time")
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pool = format!("{:.2}", self.pool_formula);
        let simulated = format!("{:.3}, by simulation", self.entropy_simulated);
        let rows = [
            ("departure gaps: Kolmogorov-Smirnov", self.gaps_ks, "under 1.63, in 99 runs of 100"),
            ("departure gaps: serial correlation", self.gaps_correlation, "0"),
            ("packets held: mean", self.pool_mean, &pool),
            ("packets held: variance", self.pool_variance, &pool),
            ("entropy, bits", self.entropy_bits, &simulated),
            ("entropy, minus the simulator's", self.entropy_bits - self.entropy_simulated, "0"),
        ];
        writeln!(f, "{} departures from one mix, on {}", self.departures, self.backend)?;
        write!(f, "{:36}{:>9}  an ideal mix", "", "measured")?;
        for (label, measured, ideal) in rows {
            write!(f, "\n{label:36}{measured:9.3}  {ideal}")?;
        }
        Ok(())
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
        // Three standard errors for 20,000 independent gaps.
        assert!(good.gaps_correlation.abs() < 0.022, "{good}");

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
