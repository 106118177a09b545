//! An experiment's results, as text, JSON, CSV or a picture.

use std::fmt;

use loopmix_plot::{Panel, Point, Series};
use serde_json::{Map, Value, json};

use crate::experiment::Plot;

type Row = (Map<String, Value>, Vec<(&'static str, f64)>);

/// One row for each point of a sweep. There is always one at least.
pub struct Table {
    swept: Vec<String>,
    rows: Vec<Row>,
    plots: &'static [Plot],
}

fn cell((parameters, results): &Row, key: &str) -> f64 {
    let result = results.iter().find(|(name, _)| *name == key).map(|(_, value)| *value);
    result.or_else(|| parameters.get(key)?.as_f64()).unwrap_or(f64::NAN)
}

/// Four digits, or all of a whole number. What is not defined is a dash.
fn brief(value: f64) -> String {
    match format!("{value:.3e}").parse::<f64>() {
        _ if value.is_nan() => "-".into(),
        Ok(rounded) if value.fract() != 0.0 => rounded.to_string(),
        _ => value.to_string(),
    }
}

impl Table {
    pub(crate) fn new(swept: Vec<String>, rows: Vec<Row>, plots: &'static [Plot]) -> Self {
        Self { swept, rows, plots }
    }

    /// A result or a parameter, for each row.
    pub fn column(&self, key: &str) -> Vec<f64> {
        self.rows.iter().map(|row| cell(row, key)).collect()
    }

    fn keys(&self) -> Vec<&str> {
        self.swept
            .iter()
            .map(String::as_str)
            .chain(self.rows[0].1.iter().map(|(key, _)| *key))
            .collect()
    }

    /// Parameters and results in one object, or for a sweep a list of such `rows`.
    pub fn json(&self) -> Value {
        let object = |(parameters, results): &Row| {
            let number =
                |value: f64| if value.fract() == 0.0 { json!(value as i64) } else { json!(value) };
            let results = results.iter().map(|&(key, value)| (key.to_owned(), number(value)));
            Value::Object(parameters.clone().into_iter().chain(results).collect())
        };
        if self.swept.is_empty() {
            object(&self.rows[0])
        } else {
            json!({ "rows": Vec::from_iter(self.rows.iter().map(object)) })
        }
    }

    /// The swept parameters and the results. What is not defined is left empty.
    pub fn csv(&self) -> String {
        let keys = self.keys();
        let field = |value: f64| if value.is_nan() { String::new() } else { value.to_string() };
        let line =
            |row| Vec::from_iter(keys.iter().map(|key| field(cell(row, key)))).join(",") + "\n";
        keys.join(",") + "\n" + &self.rows.iter().map(line).collect::<String>()
    }

    /// The results against the first swept parameter.
    pub fn svg(&self) -> anyhow::Result<String> {
        let x_key = self.swept.first().ok_or_else(|| anyhow::anyhow!("a picture needs --sweep"))?;
        let xs = self.column(x_key);
        let (low, high) =
            (xs.iter().copied().fold(f64::MAX, f64::min), xs.iter().copied().fold(0.0, f64::max));
        let panel = |plot: &Plot| Panel {
            title: plot.label.into(),
            x_label: x_key.replace('_', "-"),
            y_label: plot.value.replace('_', " "),
            log_x: low > 0.0 && high / low >= 50.0,
            log_y: false,
            series: self.lines(plot, x_key),
        };
        loopmix_plot::svg(&Vec::from_iter(self.plots.iter().map(panel)))
    }

    fn lines(&self, plot: &Plot, x_key: &str) -> Vec<Series> {
        let name = |row: &Row| {
            self.swept.get(1).map_or("simulated".into(), |key| {
                format!("{} {}", key.replace('_', "-"), cell(row, key))
            })
        };
        let mut lines = Vec::new();
        for rows in self.rows.chunk_by(|a, b| name(a) == name(b)) {
            let point = |row| Point {
                x: cell(row, x_key),
                y: cell(row, plot.value),
                error: cell(row, plot.error),
            };
            lines.push(Series {
                name: name(&rows[0]),
                points: rows.iter().map(point).collect(),
                is_model: false,
            });
            let formula = |key| {
                Series::model("formula", rows.iter().map(|row| (cell(row, x_key), cell(row, key))))
            };
            lines.extend(plot.model.map(formula));
        }
        lines
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.keys();
        if self.swept.is_empty() {
            return keys
                .iter()
                .try_for_each(|key| writeln!(f, "{key:20}{}", brief(cell(&self.rows[0], key))));
        }
        let rows = self
            .rows
            .iter()
            .map(|row| Vec::from_iter(keys.iter().map(|key| brief(cell(row, key)))));
        for texts in [Vec::from_iter(keys.iter().map(ToString::to_string))].into_iter().chain(rows)
        {
            keys.iter()
                .zip(texts)
                .try_for_each(|(key, text)| write!(f, "{text:>0$}", key.len().max(9) + 2))?;
            writeln!(f)?;
        }
        Ok(())
    }
}
