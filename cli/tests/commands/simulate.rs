//! `simulate`, `plan`, and the benchmarks that compare real nodes with the model.

use std::f64::consts::E;

use crate::support::net::Net;
use crate::support::{loopmix, run};
use loopmix_base::config::ConfigFile;
use loopmix_node::NodeConfig;
use serde_json::Value;

fn json(arguments: &str) -> Value {
    run(loopmix(arguments).arg("--json"), b"").json()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, tolerance: f64) {
    assert!((found.as_f64().unwrap() - expected).abs() <= tolerance, "{found} against {expected}");
}

#[test]
fn the_documented_keys_have_sensible_values() {
    let mix = json("simulate mix --rate 50 --mu 0.5 --repetitions 2");
    assert_near(&mix["pool_mean"], 100.0, 2.0);
    assert_near(&mix["entropy_bits"], 8.09, 0.05);
    let network = json("simulate network --mu 1 --layers 3 --corrupt 0.1 --repetitions 10");
    assert!(
        network["epsilon_mean"].as_f64() > Some(0.0) && network["epsilon_sd"].as_f64() > Some(0.0)
    );
}

#[test]
fn a_sweep_gives_a_table_a_csv_file_and_a_picture() {
    let dir = tempfile::tempdir().unwrap();
    let mut sweep = loopmix(
        "simulate attack --repetitions 2 --sweep loop-rate=1,10,100 --sweep threshold=0.25,0.5 --csv a.csv --svg a.svg",
    );
    assert_eq!(run(sweep.current_dir(&dir), b"").text().lines().count(), 7);
    let [csv, svg] =
        ["a.csv", "a.svg"].map(|name| std::fs::read_to_string(dir.path().join(name)).unwrap());
    assert!(csv.starts_with("loop_rate,threshold,success,") && csv.contains("\n100,0.5,"));
    assert!(svg.contains("threshold 0.25") && svg.contains("formula"));
}

#[test]
fn impossible_parameters_are_refused_with_the_reason() {
    for (arguments, word) in [
        ("simulate mix --rate 0", "--rate"),
        ("simulate mix --mu -1", "--mu"),
        ("simulate mix --rate 1e9 --mu 1e-3", "pool"),
        ("simulate mix --rate nan", "number"),
        ("simulate mix --svg x.svg", "--sweep"),
        ("simulate mix --sweep nu=1", "loop-rate, mu, rate"),
        ("simulate network --corrupt 1.5", "--corrupt"),
        ("simulate network --layers 0", "--layers"),
        ("simulate network --sweep layers=1.5", "right kind"),
        ("simulate network --senders 1000000 --duration 1000000", "hours"),
        ("simulate attack --threshold 1", "--threshold"),
        ("plan --users 0", "--users"),
        ("plan --users 10 --provider-cores 2000", "--provider-cores"),
        ("plan --users 10 --core-rate 1 --provider-cores 1", "no number of nodes"),
        ("plan --users 10 --entropy 30", "12 minutes"),
        ("plan --users 10 --latency 0s", "above zero"),
    ] {
        run(&mut loopmix(arguments), b"").failed(2, &[word]);
    }
}

#[test]
fn a_plan_meets_its_target_and_warns_of_thin_traffic() {
    let needs = "plan --users 60000 --mix-loop-rate 0 --core-rate 100000";
    let plan = json(&format!("{needs} --latency 2s"));
    assert_near(&plan["mean_delay_ms"], 500.0, 1e-6);
    assert_near(&plan["mix"]["pool_mean"], 50_000.0, 1e-3);
    assert_near(&plan["latency_ms"]["p99"], 5022.6, 0.1);
    assert_near(&plan["mix"]["megabits_out"], 1200.0, 1e-6);
    assert!(
        plan["mix"]["cores"] == 2
            && plan["provider"]["cores"] == 5
            && plan["warnings"].as_array().unwrap().is_empty()
    );
    assert_near(&json(&format!("{needs} --entropy 12"))["entropy_bits"], 12.0, 1e-3);

    let thin = run(&mut loopmix("plan --users 2 --mix-loop-rate 0 --core-rate 1000"), b"");
    assert!(thin.text().contains("cores") && thin.stderr.contains("at a mix, under 2"));
}

