//! `doctor` and `scripts/tune`, on a veth.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use loopmix_testkit::{Host, Programs, have_root, skip_unsupported};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::net::Net;
use crate::support::{Ran, binary_path, checkout, run};

/// What `scripts/tune`, the fixes that `doctor` prints and the tests' own scripts call.
const PROGRAMS: &str = "ethtool awk bash cat chmod cp echo grep ip ls mkdir mount mv pgrep rm sed \
    seq sh tee touch tr unshare xargs";

/// A host with the interface `tune0`, and a /sys and a /run of its own.
struct Server {
    programs: Programs,
    host: Host,
    _peer: Host,
    dir: TempDir,
    /// What is done to the mounts before each command.
    mounts: String,
}

impl Server {
    /// Skips the test if it cannot be made.
    fn new() -> Option<Self> {
        if !have_root() {
            return None;
        }
        let programs = Programs::find(PROGRAMS)?;
        let host = Host::create();
        let _peer = Host::create();
        let dir = tempfile::tempdir().unwrap();
        host.link("tune0", &_peer, "tune1", 4);
        host.ip("address add 192.0.2.1/24 dev tune0");
        fs::create_dir(dir.path().join("run")).unwrap();
        let mounts = "mount -t sysfs sysfs /sys; mount --bind run /run".into();
        Some(Self { programs, host, _peer, dir, mounts })
    }

    /// Runs `script`, in which `$tune` and `$loopmix` are the programs.
    fn shell(&self, script: &str) -> Ran {
        let mut command =
            self.programs.shell_with_private_mounts(&format!("{}\n{script}", self.mounts));
        command.env("tune", checkout("scripts/tune")).env("loopmix", binary_path());
        self.host.enter(|| run(command.current_dir(&self.dir), b""))
    }

    fn settings(&self) -> String {
        let script = "ethtool -l tune0; ethtool -k tune0; cd /sys/class/net/tune0
            cat mtu napi_defer_hard_irqs gro_flush_timeout";
        self.shell(script).text().into()
    }

    /// The findings of `checks` that have a fix.
    fn fixable_findings(&self, flags: &str, checks: &[&str]) -> Vec<Value> {
        let ran = self.shell(&format!("\"$loopmix\" doctor --json {flags}"));
        let mut report: Value = serde_json::from_slice(&ran.stdout).expect(&ran.stderr);
        assert_eq!(ran.code, Some((report["failures"] != 0).into()));
        let mut findings: Vec<Value> = serde_json::from_value(report["findings"].take()).unwrap();
        assert!(checks.iter().all(|check| findings.iter().any(|f| f["check"] == *check)));
        findings.retain(|f| {
            checks.iter().any(|check| f["check"] == *check) && f["fixes"][0].is_string()
        });
        findings
    }
}

#[test]
fn doctor_changes_nothing_and_its_own_commands_fix_what_it_finds() {
    let Some(server) = Server::new() else { return };
    let net = Net::init("--layers 1");
    net.edit("mix-1-1", "listen = \"127.0.0.1", "listen = \"192.0.2.1");
    net.edit("mix-1-1", "[dataplane]", "[dataplane]\ninterface = \"tune0\"\nworkers = 1");
    let key = net.path("mix-1-1/state/identity.key");
    fs::set_permissions(&key, PermissionsExt::from_mode(0o644)).unwrap();
    server.shell("ip link set tune0 mtu 1400 down; ethtool -K tune0 rx-gro-list on").text();

    let files = || run(server.programs.command("ls").arg("-lRA").arg(net.path("")), b"").stdout;
    let flags = format!("--config {:?}", net.config("mix-1-1"));
    let before = (server.settings(), files());
    let checks = ["interface", "mtu", "queues", "offloads", "keys"];
    let found = server.fixable_findings(&flags, &checks);
    assert_eq!(Vec::from_iter(found.iter().map(|finding| &finding["check"])), checks);
    assert!(before == (server.settings(), files()));

    for fix in found.iter().flat_map(|finding| finding["fixes"].as_array().unwrap()) {
        server.shell(fix.as_str().unwrap()).text();
    }
    loopmix_testkit::eventually("a carrier", || {
        server.fixable_findings(&flags, &checks).is_empty()
    });
    let text = server.shell(&format!("\"$loopmix\" doctor {flags} || true"));
    assert!(text.text().contains("veth"), "{text:?}");
}

