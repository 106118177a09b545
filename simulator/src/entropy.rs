//! The Shannon entropy of each packet that leaves a mix, by the paper's recursive formula.
//!
//! It needs only the order of arrivals and departures, which is what an observer of the links sees.

/// Tracks an observer's uncertainty about which arrival each departure from one mix was.
#[derive(Clone, Debug, Default)]
pub struct EntropyMeter {
    /// The packets that stayed in the pool at the last departure.
    old: u64,
    /// The entropy of each of those packets.
    old_entropy: f64,
    /// The packets that have arrived since.
    new: u64,
}

impl EntropyMeter {
    /// Records an arrival.
    pub fn arrive(&mut self) {
        self.new += 1;
    }

    /// Records a departure, and returns its entropy in bits.
    pub fn depart(&mut self) -> f64 {
        let size = self.size() as f64;
        let share = self.old as f64 / self.size().max(1) as f64;
        // Each new packet leaves with the probability 1/size, and an old one with `share` in all.
        let of_new = if self.new > 0 { (1.0 - share) * size.log2() } else { 0.0 };
        let of_old = if self.old > 0 { share * (self.old_entropy - share.log2()) } else { 0.0 };
        *self = Self { old: self.size().saturating_sub(1), old_entropy: of_new + of_old, new: 0 };
        self.old_entropy
    }

    /// The packets in the pool.
    pub fn size(&self) -> u64 {
        self.old + self.new
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::Random;

    #[test]
    fn it_agrees_with_keeping_every_arrivals_probability() {
        let mut meter = EntropyMeter::default();
        let mut random = Random::seed_from_u64(1);
        // For each arrival so far, the chance that it is still in the pool.
        let mut present: Vec<f64> = Vec::new();
        let mut departures = 0;
        while departures < 1000 {
            if meter.size() == 0 || random.random_bool(6.0 / (6.0 + meter.size() as f64)) {
                meter.arrive();
                present.push(1.0);
                continue;
            }
            let size = meter.size() as f64;
            let chances = present.iter().map(|chance| chance / size).filter(|&chance| chance > 0.0);
            let expected: f64 = chances.map(|chance| -chance * chance.log2()).sum();
            assert!((meter.depart() - expected).abs() < 1e-9);
            departures += 1;
            present.iter_mut().for_each(|chance| *chance *= 1.0 - 1.0 / size);
        }
    }
}
