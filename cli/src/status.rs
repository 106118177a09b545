//! `loopmix status`: asks a running process for its status, and prints it as text or JSON.

use std::io::Write;

use crate::top::units;
use anyhow::Result;
use loopmix_base::sockets::control_socket::Common;
use loopmix_protocol::printable;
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

/// A label and its text. A row with no text is not printed.
type Row = (&'static str, String);

pub(crate) fn main(args: &Args) -> Result<()> {
    let status: Value = args.config.ask(&Common::Status)?;
    let output = if args.json { printable(&status.to_string()) + "\n" } else { render(&status) };
    Ok(std::io::stdout().write_all(output.as_bytes())?)
}

/// Works on untyped JSON, since the process may be of another version and lack some keys.
fn render(status: &Value) -> String {
    let mut rows = common_rows(status);
    rows.extend(match status["role"].as_str() {
        Some("authority") => authority_rows(status),
        Some("client") => client_rows(status),
        _ => node_rows(status),
    });
    rows.retain(|(_, text)| !text.is_empty());
    let line = |(label, text): &Row| format!("{:16}{}\n", format!("{label}:"), printable(text));
    rows.iter().map(line).collect()
}

fn common_rows(status: &Value) -> Vec<Row> {
    vec![
        ("PROBLEM", plain(&status["problem"])),
        ("role", plain(&status["role"])),
        ("name", plain(&status["name"])),
        ("mail address", plain(&status["address"])),
        ("fingerprint", plain(&status["fingerprint"])),
        ("identity", plain(&status["identity"])),
        ("epoch", phrases(status, &[("epoch", "{}"), ("serving", "serving {}")])),
        ("topology", phrases(status, &[("topology_until", "has documents up to epoch {}")])),
        ("packet format", plain(&status["format"])),
        ("link version", plain(&status["link_version"])),
        ("on link v1", plain(&status["link_v1_nodes"])),
        ("ALARMS", plain(&status["alarms"])),
        ("warnings", plain(&status["warnings"])),
    ]
}

fn authority_rows(status: &Value) -> Vec<Row> {
    let Some(nodes) = status["nodes"].as_object() else { return Vec::new() };
    let names = |is_posting: bool| {
        let matching = nodes.iter().filter(|(_, value)| **value == is_posting);
        Vec::from_iter(matching.map(|(name, _)| name.clone()))
    };
    let posting = names(true);
    let summary = format!("{} admitted, {} posting their keys", nodes.len(), posting.len());
    let health = || status["health"].as_object().into_iter().flatten();
    let unlisted =
        health().filter(|(_, node)| node["listed"] == false).map(|(name, _)| name.clone());
    let unfit =
        health().filter(|(_, node)| node["problem"].is_string() && node["state"] != "silent");
    let mut rows = vec![
        ("nodes", summary),
        ("posting", join(posting)),
        ("NOT POSTING", join(names(false))),
        ("TOO OLD", plain(&status["too_old"])),
        ("not listed", join(unlisted)),
    ];
    rows.extend(
        unfit.map(|(name, node)| ("UNFIT", format!("{name}: {}", plain(&node["problem"])))),
    );
    rows
}

fn client_rows(status: &Value) -> Vec<Row> {
    let traffic =
        [("forwarded", "{} packets sent (cover included)"), ("received", "{} datagrams received")];
    let inbox = [("inbox", "{} unread message(s)"), ("incomplete", "{} incomplete")];
    let mut rows = vec![
        ("traffic", phrases(status, &traffic)),
        (
            "outbox",
            phrases(
                status,
                &[
                    ("held", "{} packet(s) waiting to be sent"),
                    ("loss", "allowing for a loss of {}"),
                ],
            ),
        ),
        ("inbox", phrases(status, &inbox)),
        ("dropped", drops(&status["dropped"])),
    ];
    rows.extend(loop_rows(&status["loops"]));
    rows
}

fn node_rows(status: &Value) -> Vec<Row> {
    let packets_in = [("received", "{} received"), ("originated", "{} originated here")];
    let packets_out = [("forwarded", "{} forwarded"), ("delivered", "{} delivered here")];
    let filter = [("tags", "{} packets recorded"), ("capacity", "capacity {}")];
    let mut rows = vec![
        ("backend", phrases(status, &[("backend", "{}"), ("xdp_mode", "in {} mode")])),
        ("why copy mode", plain(&status["xdp_copy_cause"])),
        ("crypto kernel", plain(&status["kernel"])),
        ("packets in", phrases(status, &packets_in)),
        ("packets out", phrases(status, &packets_out)),
        ("holding", phrases(status, &[("held", "{} packet(s)")])),
        ("dropped", drops(&status["dropped"])),
        ("sent late by", percentiles(&status["lateness_us"])),
    ];
    rows.extend(loop_rows(&status["loops"]));
    rows.extend(provider_rows(&status["mail"]));
    rows.push(("replay filter", phrases(&status["filter"], &filter)));
    rows.extend(status["workers"].as_array().into_iter().flatten().map(worker_row));
    rows
}

fn loop_rows(loops: &Value) -> [Row; 5] {
    let counts = [("sent", "{} sent"), ("returned", "{} returned"), ("lost", "{} lost")];
    let rate = phrases(loops, &[("rate", "sending {} a second")]);
    let alarm = if loops["alarm"] == true { "too few loops are returning on time" } else { "" };
    let link = |link: &Value| format!("{} to {}", plain(&link["from"]), plain(&link["to"]));
    let links = loops["suspect_links"].as_array().into_iter().flatten().map(link);
    [
        ("loops", join([phrases(loops, &counts), rate])),
        ("loop time", percentiles(&loops["latency_us"])),
        ("LOOP ALARM", alarm.into()),
        ("SUSPECTS", plain(&loops["suspects"])),
        ("SUSPECT LINKS", join(links)),
    ]
}

fn provider_rows(mail: &Value) -> [Row; 3] {
    let mailboxes = [
        ("accounts", "{} account(s)"),
        ("link_v1_users", "{} on link v1"),
        ("stored", "{} packet(s) stored"),
        ("expired", "{} expired unread"),
        ("lost", "{} lost in a failover"),
    ];
    let pulls = [
        ("pulls", "{} answered"),
        ("late_pulls", "{} left empty by a slow store"),
        ("unsent_answers", "{} datagram(s) of answers not sent"),
    ];
    [
        ("mailboxes", phrases(mail, &mailboxes)),
        ("pulls", phrases(mail, &pulls)),
        ("STORE PROBLEM", plain(&mail["problem"])),
    ]
}

fn worker_row(worker: &Value) -> Row {
    let core = phrases(worker, &[("core", "on core {}")]);
    let share = |key: &str, words: &str| {
        worker[key]
            .as_f64()
            .map(|share| format!("{:.0}% {words}", 100.0 * share))
            .unwrap_or_default()
    };
    let packets = phrases(worker, &[("received", "{} packets received"), ("held", "holding {}")]);
    ("worker", join([core, share("load", "busy"), share("capacity_used", "of capacity"), packets]))
}

/// For each key that `object` has, its template with the value in place of `{}`.
fn phrases(object: &Value, templates: &[(&str, &str)]) -> String {
    let present = templates.iter().filter(|(key, _)| !object[key].is_null());
    join(present.map(|(key, template)| template.replace("{}", &plain(&object[key]))))
}

/// Summarises a distribution of microseconds, unless it has no samples.
fn percentiles(distribution: &Value) -> String {
    if distribution["count"] == 0 {
        return String::new();
    }
    let phrase = |(key, name)| {
        let micros = distribution[key].as_u64()?;
        Some(format!("{name} {}", units::micros(micros)))
    };
    join([("p50", "median"), ("p99", "p99"), ("p999", "p99.9")].into_iter().filter_map(phrase))
}

/// The count of each drop reason that has occurred.
fn drops(counts: &Value) -> String {
    let occurred = counts.as_object().into_iter().flatten().filter(|(_, count)| **count != 0);
    join(occurred.map(|(reason, count)| format!("{count} {reason}")))
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => join(items.iter().map(plain)),
        Value::Number(number) if number.is_f64() => format!("{:.2}", value.as_f64().unwrap_or(0.0)),
        other => other.to_string(),
    }
}

/// Puts commas between the parts that are not empty.
fn join(parts: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn figures_have_units_and_empty_rows_are_left_out() {
        let status = json!({
            "role": "mix",
            "epoch": 7,
            "serving": true,
            "dropped": { "bad_mac": 0, "replay": 3 },
            "lateness_us": { "count": 0, "p50": 0 },
            "loops": {
                "alarm": true,
                "latency_us": { "count": 1, "p50": 175_103 },
                "suspects": ["mix-2-2"],
            },
        });
        let expected = [
            "role:           mix",
            "epoch:          7, serving yes",
            "dropped:        3 replay",
            "loop time:      median 175 ms",
            "LOOP ALARM:     too few loops are returning on time",
            "SUSPECTS:       mix-2-2",
        ];
        assert_eq!(Vec::from_iter(render(&status).lines()), expected);
    }

    #[test]
    fn an_authority_names_an_unfit_node_with_its_problem() {
        let problem = "none of its probes came back";
        let status = json!({
            "role": "authority",
            "nodes": { "mix-1-1": true },
            "health": { "mix-1-1": { "state": "unreachable", "problem": problem } },
        });
        assert!(render(&status).ends_with(&format!("UNFIT:          mix-1-1: {problem}\n")));
    }
}
