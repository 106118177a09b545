//! The Debian package, and what its systemd service relies on.

use std::fs;

use loopmix_testkit::{Host, Process, Programs, Signal, have_root};

use crate::support::net::Net;
use crate::support::notify_socket::NotifySocket;
use crate::support::{binary_path, checkout, run};

/// What `scripts/deb`, the dpkg tools and the checks call. systemd looks for the units' `kill`.
const PACKAGING_PROGRAMS: &str = "dpkg-shlibdeps systemd-analyze bash cat cp cut dirname dpkg \
    dpkg-deb dpkg-query du find gcc grep gzip install kill md5sum mkdir mktemp objdump realpath rm \
    sed sort strip tar touch xargs zcat";

#[test]
fn the_package_has_a_working_program_its_manual_and_units_that_systemd_accepts() {
    let Some(programs) = Programs::find(PACKAGING_PROGRAMS) else { return };
    let dir = tempfile::tempdir().unwrap();
    let mut script = programs.command(checkout("scripts/deb"));
    let built = run(script.env("LOOPMIX_BINARY", binary_path()).arg(dir.path()), b"");
    let shell = |script: &str| {
        let mut shell = programs.command("bash");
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
fn a_node_and_an_authority_notify_systemd_of_their_state() {
    let mut net = Net::init("--layers 1 --mixes-per-layer 1 --providers 1");
    let [mix, authority] = ["mix-1-1", "authority"].map(|name| {
        let notify_socket = NotifySocket::listen(net.path(&format!("{name}.socket")));
        net.adopt(
            name,
            Process::spawn(net.verb("run", name).env("NOTIFY_SOCKET", &notify_socket.path)),
        );
        notify_socket.wait_for("READY=1");
        notify_socket
    });
    // A restart would not bring the missing provider any sooner.
    assert!(mix.wait_for("STATUS=not forwarding: there is no topology").contains("WATCHDOG=1"));
    net.start("provider-1");
    assert!(mix.wait_for("STATUS=serving epoch").contains("WATCHDOG=1"));
    assert!(authority.wait_for("STATUS=2 of 2 nodes are posting").contains("WATCHDOG=1"));
    net.process("mix-1-1").signal(Signal::SIGTERM);
    mix.wait_for("STOPPING=1");
}

#[test]
fn files_that_root_makes_for_the_service_belong_to_its_user() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("cp cut grep mount sh stat unshare") else { return };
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
        \"$0\" doctor 2>&1 | grep '^[^ ]*  *keys ' | cut -c1-2
        cd /var/lib/loopmix; stat -c '%u:%g %a' /etc/loopmix/config.toml . identity.key mail.db"
    );
    let host = Host::create();
    let mut shell = programs.shell_with_private_mounts(&script);
    shell.arg(binary_path()).current_dir(&dir);
    let expected = "ok\n0:4242 640\n4242:4242 700\n4242:4242 600\n4242:4242 600\n";
    assert_eq!(host.enter(|| run(&mut shell, b"")).text(), expected);
}
