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

/// What `scripts/scenarios` compares a figure with. No test does.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// A measurement to print. Only [`assert_zero`](Self::assert_zero) can fail a test.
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

    /// Prints it with no target.
    pub(crate) fn report(self) {
        self.print("", "");
    }

    /// Prints it beside `target`. The scripts read the verdict from the output.
    pub(crate) fn report_against(self, target: Target) {
        let (relation, limit, is_met) = match target {
            Target::AtMost(limit) => ("<=", limit, self.value <= limit),
            Target::AtLeast(limit) => (">=", limit, self.value >= limit),
        };
        self.print(&format!("{relation} {limit} {}", self.unit), verdict(is_met));
    }

    /// Prints it, and fails the test at any size unless it is zero.
    #[track_caller]
    pub(crate) fn assert_zero(self) {
        self.print("0", verdict(self.value == 0.0));
        assert!(self.value == 0.0, "{}: {}", self.name, self.value);
    }

    fn print(&self, target: &str, verdict: &str) {
        let Self { name, value, unit } = self;
        let decimals = if value.fract() == 0.0 || value.abs() >= 100.0 { 0 } else { 2 };
        // The harness may have left its own line unfinished.
        println!("\nfigure\t{name}\t{value:.decimals$} {unit}\t{target}\t{verdict}");
    }
}

/// A short run of a debug build says nothing about the targets.
fn verdict(is_met: bool) -> &'static str {
    sized("", if is_met { "ok" } else { "MISS" })
}
