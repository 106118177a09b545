//! Privileges, secrets, and threads that stop.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::net::{Net, TINY_NET, number};
use crate::support::notify_socket::NotifySocket;
use crate::support::run;
use loopmix_testkit::{Host, Process, Programs, have_root};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

/// Each thread's id, and its `/proc` status.
fn threads(process: &Process) -> Vec<(i32, String)> {
    let read = |entry: fs::DirEntry| {
        Some((
            entry.file_name().to_str()?.parse().ok()?,
            fs::read_to_string(entry.path().join("status")).ok()?,
        ))
    };
    let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let threads = Vec::from_iter(tasks.flatten().filter_map(read));
    assert!(threads.len() > 1, "every role has several threads");
    threads
}

#[test]
fn a_node_on_xdp_becomes_its_user_with_no_capabilities_and_still_changes_keys() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("chown") else { return };
    let edge = Host::create();
    let rest = Host::create();
    let mut net = Net::init(&format!("{TINY_NET} --epoch 2s"));
    net.put_on_xdp("mix-1-1", &edge, &rest);
    net.edit("mix-1-1", "runtime_dir", "user = \"nobody\"\nruntime_dir");
    fs::set_permissions(net.path(".."), fs::Permissions::from_mode(0o755)).unwrap();
    edge.enter(|| run(&mut net.verb("run", "mix-1-1"), b"")).failed(1, &["identity.key"]);
    run(programs.command("chown").args(["-R", "nobody"]).arg(net.path("mix-1-1")), b"").text();
    net.start_across("mix-1-1", &edge, &rest);

    let first = number(&net.until("mix-1-1", "service", |s| s["serving"] == true)["epoch"]);
    net.until("mix-1-1", "epochs", |s| {
        s["live_epochs"][0].as_u64() > Some(first) && s["serving"] == true
    });
    net.see_loops_return("mix-1-1", 5);
    let nobody = net.path("mix-1-1").metadata().unwrap().uid();
    let lines = [
        format!("Uid:{}\n", format!("\t{nobody}").repeat(4)),
        format!("CapPrm:\t{:016}\n", 0),
        "NoNewPrivs:\t1".into(),
    ];
    for (_, status) in threads(net.process("mix-1-1")) {
        assert!(lines.iter().all(|line| status.contains(line)), "{status}");
    }
    assert_eq!(net.path("mix-1-1/run").metadata().unwrap().uid(), nobody);
    // The files of a process that cannot be dumped or traced are root's.
    assert_eq!(
        fs::metadata(format!("/proc/{}/mem", net.process("mix-1-1").id())).unwrap().uid(),
        0
    );
}

#[test]
fn an_authority_takes_its_port_and_then_becomes_its_user() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("chown") else { return };
    let host = Host::create();
    let mut net = Net::init(TINY_NET);
    net.edit("authority", &format!(":{}\"", net.ports.base()), ":80\"\nuser = \"nobody\"");
    fs::set_permissions(net.path(".."), fs::Permissions::from_mode(0o755)).unwrap();
    run(programs.command("chown").args(["-R", "nobody"]).arg(net.path("authority")), b"").text();
    net.adopt("authority", host.enter(|| Process::spawn(&mut net.verb("run", "authority"))));
    net.status("authority");
    for (_, status) in threads(net.process("authority")) {
        assert!(status.contains(&format!("CapPrm:\t{:016}\n", 0)), "{status}");
    }
}

#[test]
fn no_role_can_dump_core_and_as_root_none_can_be_swapped() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    let is_root = have_root();
    for name in net.names.clone() {
        net.start(&name);
        let id = net.process(&name).id();
        let limits = fs::read_to_string(format!("/proc/{id}/limits")).unwrap();
        assert!(
            limits
                .lines()
                .any(|line| line.split_whitespace().eq("Max core file size 0 0 bytes".split(' ')))
        );
        if is_root {
            let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
            let locked = status.lines().find_map(|line| line.strip_prefix("VmLck:")).unwrap();
            assert_ne!(locked.trim(), "0 kB", "{name}");
        }
    }
}

#[test]
fn a_stalled_worker_shows_at_once_and_in_the_end_takes_the_node_down() {
    if !have_root() {
        return;
    }
    let mut net = Net::init(TINY_NET);
    let notify_socket = NotifySocket::listen(net.path("notify"));
    let mix = Process::spawn(net.verb("run", "mix-1-1").env("NOTIFY_SOCKET", &notify_socket.path));
    net.adopt("mix-1-1", mix);
    net.start_all_but(&["mix-1-1"]);
    notify_socket.wait_for("serving");
    let (worker, _) = threads(net.process("mix-1-1"))
        .into_iter()
        .find(|(_, s)| s.contains("Name:\tworker-0"))
        .unwrap();
    let worker = Pid::from_raw(worker);
    let freeze = || {
        ptrace::seize(worker, ptrace::Options::empty())
            .and_then(|()| ptrace::interrupt(worker))
            .unwrap();
        waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();
    };
    freeze();
    net.until("mix-1-1", "the alarm", |s| {
        s["serving"] == false && s["alarms"].to_string().contains("stalled")
    });
    assert!(!notify_socket.wait_for("stalled").contains("WATCHDOG"));
    ptrace::detach(worker, None).unwrap();
    net.until("mix-1-1", "recovery", |s| s["serving"] == true);

    freeze();
    // A traced thread must be reaped by its tracer before its process can end.
    let ended = waitpid(worker, Some(WaitPidFlag::__WALL));
    net.process("mix-1-1").wait_for_log("stalled for half a minute");
    assert!(ended.is_ok() && net.process("mix-1-1").wait().code() == Some(1));
}
