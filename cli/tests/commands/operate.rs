//! `init`, `net`, `status` and metrics, as an operator meets them.

use std::os::unix::fs::MetadataExt;

use loopmix_directory::WebClient;
use loopmix_testkit::{Process, Signal, eventually};

use crate::support::net::{Net, TINY_NET, number};
use crate::support::{loopmix, run};

#[test]
fn init_makes_a_private_identity_and_never_replaces_it() {
    let dir = tempfile::tempdir().unwrap();
    let init = |name: &str, flags: &str| {
        run(loopmix(&format!("init {flags}")).arg(dir.path().join(name)), b"")
    };
    let key = init("authority", "--role authority --json").json()["identity"].take();
    let flags = format!(
        "--listen 127.0.0.1:7400 --authority http://127.0.0.1:7401 --authority-key {}",
        key.as_str().unwrap()
    );
    let advice = init("mix-a", &flags).text().to_owned();
    let config = dir.path().join("mix-a/config.toml");
    let identity = dir.path().join("mix-a/state/identity.key");
    assert_eq!(identity.metadata().unwrap().mode() & 0o777, 0o600);
    run(loopmix("check --config").arg(&config), b"").text();

    init("mix-a", &flags).failed(1, &["config.toml exists"]);
    std::fs::remove_file(config).unwrap();
    assert_eq!(init("mix-a", &flags).text(), advice);

    let authority = dir.path().join("authority/config.toml");
    let admitted =
        std::fs::read_to_string(&authority).unwrap() + &advice[advice.find("[[").unwrap()..];
    std::fs::write(&authority, admitted).unwrap();
    assert!(
        run(loopmix("check --config").arg(&authority), b"").text().contains("name = \"mix-a\"")
    );

    init("mix-b", "").failed(2, &["--authority-key"]);
    init("mix-b", &flags.replace("127.0.0.1:7400", "0.0.0.0:7400")).failed(2, &["address"]);
    assert!(!dir.path().join("mix-b").exists());
}

#[test]
fn net_init_refuses_what_cannot_work_and_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    for (flags, word) in [
        ("--providers 0", "provider"),
        ("--layers 11", "--layers"),
        ("--mixes-per-layer 40", "limit"),
        ("--epoch 5", "unit"),
        ("--epoch 1500ms", "whole seconds"),
        ("--epoch 5s --mean-delay 1m", "too short"),
        ("--loop-rate nan", "rate"),
        ("--base-port 65535", "--base-port"),
    ] {
        run(loopmix(&format!("net init {flags}")).arg(dir.path()), b"").failed(2, &[word]);
    }
    run(loopmix("net up").arg(dir.path()), b"").failed(2, &["net init"]);
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);

    let net = Net::init("");
    run(loopmix("net init").arg(net.path("")), b"").failed(1, &["exists"]);
}

#[test]
fn a_mistake_in_a_node_entry_is_named_by_line() {
    let net = Net::init("");
    let text = std::fs::read_to_string(net.config("authority")).unwrap();
    let line = format!("line {}", 1 + text.lines().position(|line| line == "layer = 3").unwrap());
    net.edit("authority", "layer = 3", "layer = 4");
    run(&mut net.verb("check", "authority"), b"").failed(2, &[&line, "node[5].layer", "1 to 3"]);
}

#[test]
fn net_up_runs_a_network_with_longer_headers_and_takes_it_down_however_it_ends() {
    let net = Net::init("--layers 4 --mixes-per-layer 1 --providers 1 --mean-delay 5ms");
    let silent = || net.names.iter().all(|n| run(&mut net.verb("status", n), b"").code == Some(1));
    run(&mut net.verb("status", "mix-1-1"), b"").failed(1, &["loopmix run --config"]);
    for signal in [Signal::SIGKILL, Signal::SIGINT] {
        let mut up = Process::spawn(loopmix("net up").arg(net.path("")));
        net.see_loops_return("mix-3-1", 3);
        run(&mut net.verb("run", "mix-3-1"), b"").failed(1, &["another loopmix process"]);
        up.signal(signal);
        assert_eq!(up.wait().success(), signal == Signal::SIGINT);
        eventually("silence", silent);
    }
    let _occupant = std::net::TcpListener::bind(net.ports.address(0)).unwrap();
    run(loopmix("net up").arg(net.path("")), b"").failed(1, &["authority could not start", "port"]);
    assert!(silent());
}

#[test]
fn status_and_metrics_account_for_every_packet() {
    let mut net = Net::init(TINY_NET);
    net.edit(
        "mix-1-1",
        "runtime_dir",
        &format!("metrics = \"{}\"\nruntime_dir", net.ports.address(50)),
    );
    net.start_all_but(&[]);
    let junk = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    junk.send_to(b"junk", net.ports.address(1)).unwrap();
    net.see_loops_return("mix-1-1", 20);
    net.until("mix-1-1", "a balance", |status| {
        let sum = |keys: &[&str]| keys.iter().map(|key| number(&status[key])).sum::<u64>();
        let dropped: u64 = status["dropped"].as_object().unwrap().values().map(number).sum();
        sum(&["received", "originated"]) == sum(&["forwarded", "delivered", "held"]) + dropped
    });

    let url = format!("http://{}/metrics", net.ports.address(50));
    let page = WebClient::new(None).unwrap().get(&url.parse().unwrap(), 1 << 20).unwrap().unwrap();
    let page = String::from_utf8(page).unwrap();
    let value = |name: &str| {
        let line = page.lines().find_map(|line| line.strip_prefix(&format!("loopmix_{name} ")));
        line.unwrap_or_else(|| panic!("no {name} in\n{page}")).parse::<f64>().unwrap()
    };
    assert_eq!(value("dropped_total{reason=\"wrong_size\"}"), 1.0);
    assert_eq!(value("dropped_total{reason=\"receive_ring_full\"}"), 0.0);
    assert_eq!(value("loop_latency_seconds_bucket{le=\"+Inf\"}"), value("loops_returned_total"));
    assert!(value("lateness_seconds_count") >= 20.0 && value("filter_fill_ratio") > 0.0);
    assert!(value("epoch") > 0.0 && value("pool_capacity") > value("pool_packets"));
    let busy = value("worker_load_ratio{worker=\"0\"}");
    assert!(value("worker_capacity_used_ratio{worker=\"0\"}") <= busy && busy <= 1.0);
    assert_eq!(value("loop_suspect{node=\"provider-1\"}"), 0.0);
}
