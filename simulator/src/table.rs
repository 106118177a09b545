//! An experiment's results, and their text, JSON and CSV forms.

use std::fmt;

use serde_json::{Value, json};

use crate::chart_spec::{Parameter, Plot};
use crate::row::Row;

/// The keys of an experiment's results, each with its meaning.
pub(crate) type Glossary = &'static [(&'static str, &'static str)];

/// One row for each point of a sweep, or a single row if nothing was swept.
pub struct Table {
    pub(crate) swept: Vec<&'static Parameter>,
    pub(crate) rows: Vec<Row>,
    pub(crate) glossary: Glossary,
    pub(crate) plots: &'static [Plot],
}

/// Explains the results' keys at the end of `--help`.
pub(crate) fn results_help(glossary: Glossary) -> String {
    let lines = glossary.iter().map(|(key, meaning)| format!("\n  {key:17}{meaning}"));
    format!("Results:{}", String::from_iter(lines))
}

/// Rounds to four significant digits, unless the value is whole. NaN becomes a dash.
fn brief(value: f64) -> String {
    match format!("{value:.3e}").parse::<f64>() {
        _ if value.is_nan() => "-".into(),
        Ok(rounded) if value.fract() != 0.0 => rounded.to_string(),
        _ => value.to_string(),
    }
}

impl Table {
    /// A result or a parameter, for each row.
    pub fn column(&self, key: &str) -> Vec<f64> {
        self.rows.iter().map(|row| row.get(key)).collect()
    }

    fn keys(&self) -> Vec<&str> {
        let parameters = self.swept.iter().map(|parameter| parameter.key);
        parameters.chain(self.rows[0].results.iter().map(|(key, _)| *key)).collect()
    }

    /// One object with the parameters and the results. A sweep gives a list of them, as `rows`.
    pub fn json(&self) -> Value {
        let object = |Row { parameters, results }: &Row| {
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

    /// The swept parameters and the results. An undefined value is an empty field.
    pub fn csv(&self) -> String {
        let keys = self.keys();
        let field = |value: f64| if value.is_nan() { String::new() } else { value.to_string() };
        let line =
            |row: &Row| Vec::from_iter(keys.iter().map(|key| field(row.get(key)))).join(",") + "\n";
        keys.join(",") + "\n" + &self.rows.iter().map(line).collect::<String>()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.swept.is_empty() {
            for (key, meaning) in self.glossary {
                writeln!(f, "{key:17}{:10} {meaning}", brief(self.rows[0].get(key)))?;
            }
            return Ok(());
        }
        let keys = self.keys();
        let mut write_line = |cell: &dyn Fn(&str) -> String| {
            for key in &keys {
                write!(f, "{:>width$}", cell(key), width = key.len().max(9) + 2)?;
            }
            writeln!(f)
        };
        write_line(&|key| key.into())?;
        self.rows.iter().try_for_each(|row| write_line(&|key| brief(row.get(key))))
    }
}