#[test]
fn a_plan_names_the_limit_that_binds_and_gives_enough_providers() {
    let needs = "plan --users 500000 --providers 1 --mix-loop-rate 0 --core-rate 50000";
    for (flags, limit, providers) in [
        // 16 tags a user and second, twice over, for 1,294 s.
        ("--offline-mail-rate 0", "filter", 6),
        ("--users-per-core 1000", "cores", 16),
        ("--store-rate 5000", "store", 20),
        // With a pull every 4 s, all of a user's mail and loops go to the store too.
        ("--pull-rate 3 --offline-mail-rate 1", "store", 500),
        // 17 datagrams of 12,000 bits leave for a user in a second.
        ("--provider-bandwidth 10", "bandwidth", 21),
    ] {
        let plan = json(&format!("{needs} {flags}"));
        assert!(plan["provider_limit"] == limit && plan["providers"] == providers, "{plan:#}");
        let each = plan["users_per_provider"][limit].as_u64().unwrap();
        assert_eq!(500_000_u64.div_ceil(each), providers, "{plan:#}");
        assert!(plan["warnings"][0].as_str().unwrap().contains(limit));
    }
    assert_eq!(json(&format!("{needs} --provider-memory 4"))["provider_limit"], "memory");
}

#[test]
fn a_node_takes_every_setting_that_a_plan_gives() {
    let net = Net::init("--mixes-per-layer 1 --providers 1");
    for flags in [
        "--users 1 --pull-rate 0 --mix-loop-rate 0",
        "--users 4000000000",
        "--users 4000000000 --epoch 10s --provider-cores 1024 --provider-memory 1e5 --provider-bandwidth 1e4 --store-rate 1e9",
        "--users 3000000 --latency 10m --epoch 24h",
    ] {
        let plan = json(&format!("plan {flags} --core-rate 1e7"));
        for (role, member) in [("mix", "mix-1-1"), ("provider", "provider-1")] {
            let node = &plan[role];
            let config = std::fs::read_to_string(net.config(member)).unwrap();
            let mut config = format!(
                "{}[dataplane]\nworkers = {}\nheld_packets = {}\nmax_rate = {}\n",
                &config[..config.find("[dataplane]").unwrap()],
                node["cores"],
                node["held_packets"],
                node["max_rate"]
            );
            if role == "provider" {
                config += &format!("[users]\nbuffer = {}\n", node["buffer"]);
            }
            let file = ConfigFile::draft(&net.config(member), &config);
            NodeConfig::from_file(&file)
                .unwrap_or_else(|error| panic!("{flags}: {error}\n{config}"));
        }
    }
}

#[test]
fn a_real_mix_has_the_pool_and_the_entropy_of_the_model() {
    compare_with_one_ideal_pool(1);
}

#[test]
fn a_real_mix_with_two_workers_has_the_entropy_of_one_pool() {
    if std::thread::available_parallelism().unwrap().get() < 2 {
        return loopmix_testkit::skip("two cores");
    }
    compare_with_one_ideal_pool(2);
}

/// The limits are five deviations or more from what a correct mix gives. A starved machine can only
/// lengthen delays, so the upper limit is the wider.
fn compare_with_one_ideal_pool(workers: usize) {
    let load = "--rate 200 --mean-delay 150ms --seconds 4";
    let mix = json(&format!("bench poisson {load} --workers {workers}"));
    let figure = |key: &str| mix[key].as_f64().unwrap();
    assert!(figure("departures") > 300.0, "{mix}");
    assert!(figure("pool_mean") > 0.65 * figure("pool_formula"), "{mix}");

    assert_near(&mix["entropy_simulated"], (E * figure("pool_formula")).log2(), 0.2);
    // Half the delay would cost one bit.
    let excess_bits = figure("entropy_bits") - figure("entropy_simulated");
    assert!((-0.5..1.0).contains(&excess_bits), "{mix}");
}

#[test]
fn loops_in_a_real_network_take_no_less_than_their_four_delays() {
    let point = &json("bench deployment latency --clients 5 --duration 3s")["points"][0];
    let figure = |key: &str| point[key].as_f64().unwrap();
    assert!(figure("throughput") > 0.0 && figure("loops") >= 60.0, "{point}");
    // Gamma(4, 500 ms) has a mean of 2,000 ms and a deviation of 1,000 ms.
    let standard_error = 1000.0 / figure("loops").sqrt();
    assert!(figure("latency_mean_ms") > 2000.0 - 5.0 * standard_error, "{point}");
}
