//! Linear and logarithmic axes, with ticks at 1, 2 or 5 times a power of ten.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use crate::plot::text_width;

const MAX_TICKS: usize = 8;
const ROUND_FACTORS: [f64; 3] = [1.0, 2.0, 5.0];

/// The space beyond the outermost values, as a share of the distance between them.
const MARGIN: f64 = 0.05;

/// The least space between two labels of a horizontal axis, in pixels.
const LABEL_GAP: i32 = 10;

#[derive(Clone)]
pub(crate) struct Axis {
    is_log: bool,
    range: Range<f64>,
    ticks: Vec<f64>,
}

impl Axis {
    /// An axis that covers `values`, which must be finite, and positive if it is logarithmic.
    pub(crate) fn covering(values: &[f64], is_log: bool) -> Self {
        let low = values.iter().copied().reduce(f64::min).unwrap_or(1.0);
        let high = values.iter().copied().reduce(f64::max).unwrap_or(1.0);
        if is_log {
            let margin = if high > low { (high / low).powf(MARGIN) } else { 2.0 };
            let range = low / margin..high * margin;
            let ticks = log_ticks(&range).unwrap_or_else(|| linear_ticks(&range, 0.0));
            return Self { is_log, range, ticks };
        }
        let margin = if high > low { (high - low) * MARGIN } else { high.abs().max(1.0) };
        let start = if low == 0.0 { 0.0 } else { low - margin };
        let range = start..high + margin;
        // A count, such as of layers, gets no ticks between the whole numbers.
        let min_step = if values.iter().all(|value| value.fract() == 0.0) { 1.0 } else { 0.0 };
        Self { is_log, ticks: linear_ticks(&range, min_step), range }
    }

    /// The width of the widest tick label, in pixels.
    pub(crate) fn label_width(&self) -> i32 {
        self.ticks.iter().map(|&tick| text_width(&tick_label(tick))).max().unwrap_or(0)
    }

    /// Removes the ticks whose labels would overlap on a horizontal axis of `width` pixels.
    pub(crate) fn thin_ticks(&mut self, width: i32) {
        let spacing = self.label_width() + LABEL_GAP;
        let mut ticks = std::mem::take(&mut self.ticks);
        ticks.dedup_by(|next, kept| {
            self.map(next, (0, width)) - self.map(kept, (0, width)) < spacing
        });
        self.ticks = ticks;
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    /// A value outside the range maps to the nearer end.
    fn map(&self, value: &f64, (first_pixel, last_pixel): (i32, i32)) -> i32 {
        let scale = |value: f64| if self.is_log { value.log10() } else { value };
        let Range { start, end } = self.range;
        let share = (scale(value.max(start).min(end)) - scale(start)) / (scale(end) - scale(start));
        first_pixel + (share * f64::from(last_pixel - first_pixel)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        self.ticks.iter().copied().take(hint.max_num_points()).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

fn linear_ticks(range: &Range<f64>, min_step: f64) -> Vec<f64> {
    let least = ((range.end - range.start) / MAX_TICKS as f64).max(min_step);
    let decade = 10f64.powf(least.log10().floor());
    let mut steps = ROUND_FACTORS.iter().map(|factor| factor * decade);
    let step = steps.find(|&step| step >= least).unwrap_or(10.0 * decade);
    let first = (range.start / step).ceil() as i64;
    let last = (range.end / step).floor() as i64;
    (first..=last).map(|multiple| multiple as f64 * step).collect()
}

/// `None` if the range is too narrow to have three round values.
fn log_ticks(range: &Range<f64>) -> Option<Vec<f64>> {
    let exponents = range.start.log10().floor() as i32..=range.end.log10().floor() as i32;
    let decades = exponents.map(|exponent| 10f64.powi(exponent));
    let round = decades.clone().flat_map(|decade| ROUND_FACTORS.map(|factor| factor * decade));
    let round = Vec::from_iter(round.filter(|tick| range.contains(tick)));
    if round.len() <= MAX_TICKS + 1 {
        return (round.len() >= 3).then_some(round);
    }
    let decades = Vec::from_iter(decades.filter(|tick| range.contains(tick)));
    Some(decades.iter().copied().step_by(decades.len().div_ceil(MAX_TICKS)).collect())
}

/// Such as `0.25` or `25,000`. Only very large and very small values get an exponent.
pub(crate) fn tick_label(value: f64) -> String {
    // Twelve digits leave out the rounding error of computing the tick.
    let value: f64 = format!("{value:.11e}").parse().unwrap_or(value);
    if value != 0.0 && !(1e-5..1e9).contains(&value.abs()) {
        return format!("{value:e}");
    }
    let mut label = value.to_string();
    let first_digit = usize::from(value < 0.0);
    let mut group_end = label.find('.').unwrap_or(label.len());
    while group_end > first_digit + 3 {
        group_end -= 3;
        label.insert(group_end, ',');
    }
    label
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis) -> String {
        Vec::from_iter(axis.ticks.iter().map(|&tick| tick_label(tick))).join(" ")
    }

    #[test]
    fn ticks_are_round_numbers_in_one_notation() {
        let ticks = |values: &[f64], is_log| labels(&Axis::covering(values, is_log));
        assert_eq!(ticks(&[0.0, 0.5], false), "0 0.1 0.2 0.3 0.4 0.5");
        assert_eq!(ticks(&[1.0, 3.0], false), "1 2 3");
        assert_eq!(ticks(&[0.0, 21e3], false), "0 5,000 10,000 15,000 20,000");
        assert_eq!(ticks(&[1000.0, 1003.0], false), "1,000 1,001 1,002 1,003");
        assert_eq!(ticks(&[5.0, 100.0], true), "5 10 20 50 100");
        assert_eq!(ticks(&[80.0, 2e5], true), "100 1,000 10,000 100,000");
        assert_eq!(ticks(&[110.0, 150.0], true), "110 120 130 140 150");
    }

    #[test]
    fn labels_that_would_overlap_are_left_out() {
        let mut axis = Axis::covering(&[0.0, 6e6], false);
        axis.thin_ticks(400);
        assert_eq!(labels(&axis), "0 2,000,000 4,000,000 6,000,000");
    }
}
