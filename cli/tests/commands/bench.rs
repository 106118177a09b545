//! `loopmix bench`, on runs too small to say anything about speed.

use std::fs;
use std::process::{Command, Output};

use loopmix_testkit::{
    Host, PortBlock, Postgres, Process, Programs, Signal, eventually, have_io_uring, have_root,
};
use serde_json::Value;
use tempfile::TempDir;

const LOOPMIX: &str = env!("CARGO_BIN_EXE_loopmix");
/// So few packets fit in every queue on their way, so even a starved machine loses none.
const TINY: &str = "--rate 300 --seconds 0.5 --mean-delay 5ms --filter-capacity 0";

/// A benchmark with a scratch folder of its own, which it must leave empty.
struct Bench {
    command: Command,
    scratch: TempDir,
}

impl Bench {
    fn new(arguments: &str) -> Self {
        Self::through(Command::new(LOOPMIX), arguments)
    }

    /// As root, but with no capabilities.
    fn without_capabilities(programs: &Programs, arguments: &str) -> Self {
        let mut setpriv = programs.command("setpriv");
        setpriv.args(["--bounding-set=-all", "--inh-caps=-all", LOOPMIX]);
        Self::through(setpriv, arguments)
    }

    fn through(mut command: Command, arguments: &str) -> Self {
        let scratch = tempfile::tempdir().expect("a scratch folder");
        command.arg("bench").args(arguments.split(' ')).env("TMPDIR", scratch.path());
        Self { command, scratch }
    }

    fn leftovers(&self) -> usize {
        fs::read_dir(self.scratch.path()).expect("the scratch folder remains").count()
    }

    /// Returns standard output and standard error.
    #[track_caller]
    fn exits_with(mut self, code: i32) -> (String, String) {
        let Output { status, stdout, stderr } = self.command.output().expect("loopmix runs");
        let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into());
        assert_eq!(status.code(), Some(code), "{:?}\n{stdout}{stderr}", self.command);
        assert_eq!(self.leftovers(), 0);
        (stdout, stderr)
    }
}

#[test]
fn every_data_plane_benchmark_runs_on_kem() {
    let forward = format!("forward --backend mio {TINY}");
    for verb in [&forward, "unwrap --seconds 0.1", "memory --seconds 0.1"] {
        let (report, _) = Bench::new(&format!("{verb} --format kem --json")).exits_with(0);
        assert_eq!(parse(&report)["format"], "kem");
    }
}

#[track_caller]
fn parse(json: &str) -> Value {
    serde_json::from_str(json).expect("one JSON object")
}

#[track_caller]
fn report(arguments: &str) -> Value {
    parse(&Bench::new(&format!("{arguments} --json")).exits_with(0).0)
}

#[track_caller]
fn number(report: &Value, key: &str) -> f64 {
    report[key].as_f64().unwrap_or_else(|| panic!("`{key}` is not a number in {report:#}"))
}

/// Every packet that was offered came out, once, intact and not early.
#[track_caller]
fn assert_lossless(report: &Value) {
    assert_sane(report);
    let offered = number(report, "offered");
    let counts = ["forwarded", "verified", "dropped", "lost"].map(|key| number(report, key));
    assert_eq!(counts, [offered, offered, 0.0, 0.0], "{report:#}");
}

/// What holds even at saturation, where a veth or the sink's socket can overflow uncounted.
#[track_caller]
fn assert_sane(report: &Value) {
    let count = |key| number(report, key);
    assert!(0.0 < count("verified") && count("verified") <= count("forwarded"), "{report:#}");
    assert_eq!([count("wrong"), count("early")], [0.0; 2], "{report:#}");
    assert!(count("forwarded") + count("dropped") <= count("offered"), "{report:#}");

    let reasons = report["dropped_by_reason"].as_object().expect("drops by reason");
    assert!(reasons.keys().all(|reason| reason == "receive_ring_full"), "{report:#}");

    // The rate may claim no packet that the sink did not see.
    let claimed = (count("packets_per_second") * count("window_seconds")).round();
    assert!((1.0..=count("forwarded")).contains(&claimed), "{report:#}");
    assert!(count("pps_per_core") > 0.0 && count("cpu_ns_per_packet") > 0.0, "{report:#}");
    let quantiles = ["p50", "p99", "p999"].map(|key| number(&report["lateness_us"], key));
    assert!(quantiles[0] > 0.0 && quantiles.is_sorted(), "{report:#}");
    assert!(report["kernel"].is_string() && report.get("xdp_mode").is_some(), "{report:#}");
}

