//! `loopmix status`

use std::io::Write;

use anyhow::Result;
use loopmix_sockets::control_socket::Common;
use serde_json::Value;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Print one JSON object, with more detail
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let status: Value = args.config.ask(&Common::Status)?;
    let mut out = std::io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{status}")?);
    }
    for (label, text) in rows(&status).into_iter().filter(|(_, text)| !text.is_empty()) {
        writeln!(out, "{label:10}{text}")?;
    }
    Ok(())
}

/// One layout serves all roles, since what a role does not report is left out.
fn rows(status: &Value) -> Vec<(&'static str, String)> {
    let loops = &status["loops"];
    let filter = &status["filter"];
    let quantiles = ["p50", "p99", "p999"];
    let mut rows = vec![
        ("role", join(" ", [plain(&status["role"]), plain(&status["name"])])),
        ("address", plain(&status["address"])),
        ("identity", plain(&status["identity"])),
        (
            "epoch",
            join(", ", [plain(&status["epoch"]), pairs(status, &["serving", "topology_until"])]),
        ),
        ("ALARMS", plain(&status["alarms"])),
        ("PROBLEM", plain(&status["problem"])),
        ("warnings", plain(&status["warnings"])),
        ("posting", every_pair(&status["nodes"])),
    ];
    if status["role"] == "authority" {
        return rows;
    }
    let counts = ["received", "originated", "forwarded", "delivered", "held"];
    rows.extend([
        ("running", pairs(status, &["backend", "xdp_mode", "kernel"])),
        ("copying", plain(&status["xdp_copy_cause"])),
        ("packets", pairs(status, &counts)),
        ("dropped", every_pair(&status["dropped"])),
        ("late, µs", pairs(&status["lateness_us"], &quantiles)),
        ("loops", pairs(loops, &["sent", "returned", "lost", "rate", "alarm"])),
        ("trip, µs", pairs(&loops["latency_us"], &quantiles)),
        ("SUSPECTS", plain(&loops["suspects"])),
        ("mail", pairs(status, &["inbox", "incomplete"])),
        (
            "mail",
            pairs(
                &status["mail"],
                &["accounts", "stored", "expired", "pulls", "late_pulls", "problem"],
            ),
        ),
        ("filter", pairs(filter, &["tags", "capacity"])),
    ]);
    let workers = status["workers"].as_array().into_iter().flatten();
    rows.extend(
        workers.map(|worker| ("worker", pairs(worker, &["core", "load", "received", "held"]))),
    );
    rows
}

fn pairs(object: &Value, keys: &[&str]) -> String {
    let present = keys.iter().filter(|&key| !object[key].is_null());
    join(", ", present.map(|key| format!("{} {}", key.replace('_', " "), plain(&object[key]))))
}

/// All entries but those that are zero.
fn every_pair(object: &Value) -> String {
    let entries = object.as_object().into_iter().flatten().filter(|(_, value)| **value != 0);
    join(", ", entries.map(|(key, value)| format!("{key} {}", plain(value))))
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => join(", ", items.iter().map(plain)),
        Value::Number(number) if number.is_f64() => format!("{:.2}", value.as_f64().unwrap_or(0.0)),
        other => other.to_string(),
    }
}

fn join(separator: &str, parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(separator)
}
