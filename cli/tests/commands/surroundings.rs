//! A process in unhelpful surroundings: a log that nobody reads, a front end that refuses it, text
//! from outside, and too little memory.

use std::io::{BufRead, BufReader, Write};

use loopmix_base::http::{self, Response, Server, StatusCode};
use loopmix_testkit::{Process, Programs, have_root};
use nix::fcntl::{FcntlArg, fcntl};

use crate::support::net::{Net, TINY_NET, says};
use crate::support::{binary_path, loopmix, run};

const HOSTILE: &str = "a\u{1b}[2J\u{9b}\u{202e}b";

#[track_caller]
fn assert_harmless(text: &str) {
    assert!(
        text.contains(r"\u202e") && !text.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
        "{text:?}"
    );
}

#[test]
fn a_node_forwards_and_stops_while_nothing_reads_its_log() {
    let mut net = Net::init(&format!("{TINY_NET} --epoch 2s"));
    let (reader, mut writer) = std::io::pipe().unwrap();
    let room = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![b'\n'; room as usize]).unwrap();
    let mut command = net.verb("run", "mix-1-1");
    net.adopt("mix-1-1", Process::spawn_logging_to(&mut command, writer));
    drop(command);
    net.start_all_but(&["mix-1-1"]);
    let first = net.epoch_at("mix-1-1");
    net.until("mix-1-1", "two new epochs", |s| s["epoch"].as_u64() > Some(first + 1));
    net.see_loops_return("mix-1-1", 5);

    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("listens on")), "the first line has waited");
}

#[test]
fn a_front_end_that_refuses_is_named_and_no_password_is_shown() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    let refuse = |_| Response::text(StatusCode::FORBIDDEN, HOSTILE);
    let _front_end = Server::start(http::listen(net.ports.address(0)).unwrap(), refuse).unwrap();
    for name in ["mix-1-1", "client-1"] {
        net.edit(name, "http://", "http://user:hunter2@");
        net.edit(
            name,
            "[network]",
            &format!("[network]\nmirrors = ['http://hunter2@{}']", net.ports.address(9)),
        );
        net.start(name);
        net.process(name).wait_for_log("403 Forbidden");
        net.until(name, "the refusal", |s| says(s, "403 Forbidden; check the URL's password"));
        let shown =
            ["status", "status --json", "check"].map(|verb| run(&mut net.verb(verb, name), b""));
        let all = shown.iter().map(|ran| ran.text()).collect::<String>() + &net.process(name).log();
        assert!(all.contains("***@") && !all.contains("hunter2"), "{all}");
    }
    net.until("mix-1-1", "the refusal of its post", |s| says(s, "cannot post"));
    assert_harmless(run(&mut net.verb("status", "mix-1-1"), b"").text());
    assert_harmless(&net.process("mix-1-1").log());
}

#[test]
fn names_and_values_cannot_control_a_terminal() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let key = "09".repeat(32);
    run(net.verb("user add", "provider-1").args(["a\u{202e}b", &key]), b"").text();
    for verb in ["user list", "user list --json"] {
        assert_harmless(run(&mut net.verb(verb, "provider-1"), b"").text());
    }
    assert_harmless(
        &run(net.verb("user remove", "provider-1").arg(HOSTILE), b"")
            .stderr
            .replace("\\u{202e}", r"\u202e"),
    );
    assert_harmless(&run(loopmix("check -c").arg(HOSTILE), b"").stderr);
    net.edit("mix-1-1", "[dataplane]", "[dataplane]\nbackend = \"\\u001b[2J\\u202e\"");
    assert_harmless(&run(&mut net.verb("check", "mix-1-1"), b"").stderr);
    net.edit("provider-1", "[dataplane]", "[dataplane]\ninterface = \"\\u202e\"");
    assert_harmless(run(&mut net.verb("check", "provider-1"), b"").text());
}

/// Docker gives a container 64 MiB of shared memory.
#[test]
fn init_fits_a_node_to_a_small_host_and_a_node_that_cannot_fit_says_what_would() {
    let Some(programs) = Programs::find("mount sh unshare").filter(|_| have_root()) else { return };
    for (memory_kib, shared_memory, cause) in
        [(500_000, "64g", "MiB of memory"), (8_000_000, "64m", "/dev/shm holds only 64 MiB")]
    {
        let net = Net::init(TINY_NET);
        std::fs::write(net.path("meminfo"), format!("MemTotal: {memory_kib} kB\n")).unwrap();
        let on_small_host = |arguments: &str| {
            let script = format!(
                r#"cd "$1"; mount --bind meminfo /proc/meminfo; mount -t tmpfs -o size={shared_memory} none /dev/shm
                exec "$0" {arguments}"#
            );
            let mut shell = programs.shell_with_private_mounts(&script);
            shell.arg(binary_path()).arg(net.path(""));
            shell
        };
        let (listen, authority) = (net.ports.address(50), net.ports.address(0));
        let init = format!(
            "init small --listen {listen} --authority http://{authority} --authority-key {}",
            "09".repeat(32)
        );
        assert!(run(&mut on_small_host(&init), b"").text().contains("To fit this host"));
        Process::spawn(&mut on_small_host("run -c small")).wait_for_log("listens on");

        let config = std::fs::read_to_string(net.config("small")).unwrap();
        let (defaults, _) = config.split_once("# Lower").unwrap();
        std::fs::write(net.config("small"), defaults).unwrap();
        let refusal = run(&mut on_small_host("run -c small"), b"");
        refusal.failed(1, &[cause]);
        let advice = Vec::from_iter(refusal.stderr.split('`').skip(1).step_by(2)).join("\n");
        std::fs::write(net.config("small"), format!("{defaults}{advice}")).unwrap();
        Process::spawn(&mut on_small_host("run -c small")).wait_for_log("listens on");
    }
}

#[test]
fn a_sign_in_page_and_https_to_a_plain_port_are_named() {
    let mut net = Net::init(TINY_NET);
    let page = |_| Response::text(StatusCode::OK, "\n<!DOCTYPE html><title>Wi-Fi</title>");
    let _portal = Server::start(http::listen(net.ports.address(0)).unwrap(), page).unwrap();
    net.edit("provider-1", "http://", "https://");
    for (name, cause) in [("mix-1-1", "with a web page"), ("provider-1", "does not speak HTTPS")] {
        net.start(name);
        net.until(name, cause, |s| says(s, cause) && says(s, "cannot post"));
    }
}

#[test]
fn a_limit_on_file_sizes_or_cores_is_named() {
    let Some(programs) = Programs::find("sh") else { return };
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let limited = |arguments: &str| {
        let script = format!(r#"cd "$1"; ulimit -f 1; exec "$0" {arguments}"#);
        run(programs.command("sh").args(["-c", &script]).arg(binary_path()).arg(net.path("")), b"")
    };
    limited("run -c provider-1").failed(1, &["File too large"]);
    std::fs::create_dir(net.path("backups")).unwrap();
    limited("backup -c mix-1-1 backups/mix").failed(1, &["ulimit -f"]);
    assert_eq!(std::fs::read_dir(net.path("backups")).unwrap().count(), 0);

    net.edit("mix-1-1", "pin = false", "workers = 2\ncores = [0, 0]");
    Process::spawn(&mut net.verb("run", "mix-1-1"))
        .wait_for_log("2 workers are pinned to 1 core(s)");
}