/// A fixed rate, then saturation with the largest packets and as many as two workers.
fn forwards_on(backend: &str, xdp_mode: Value) {
    let paced = report(&format!("forward --backend {backend} {TINY}"));
    assert_lossless(&paced);
    assert_eq!((&paced["backend"], &paced["xdp_mode"]), (&backend.into(), &xdp_mode));
    assert!(number(&paced, "offered") <= 150.0 && paced["workers"] == 1, "{paced:#}");

    let workers = std::thread::available_parallelism().map_or(1, usize::from).min(2);
    let saturated = report(&format!(
        "forward --backend {backend} --seconds 0.05 --mean-delay 0s --kernel portable \
         --payload-bytes 3383 --workers {workers}"
    ));
    assert_sane(&saturated);
    assert!(saturated["workers"] == workers && saturated["packet_bytes"] == 3731, "{saturated:#}");
    assert_eq!(saturated["kernel"], "portable");
}

#[test]
fn forward_on_mio() {
    forwards_on("mio", Value::Null);
}

#[test]
fn forward_on_io_uring() {
    if have_io_uring() {
        forwards_on("io-uring", Value::Null);
    }
}

#[test]
fn forward_on_xdp() {
    if have_root() {
        forwards_on("xdp", "copy".into());
        // The largest packets take generic XDP; these saturate the native kind.
        assert_sane(&report("forward --backend xdp --seconds 0.05 --payload-bytes 2065"));
    }
}

#[test]
fn forward_prints_for_people_and_shows_progress() {
    let (stdout, stderr) = Bench::new(&format!("forward {TINY} --busy-poll")).exits_with(0);
    assert!(stdout.contains("packets/s per core") && stdout.contains("0 wrong"), "{stdout}");
    assert!(stderr.contains("preparing 150 packets"), "{stderr}");
}

#[test]
fn root_gets_xdp_and_others_are_told_why_not() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("setpriv") else { return };
    assert_eq!(report(&format!("forward {TINY}"))["backend"], "xdp");

    let (stdout, stderr) =
        Bench::without_capabilities(&programs, &format!("forward {TINY} --json")).exits_with(0);
    assert_lossless(&parse(&stdout));
    assert_ne!(parse(&stdout)["backend"], "xdp");
    assert!(stderr.contains("socket backend on loopback"), "{stderr}");

    let (stdout, stderr) =
        Bench::without_capabilities(&programs, "forward --backend xdp").exits_with(1);
    assert!(stdout.is_empty() && stderr.contains("takes root"), "{stderr}");
}

#[test]
fn ctrl_c_leaves_nothing_behind_in_any_phase() {
    for (arguments, phase) in [
        ("forward --rate 1000 --seconds 100", "preparing"),
        ("forward --rate 1 --seconds 600", "forwarding"),
        ("forward --rate 1000 --seconds 0.1 --mean-delay 1m", "waiting for held packets"),
    ] {
        let mut bench = Bench::new(arguments);
        let mut process = Process::spawn(&mut bench.command);
        process.wait_for_log(phase);
        assert_eq!(bench.leftovers(), 1, "{phase}");
        process.signal(Signal::SIGINT);
        assert_eq!(process.wait().code(), Some(1), "{phase}");
        process.wait_for_log("interrupted");
        assert_eq!(bench.leftovers(), 0, "{phase}");
    }
}

#[test]
fn unwrap_reports_one_rate_in_two_ways() {
    let report = report("unwrap --kernel portable --seconds 0.05");
    assert!(report["kernel"] == "portable" && report["workers"] == 1, "{report:#}");
    assert_eq!(report["packet_bytes"], 1372);
    let product = number(&report, "ns_per_packet") * number(&report, "packets_per_second");
    assert!((product / 1e9 - 1.0).abs() < 1e-6, "{report:#}");

    let (stdout, _) = Bench::new("unwrap --seconds 0.01 --payload-bytes 2065").exits_with(0);
    assert!(stdout.contains("2413 bytes") && stdout.contains("packets/s"), "{stdout}");
}

