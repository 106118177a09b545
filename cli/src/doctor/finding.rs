//! The result of one check, and the report that prints all the results.

use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Ok,
    /// The host does not expose what the check needs.
    Unknown,
    /// The node will run, but slower or less safely than it could.
    Warn,
    /// The node will not start, or not forward.
    Fail,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Finding {
    pub(super) check: &'static str,
    pub(super) level: Level,
    pub(super) summary: String,
    /// Shell commands that fix it, to be run as root.
    pub(super) fixes: Vec<String>,
}

/// The name of a check. Its methods require a fix with every warning and failure.
#[derive(Clone, Copy)]
pub(super) struct Check(pub(super) &'static str);

impl Check {
    pub(super) fn ok(self, summary: impl Display) -> Finding {
        Finding { check: self.0, level: Level::Ok, summary: summary.to_string(), fixes: Vec::new() }
    }

    pub(super) fn unknown(self, summary: impl Display) -> Finding {
        Finding { level: Level::Unknown, ..self.ok(summary) }
    }

    pub(super) fn warn(self, summary: impl Display, fix: impl Display) -> Finding {
        Finding { level: Level::Warn, ..self.ok(summary).and(fix) }
    }

    pub(super) fn fail(self, summary: impl Display, fix: impl Display) -> Finding {
        Finding { level: Level::Fail, ..self.ok(summary).and(fix) }
    }
}

impl Finding {
    /// Adds another command to the fix.
    pub(super) fn and(mut self, fix: impl Display) -> Self {
        self.fixes.push(fix.to_string());
        self
    }
}

/// The findings of all checks.
#[derive(Debug, Serialize)]
pub(crate) struct Report {
    findings: Vec<Finding>,
    /// How many findings keep the process from working.
    pub(crate) failures: usize,
    warnings: usize,
}

impl Report {
    pub(super) fn new(findings: Vec<Finding>) -> Self {
        let count = |level| findings.iter().filter(|finding| finding.level == level).count();
        Self { failures: count(Level::Fail), warnings: count(Level::Warn), findings }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, level, summary, fixes } in &self.findings {
            let mark = match level {
                Level::Ok => "ok",
                Level::Unknown => "?",
                Level::Warn => "warn",
                Level::Fail => "FAIL",
            };
            writeln!(f, "{mark:5} {check:13} {summary}")?;
            for fix in fixes {
                writeln!(f, "{:19} fix: {fix}", "")?;
            }
        }
        match (self.failures, self.warnings) {
            (0, 0) => writeln!(f, "\nNothing to fix."),
            (failures, warnings) => {
                writeln!(
                    f,
                    "\n{failures} failure(s), {warnings} warning(s). Run the fixes as root."
                )
            }
        }
    }
}

/// Quotes `word` for a shell, if it needs that.
pub(super) fn quoted(word: impl Display) -> String {
    let word = word.to_string();
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+:@,".contains(c);
    if word.chars().all(is_plain) { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Formats a size in MiB. It rounds up, so that a need is never understated.
pub(super) fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

/// Joins `items` with commas.
pub(super) fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}