#[test]
fn tuning_has_a_dry_run_and_is_undone_whole_however_often_it_was_applied() {
    let Some(server) = Server::new() else { return };
    server.shell("ethtool -K tune0 rx-udp-gro-forwarding on").text();
    let before = server.settings();
    let tune = |flags| server.shell(&format!("\"$tune\" {flags} tune0"));
    let planned = tune("--dry-run --cores 0 --mtu 1600 --busy-poll");
    assert_eq!((planned.text().lines().count(), server.settings()), (5, before.clone()));

    assert_eq!(tune("--cores 0 --mtu 1600 --busy-poll").text(), planned.text());
    assert_eq!(tune("--cores 0 --mtu 1700").text(), "ip link set tune0 mtu 1700\n");
    assert!(
        server.fixable_findings("--interface tune0", &["cores", "queues", "offloads"]).is_empty()
    );
    assert_eq!(tune("--undo --dry-run").text().lines().count(), 6);
    assert!(server.settings().ends_with("1700\n2\n200000\n"));

    tune("--undo").text();
    assert_eq!((server.settings(), tune("--undo").text()), (before.clone(), ""));
    for (flags, word) in [("--cores 9999", "no core"), ("--cores '0;ls'", "--cores"), ("lo", "one")]
    {
        tune(flags).failed(2, &[word]);
    }
    server.shell("\"$tune\" tune9").failed(2, &["no interface"]);
    let mut with_foreign_sysfs = server.programs.command(checkout("scripts/tune"));
    let ran = server.host.enter(|| run(with_foreign_sysfs.arg("tune0"), b""));
    ran.failed(1, &["another network namespace"]);
    assert_eq!(server.settings(), before);
}

/// veth has neither interrupts nor a flow hash, so files and a wrapper stand in for a driver's.
#[test]
fn interrupts_and_the_flow_hash_of_a_mock_driver_are_tuned_and_put_back() {
    if std::thread::available_parallelism().unwrap().get() < 2 {
        return skip_unsupported("two cores");
    }
    let Some(mut server) = Server::new() else { return };
    let mock = r#"mkdir -p bin irq/70 irq/71 irq/72 net/tune0/device/msi_irqs
        cp /sys/class/net/tune0/address net/tune0; cd net/tune0/device
        touch msi_irqs/70 msi_irqs/71 msi_irqs/72; echo -1 > numa_node; cd ../../..
        for irq in 70 71 72; do echo 0-1 > irq/$irq/smp_affinity_list; done
        printf '%s\n' ' 70: 0 edge nic-misc' ' 71: 0 edge tune0-TxRx-1' ' 72: 0 edge tune0-TxRx-0' > interrupts
        echo sd | tee udp4 > udp6
        printf '%s\n' '#!/bin/sh' 'case $1 in' '-N) echo $5 > $4;;' \
            '-n) sed "s/s/IP SA\n/; s/d/IP DA\n/; s/f/L4 bytes 0\n/; s/n$/L4 bytes 2/" $4;;' \
            "*) exec $(command -v ethtool) \"\$@\";;" esac > bin/ethtool; chmod +x bin/ethtool"#;
    server.shell(mock).text();
    server.mounts += "; mount --bind irq /proc/irq; mount --bind interrupts /proc/interrupts
        mount --bind net /sys/class/net; PATH=$PWD/bin:$PATH";
    let state = || server.shell("cat irq/*/* udp4 udp6 | xargs").text().to_owned();
    let misplaced = || server.fixable_findings("--interface tune0", &["irq"]).len();
    assert_eq!(misplaced(), 1);

    server.shell("\"$tune\" --cores 0,1 tune0").text();
    assert_eq!(state(), "0-1 1 0 sdfn sdfn\n");
    let found = server.fixable_findings("--interface tune0", &["irq"]);
    assert!(found.iter().all(|f| f["summary"].to_string().contains("irqbalance")), "{found:?}");

    // As ixgbe does when a program is attached.
    let renew = "sed -i s/72:/73:/ new; cat new > interrupts; mv irq/72 irq/73
        echo 0-1 | tee irq/71/smp_affinity_list > irq/73/smp_affinity_list
        cd net/tune0/device/msi_irqs; mv 72 73";
    server.shell(&format!("cp interrupts new; {renew}")).text();
    server.shell("\"$tune\" --refresh").text();
    assert_eq!(state(), "0-1 1 0 sdfn sdfn\n");

    server.shell("\"$tune\" --undo tune0").text();
    assert_eq!(state(), "0-1 0-1 0-1 sd sd\n");
    assert_eq!(server.shell("\"$tune\" --refresh").text(), "");
}
