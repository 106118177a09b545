//! The Debian package, and what its systemd service relies on.

use std::fs;
use std::process::Command;

use loopmix_testkit::{Host, Process, Signal, have_program, have_root};

use crate::support::manager::Manager;
use crate::support::net::Net;
use crate::support::{binary_path, checkout, run};

#[test]
fn the_package_has_a_working_program_its_manual_and_units_that_systemd_accepts() {
    if !["dpkg-shlibdeps", "systemd-analyze"].into_iter().all(have_program) {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let mut script = Command::new(checkout("scripts/deb"));
    let built = run(script.env("LOOPMIX_BINARY", binary_path()).arg(dir.path()), b"");
    let shell = |script: &str| {
        let mut shell = Command::new("bash");
        run(shell.args(["-ec", script]).env("package", built.text().trim()).current_dir(&dir), b"")
    };
    assert!(shell("dpkg-deb --field $package Depends").text().contains("libc6 (>="));
    shell("dpkg-deb --extract $package .; usr/bin/loopmix check -c usr/share/doc/*/examples/*")
        .text();
    assert!(
        shell("zcat usr/share/man/man1/loopmix-user-add.1.gz").text().contains("Register a client")
    );
    let completion = "source usr/share/bash-completion/completions/loopmix
        COMP_WORDS=(loopmix doc) COMP_CWORD=1; _loopmix loopmix doc loopmix; echo $COMPREPLY";
    assert_eq!(shell(completion).text(), "doctor\n");

    let verify = "sed -i \"/^Exec/s|/usr/|$PWD/usr/|\" lib/systemd/system/*; cd lib/systemd/system
        systemd-analyze verify --man=no ./* 2>&1 | { grep loopmix || true; }; exit ${PIPESTATUS[0]}";
    assert_eq!(shell(verify).text(), "");
}

#[test]
fn a_node_and_an_authority_tell_systemd_how_they_are() {
    let mut net = Net::init("--layers 1 --mixes-per-layer 1 --providers 1");
    let [mix, authority] = ["mix-1-1", "authority"].map(|name| {
        let manager = Manager::listen(net.path(&format!("{name}.socket")));
        net.adopt(name, Process::spawn(net.verb("run", name).env("NOTIFY_SOCKET", &manager.path)));
        manager.hear("READY=1");
        manager
    });
    // A restart would not bring the missing provider any sooner.
    assert!(mix.hear("STATUS=not forwarding: there is no topology").contains("WATCHDOG=1"));
    net.start("provider-1");
    assert!(mix.hear("STATUS=serving epoch").contains("WATCHDOG=1"));
    assert!(authority.hear("STATUS=2 of 2 nodes are posting").contains("WATCHDOG=1"));
    net.process("mix-1-1").signal(Signal::SIGTERM);
    mix.hear("STOPPING=1");
}

#[test]
fn init_lays_out_files_that_the_service_user_can_use_and_root_does_not_spoil() {
    if !have_root() {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("passwd"), "root:x:0:0::/:\nloopmix:x:4242:4242::/:\n").unwrap();
    let key = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
    let script = format!(
        "for folder in /etc /var/lib /run; do mount -t tmpfs -o mode=755 tmpfs $folder; done
        \"$0\" status 2>&1 | grep -q 'give --config'
        cp passwd /etc
        \"$0\" init --service --role provider --listen 127.0.0.1:7400 \
            --authority http://127.0.0.1:7401 --authority-key {key} >&2
        \"$0\" user add alice {key}
        \"$0\" doctor 2>&1 | grep keys | cut -c1-2
        cd /var/lib/loopmix; stat -c '%u:%g %a' /etc/loopmix/config.toml . identity.key mail.db"
    );
    let host = Host::create();
    let mut shell = host.command("unshare");
    shell.args(["--mount", "sh", "-ec", &script]).arg(binary_path()).current_dir(&dir);
    let expected = "ok\n0:4242 640\n4242:4242 700\n4242:4242 600\n4242:4242 600\n";
    assert_eq!(run(&mut shell, b"").text(), expected);
}
