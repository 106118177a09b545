//! Draws the results of a sweep against its first parameter.

use crate::plot::{Panel, Point, Series};
use anyhow::{Context, Result};

use crate::chart_spec::{Formula, Plot};
use crate::row::Row;
use crate::table::Table;

impl Table {
    /// Draws the results against the first swept parameter.
    pub fn svg(&self) -> Result<String> {
        let x = self.swept.first().context("a chart needs --sweep")?;
        let panel = |plot: &Plot| Panel {
            log_x: suits_log_axis(self.column(x.key)),
            series: self.series(plot, x.key),
            ..Panel::new(plot.title, &x.axis_label(), plot.y_label)
        };
        crate::plot::svg(&Vec::from_iter(self.plots.iter().map(panel)))
    }

    /// One series for each value of the second swept parameter. Consecutive values that give the
    /// same results share a series, since their lines would hide each other.
    fn series(&self, plot: &Plot, x_key: &str) -> Vec<Series> {
        let Some(second) = self.swept.get(1) else {
            return vec![plot.series("simulated".into(), &self.rows, x_key)];
        };
        let groups = self.rows.chunk_by(|a, b| a.get(second.key) == b.get(second.key));
        let groups = Vec::from_iter(groups);
        let results =
            |rows: &[Row]| Vec::from_iter(rows.iter().map(|row| row.get(plot.value).to_bits()));
        let series = |alike: &[&[Row]]| {
            let values = Vec::from_iter(alike.iter().map(|rows| rows[0].get(second.key)));
            plot.series(second.legend_label(&values), alike[0], x_key)
        };
        groups.chunk_by(|a, b| results(a) == results(b)).map(series).collect()
    }
}

impl Plot {
    fn series(&self, name: String, rows: &[Row], x_key: &str) -> Series {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by(|a, b| a.get(x_key).total_cmp(&b.get(x_key)));
        let point = |row: &&Row| Point {
            x: row.get(x_key),
            y: row.get(self.value),
            error: row.get(self.error),
        };
        let series = Series { name, points: rows.iter().map(point).collect(), model: None };
        match self.formula {
            Some(Formula { name, value }) => {
                series.with_model(name, rows.iter().map(|row| (row.get(x_key), value(row))))
            }
            None => series,
        }
    }
}

/// Whether the values span a factor of ten, and a linear axis would crowd half of them into its
/// first third.
fn suits_log_axis(mut values: Vec<f64>) -> bool {
    values.sort_by(f64::total_cmp);
    let low = values[0];
    let median = values[(values.len() - 1) / 2];
    let high = values[values.len() - 1];
    low > 0.0 && high >= 10.0 * low && median - low < (high - low) / 3.0
}
