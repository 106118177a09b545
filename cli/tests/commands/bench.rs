//! `loopmix bench`, on runs too small to say anything about speed.

use std::fs;
use std::process::{Command, Output};

use loopmix_testkit::{Host, PortBlock, Process, Signal, eventually, have_root};
use serde_json::Value;
use tempfile::TempDir;

const LOOPMIX: &str = env!("CARGO_BIN_EXE_loopmix");
const TINY: &str = "--rate 400 --seconds 0.5 --mean-delay 5ms";

/// A benchmark with a scratch folder of its own, which it must leave empty.
struct Bench {
    command: Command,
    scratch: TempDir,
}

impl Bench {
    fn new(arguments: &str) -> Self {
        Self::through(Command::new(LOOPMIX), arguments)
    }

    /// As root, but with none of root's powers.
    fn powerless(arguments: &str) -> Self {
        let mut setpriv = Command::new("setpriv");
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

#[track_caller]
fn assert_sane(report: &Value) {
    let [offered, forwarded, verified, wrong, early, dropped, lost] =
        ["offered", "forwarded", "verified", "wrong", "early", "dropped", "lost"]
            .map(|key| number(report, key));
    assert!(0.0 < verified && verified <= forwarded, "{report:#}");
    assert_eq!((wrong, early, forwarded + dropped + lost), (0.0, 0.0, offered), "{report:#}");

    let reasons = report["dropped_by_reason"].as_object().expect("drops by reason");
    assert_eq!(reasons.values().filter_map(Value::as_f64).sum::<f64>(), dropped);
    assert!(reasons.keys().all(|reason| reason == "receive_ring_full"), "{report:#}");

    let product = number(report, "pps_per_core") * number(report, "cpu_ns_per_packet");
    assert!((product / 1e9 - 1.0).abs() < 1e-6, "{report:#}");
    let quantiles = ["p50", "p99", "p999"].map(|key| number(&report["lateness_us"], key));
    assert!(quantiles[0] > 0.0 && quantiles.is_sorted(), "{report:#}");
    assert!(report["kernel"].is_string() && report.get("xdp_mode").is_some(), "{report:#}");
}

/// A fixed rate, then saturation with the largest packets and as many as two workers.
fn forwards_on(backend: &str, xdp_mode: Value) {
    let paced = report(&format!("forward --backend {backend} {TINY}"));
    assert_sane(&paced);
    assert_eq!((&paced["backend"], &paced["xdp_mode"]), (&backend.into(), &xdp_mode));
    assert!(number(&paced, "offered") <= 200.0 && paced["workers"] == 1, "{paced:#}");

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
    forwards_on("io-uring", Value::Null);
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
    assert!(stderr.contains("preparing 200 packets"), "{stderr}");
}

#[test]
fn root_gets_xdp_and_others_are_told_why_not() {
    if !have_root() {
        return;
    }
    assert_eq!(report(&format!("forward {TINY}"))["backend"], "xdp");

    let (stdout, stderr) = Bench::powerless(&format!("forward {TINY} --json")).exits_with(0);
    assert_sane(&parse(&stdout));
    assert_ne!(parse(&stdout)["backend"], "xdp");
    assert!(stderr.contains("socket backend on loopback"), "{stderr}");

    let (stdout, stderr) = Bench::powerless("forward --backend xdp").exits_with(1);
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
    ] {
        for value in values.split(' ') {
            let (stdout, stderr) = Bench::new(&format!("{verb} {flag} {value}")).exits_with(2);
            assert!(stdout.is_empty() && stderr.contains(flag), "{flag} {value}: {stderr}");
        }
    }
}

#[test]
fn the_stages_account_for_a_packets_time() {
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
    // The pool decays while a busy machine fills it. The slowest kernel has the longest delays.
    let report = report("memory --kernel portable --seconds 0.3 --held 30000 --filter-tags 200000");
    assert!((1..45_000).contains(&report["held"].as_u64().unwrap()), "{report}");
    assert!(
        report["filter_tags"].as_u64() > Some(200_000)
            && report["packets_per_second"].as_f64() > Some(0.0)
    );
}

#[test]
fn a_sweep_reuses_its_packets_without_replays_and_draws_a_picture() {
    let picture = tempfile::NamedTempFile::new().unwrap();
    let report = report(&format!(
        "sweep --backend mio --seconds 0.1 --mean-delay 2ms --svg {}",
        picture.path().display()
    ));
    let steps = report["steps"].as_array().unwrap();
    assert!(
        steps.len() == 8
            && steps
                .iter()
                .all(|step| step["verified"] != 0 && step["dropped_by_reason"]["replay"].is_null())
    );
    assert!(fs::read_to_string(picture).unwrap().contains("99th percentile"));
}

#[test]
fn two_hosts_find_a_rate_without_loss() {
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
    let best = &outcome["packets_per_second"];
    let steps = outcome["steps"].as_array().unwrap();
    assert!(
        steps
            .iter()
            .all(|step| step["backend"] == "xdp" && step["workers"] == 2 && step["wrong"] == 0)
    );
    // A starved generator may keep no pace at all, but a rate that is claimed was met.
    assert!(
        *best == 0.0
            || steps.iter().any(|step| {
                step["rate"] == *best
                    && number(step, "loss") < 0.001
                    && number(step, "pace") >= 0.98
            })
    );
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
