//! The metrics, and the alert rules and the dashboard that read them.

use std::fs;

use loopmix_directory::WebClient;
use loopmix_testkit::Programs;
use serde_json::{Value, json};

use crate::support::net::{Net, TINY_NET};
use crate::support::{checkout, run};

/// The page of a provider, which has every metric that a mix has.
fn scrape() -> String {
    let mut net = Net::init(TINY_NET);
    let address = net.ports.address(50);
    net.edit("provider-1", "runtime_dir", &format!("metrics = \"{address}\"\nruntime_dir"));
    net.start_all_but(&[]);
    net.until("provider-1", "a verdict on a loop", |status| {
        status["loops"]["nodes"][0].is_object()
    });
    let page = WebClient::new(None)
        .unwrap()
        .get(&format!("http://{address}/metrics").parse().unwrap(), 1 << 20);
    String::from_utf8(page.unwrap().unwrap()).unwrap()
}

fn read(path: &str) -> String {
    fs::read_to_string(checkout(path)).unwrap()
}

/// The targets of the dashboard's panels.
fn targets() -> Vec<Value> {
    let dashboard: Value =
        serde_json::from_str(&read("packaging/monitoring/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap().clone()).collect()
}

/// Each metric that `text` names, with what is in the braces after it.
fn selectors(text: &str) -> impl Iterator<Item = (String, &str)> {
    text.split("loopmix_").skip(1).map(|rest| {
        let end = rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(rest.len());
        let labels = rest[end..].strip_prefix('{').and_then(|rest| rest.split('}').next());
        (format!("loopmix_{}", &rest[..end]), labels.unwrap_or_default())
    })
}

#[test]
fn every_metric_and_label_that_rules_and_dashboard_name_exists_and_promtool_agrees() {
    let page = scrape();
    let has = |name: &str, label: &str| {
        page.lines().any(|line| line.split(['{', ' ']).next() == Some(name) && line.contains(label))
    };
    let queries = Vec::from_iter(targets().iter().map(|t| t["expr"].as_str().unwrap().to_owned()));
    let all = read("packaging/monitoring/alerts.yml") + &queries.join("\n");
    assert!(selectors(&all).count() > 30);
    for (name, labels) in selectors(&all) {
        assert!(has(&name, ""), "there is no {name} in\n{page}");
        let matchers = labels.split(',').filter_map(|matcher| matcher.split_once('='));
        for (label, values) in matchers.filter(|(label, _)| *label != "instance") {
            for value in values.trim_matches(['~', '"']).split('|') {
                assert!(
                    has(&name, &format!("{label}=\"{value}\"")),
                    "{name} has no {label} {value}"
                );
            }
        }
    }

    let manual = read("docs/guide/monitoring.md");
    let types = page.lines().filter_map(|line| line.strip_prefix("# TYPE loopmix_"));
    let names = Vec::from_iter(types.filter_map(|rest| rest.split(' ').next()));
    assert!(names.contains(&"epoch"), "{page}");
    for name in names {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
    if let Some(programs) = Programs::find("promtool") {
        run(programs.command("promtool").args(["check", "metrics"]), page.as_bytes()).text();
    }
}

#[test]
fn promtool_passes_the_rules_their_tests_and_the_dashboards_queries() {
    let Some(programs) = Programs::find("promtool") else { return };
    // JSON is YAML too, so the queries can be checked as rules.
    let rule = |(number, target): (usize, &Value)| {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        json!({ "record": format!("query_{number}"), "expr": query })
    };
    let rules = Vec::from_iter(targets().iter().enumerate().map(rule));
    assert!(!rules.is_empty());
    let queries = tempfile::NamedTempFile::new().unwrap();
    fs::write(&queries, json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string())
        .unwrap();
    for (verb, file) in [
        ("check", checkout("packaging/monitoring/alerts.yml")),
        ("test", checkout("packaging/monitoring/alerts.test.yml")),
        ("check", queries.path().into()),
    ] {
        run(programs.command("promtool").args([verb, "rules"]).arg(file), b"").text();
    }
}