#[test]
fn a_bad_value_is_bad_usage_and_names_its_flag() {
    for (verb, flag, values) in [
        ("unwrap", "--kernel", "sse"),
        ("unwrap", "--workers", "0 100000"),
        ("unwrap", "--seconds", "0 NaN"),
        ("unwrap", "--payload-bytes", "32 99999999"),
        ("forward", "--backend", "dpdk"),
        ("forward", "--workers", "0 100000"),
        ("forward", "--seconds", "0 -1 inf soon"),
        ("forward", "--rate", "0 -5 NaN 1e30"),
        ("forward", "--mean-delay", "50 2h"),
        ("forward", "--payload-bytes", "0 4000"),
        ("provider", "--users", "0 20000000"),
        ("provider", "--scenario", "flood"),
        ("provider", "--store", "mysql"),
        ("provider", "--pull-size", "0 4 65"),
        ("provider", "--pull-interval", "1ms 2h"),
        ("provider", "--offline-mail-rate", "-1 4 NaN"),
        ("provider", "--link-version", "0 3"),
    ] {
        for value in values.split(' ') {
            let (stdout, stderr) = Bench::new(&format!("{verb} {flag} {value}")).exits_with(2);
            assert!(stdout.is_empty() && stderr.contains(flag), "{flag} {value}: {stderr}");
        }
    }
}

#[test]
fn every_stage_reports_a_time() {
    let stages =
        |arguments: &str| report(arguments)["stages_ns"].as_object().expect("stages").clone();
    let forward = stages(&format!("forward --backend mio {TINY}"));
    let names =
        ["open_link", "receive", "release", "replay_check", "seal_and_hold", "send", "unwrap"];
    assert!(forward.keys().eq(names) && forward.values().all(|nanos| nanos.as_f64() > Some(0.0)));
    assert!(stages("unwrap --seconds 0.1")["curve"].as_f64() > Some(0.0));
}

#[test]
fn the_memory_benchmark_holds_the_pool_and_the_tags_that_it_is_given() {
    const HELD: f64 = 30_000.0;
    const TAGS: f64 = 200_000.0;
    /// Packets in the fair queue or in the current batch are held, but have no tag yet.
    const UNTAGGED: f64 = 2048.0 + 64.0;
    // The pool decays while a busy machine fills it. The slowest kernel has the longest delays.
    let flags = format!("--kernel portable --seconds 0.3 --held {HELD} --filter-tags {TAGS}");
    let report = report(&format!("memory {flags}"));
    let unwrapped = number(&report, "filter_tags") - TAGS;
    assert!(unwrapped > 0.0 && number(&report, "packets_per_second") > 0.0, "{report}");
    // The load alone could not have put more in the pool than this.
    let from_the_load = unwrapped + UNTAGGED;
    let held = number(&report, "held");
    assert!(from_the_load < held && held <= HELD + from_the_load, "{report}");
}

#[test]
fn a_sweep_reuses_its_packets_without_replays_and_draws_a_picture() {
    let picture = tempfile::NamedTempFile::new().unwrap();
    let report = report(&format!(
        "sweep --backend mio --seconds 0.1 --mean-delay 2ms --svg {}",
        picture.path().display()
    ));
    let steps = report["steps"].as_array().unwrap();
    assert_eq!(steps.len(), 8);
    for step in steps {
        let reasons = step["dropped_by_reason"].as_object().unwrap();
        assert!(number(step, "verified") > 0.0 && !reasons.contains_key("replay"), "{step:#}");
    }
    assert!(fs::read_to_string(picture).unwrap().contains("99th percentile"));
}

/// Whether a trial was offered in full, and the router kept pace and lost under 0.1%.
fn meets_the_limits(step: &Value) -> bool {
    let offered = number(step, "offered");
    let offered_in_full = offered >= 0.98 * number(step, "rate") * number(step, "seconds");
    let kept_pace = number(step, "pace") + number(step, "lost") / offered >= 0.98;
    offered_in_full && kept_pace && 1.0 - number(step, "forwarded") / offered < 0.001
}

#[test]
fn two_hosts_report_the_highest_rate_that_met_the_limits() {
    if !have_root() {
        return;
    }
    let router = Host::create();
    let load = Host::create();
    router.link("eth0", &load, "eth0", 2);
    router.ip("addr add 192.0.2.1/24 dev eth0");
    load.ip("addr add 192.0.2.2/24 dev eth0");
    let mut serve = Bench::through(
        router.command(LOOPMIX),
        "serve --listen 192.0.2.1:7400 --load-host 192.0.2.2 --interface eth0",
    );
    let mut server = Process::spawn(&mut serve.command);
    server.wait_for_log("waiting");
    let drive = |host: &Host| {
        Bench::through(
            host.command(LOOPMIX),
            "drive 192.0.2.1:7400 --seconds 0.1 --mean-delay 2ms --json",
        )
    };
    assert!(drive(&router).exits_with(1).1.contains("--load-host 192.0.2.1"));

    let outcome = parse(&drive(&load).exits_with(0).0);
    let steps = outcome["steps"].as_array().unwrap();
    assert_eq!(steps.len(), 7);
    for step in steps {
        assert!(step["backend"] == "xdp" && step["workers"] == 2, "{step:#}");
        assert!(number(step, "verified") > 0.0 && step["wrong"] == 0, "{step:#}");
    }
    // Which trials pass depends on the machine's load. What follows from them does not.
    let passed = steps.iter().filter(|step| meets_the_limits(step));
    let best = passed.map(|step| number(step, "rate")).fold(0.0, f64::max);
    assert_eq!(number(&outcome, "packets_per_second"), best, "{outcome:#}");
    assert!(server.wait().success() && serve.leftovers() == 0);
}

