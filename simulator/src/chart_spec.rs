//! What an experiment says about its chart: the names of its parameters, and the panels to draw.

use crate::row::Row;

/// How a chart names one of an experiment's parameters.
pub struct Parameter {
    pub(crate) key: &'static str,
    pub(crate) name: &'static str,
    /// Empty for a count or a ratio.
    pub(crate) unit: &'static str,
}

/// One panel of an experiment's chart.
pub struct Plot {
    pub(crate) title: &'static str,
    pub(crate) y_label: &'static str,
    /// The key of the result to draw.
    pub(crate) value: &'static str,
    /// The key of its standard deviation.
    pub(crate) error: &'static str,
    pub(crate) formula: Option<Formula>,
}

/// The value that theory predicts for a result.
pub(crate) struct Formula {
    pub(crate) name: &'static str,
    pub(crate) value: fn(&Row) -> f64,
}

impl Parameter {
    pub(crate) const fn new(key: &'static str, name: &'static str, unit: &'static str) -> Self {
        Self { key, name, unit }
    }

    pub(crate) fn axis_label(&self) -> String {
        let Self { name, unit, .. } = self;
        if unit.is_empty() { name.to_string() } else { format!("{name} ({unit})") }
    }

    /// Such as `loop rate 50 packets/s`.
    pub(crate) fn legend_label(&self, values: &[f64]) -> String {
        let values = match values {
            [first, _, _, .., last] => format!("{first} to {last}"),
            few => Vec::from_iter(few.iter().map(f64::to_string)).join(", "),
        };
        format!("{} {values} {}", self.name, self.unit).trim_end().into()
    }
}
