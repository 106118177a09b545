//! The size of a run, and the figures that it prints.

pub(crate) fn is_full_size() -> bool {
    std::env::var_os("LOOPMIX_FULL_SIZE").is_some()
}

/// Picks the value for this run's size.
pub(crate) fn sized<T>(short: T, full: T) -> T {
    if is_full_size() { full } else { short }
}

pub(crate) fn percent(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// The value that `share` of `values` do not exceed, or NaN, which meets no target, if it is empty.
pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let place = (values.len().saturating_sub(1) as f64 * share).round() as usize;
    values.get(place).copied().unwrap_or(f64::NAN)
}

/// A measurement. A missed target fails no test: the scripts read the verdict from the output.
#[must_use]
pub(crate) struct Figure {
    name: String,
    value: f64,
    unit: &'static str,
}

impl Figure {
    pub(crate) fn new(name: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self { name: name.into(), value, unit }
    }

    pub(crate) fn count(name: impl Into<String>, count: usize) -> Self {
        Self::new(name, count as f64, "")
    }

    pub(crate) fn at_most(self, limit: f64) {
        self.judge(&format!("<= {limit} {}", self.unit), self.value <= limit);
    }

    pub(crate) fn at_least(self, limit: f64) {
        self.judge(&format!(">= {limit} {}", self.unit), self.value >= limit);
    }

    /// For what no machine can excuse, and so fails the test at any size.
    #[track_caller]
    pub(crate) fn must_be_zero(self) {
        self.judge("0", self.value == 0.0);
        assert!(self.value == 0.0, "{}: {}", self.name, self.value);
    }

    /// For a figure without a target.
    pub(crate) fn show(self) {
        self.print("", "");
    }

    fn judge(&self, target: &str, is_met: bool) {
        // A short run of a debug build says nothing about the targets.
        self.print(target, sized("", if is_met { "ok" } else { "MISS" }));
    }

    fn print(&self, target: &str, verdict: &str) {
        let Self { name, value, unit } = self;
        let decimals = if value.fract() == 0.0 || value.abs() >= 100.0 { 0 } else { 2 };
        // The harness may have left its own line unfinished.
        println!("\nfigure\t{name}\t{value:.decimals$} {unit}\t{target}\t{verdict}");
    }
}