#[test]
fn drive_stops_on_a_signal_while_it_waits_for_an_answer() {
    let ports = PortBlock::reserve();
    let router = ports.address(0);
    let flags = format!("serve --listen {router} --load-host 127.0.0.1 --backend mio");
    let mut serve = Bench::new(&flags);
    let mut server = Process::spawn(&mut serve.command);
    server.wait_for_log("waiting");
    let mut drive = Bench::new(&format!("drive {router} --seconds 0.5"));
    let mut driver = Process::spawn(&mut drive.command);
    driver.wait_for_log("preparing");
    server.signal(Signal::SIGSTOP);
    // The first thing that a trial does is to ask for the router's status.
    let waits_for_an_answer = || {
        let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
        let ours = format!(":{:04X}", router.port());
        sockets.lines().map(|line| Vec::from_iter(line.split_whitespace())).any(|fields| {
            fields[1].ends_with(&ours) && fields[3] == "01" && !fields[4].ends_with(":00000000")
        })
    };
    eventually("an unread request", waits_for_an_answer);
    driver.signal(Signal::SIGTERM);
    assert_eq!(driver.wait().code(), Some(1));
    driver.wait_for_log("interrupted");
}

/// A starved machine may answer late, but so few datagrams fit in every queue.
const FEW_USERS: &str = "provider --users 20 --seconds 1";

#[test]
fn a_provider_gives_simulated_users_all_their_mail_and_only_the_offline_ones_cost_a_write() {
    let backends = [("mio", true), ("io-uring", have_io_uring()), ("xdp", have_root())];
    for (backend, _) in backends.into_iter().filter(|(_, is_there)| *is_there) {
        let report = report(&format!("{FEW_USERS} --backend {backend} --offline-mail-rate 1"));
        let count = |key| number(&report, key);
        assert_eq!(report["backend"], backend);
        assert!(count("pulls") > 0.0 && count("packets") > 0.0, "{report:#}");
        assert!(0.0 < count("written_mail") && count("written_mail") < count("mail"), "{report:#}");
        assert!(count("users_per_core") > 0.0 && count("worker_share") > 0.0, "{report:#}");
        assert!(report["stages_ns"]["answer"].as_f64() > Some(0.0), "{report:#}");
    }
}

#[test]
fn a_provider_stays_out_of_a_namespace_if_its_store_is_on_the_hosts_network() {
    let Some(server) = Postgres::start() else { return };
    let url = format!("{}?sslmode=disable", server.url());
    let arguments = format!("{FEW_USERS} --offline-mail-rate 1 --store {url}");
    let report = report(&arguments);
    assert!(report["store"] == "postgres" && number(&report, "written_mail") > 0.0, "{report:#}");
    assert_eq!(server.sql("SELECT count(*) FROM loopmix_accounts").trim(), "0");

    let (_, refusal) = Bench::new(&format!("{arguments} --backend xdp")).exits_with(2);
    assert!(refusal.contains("name the server's Unix socket"), "{refusal}");
}

#[test]
fn simulated_users_get_in_again_after_a_restart_and_in_the_next_epoch() {
    let after = |scenario| report(&format!("{FEW_USERS} --backend mio --scenario {scenario}"));
    assert!(number(&after("restart --link-version 1"), "readmission_seconds") > 0.0);
    assert!(number(&after("epoch-change --pull-interval 200ms"), "pulls") > 0.0);
}

#[test]
fn a_provider_can_be_fed_from_memory() {
    let report = report("provider --scenario memory --users 5000 --seconds 0.2");
    assert!(report["backend"] == "memory" && number(&report, "pulls_per_second") > 0.0, "{report}");
}
