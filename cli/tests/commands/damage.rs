//! Files that are missing, cut short or damaged, and disks that are full.

use std::fs;
use std::path::Path;

use loopmix_base::disk::files;
use loopmix_testkit::{Process, Programs, Signal, have_root};

use crate::support::net::{Net, TINY_NET, number, says};
use crate::support::{binary_path, run};

/// The ways in which a file goes bad.
const CORRUPTIONS: [fn(&Path); 4] = [
    |path| fs::remove_file(path).unwrap(),
    |path| fs::write(path, "").unwrap(),
    |path| {
        fs::write(path, &fs::read(path).unwrap()[..path.metadata().unwrap().len() as usize / 2])
            .unwrap()
    },
    |path| fs::write(path, vec![0x5a; path.metadata().unwrap().len() as usize]).unwrap(),
];

/// Corrupts `path` in each way, runs `check`, and restores it.
fn corrupt(path: &Path, mut check: impl FnMut()) {
    let intact = fs::read(path).unwrap();
    for corruption in CORRUPTIONS {
        corruption(path);
        check();
        files::replace(path, &intact).unwrap();
    }
}

#[test]
fn a_process_does_not_start_on_a_bad_identity_or_database() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    net.start("client-1");
    net.process("client-1").signal(Signal::SIGTERM);
    net.process("client-1").wait();
    for (name, file) in
        [("mix-1-1", "identity.key"), ("provider-1", "mail.db"), ("client-1", "client.db")]
    {
        corrupt(&net.path(name).join("state").join(file), || {
            let mut process = Process::spawn(&mut net.verb("run", name));
            assert_eq!(process.wait().code(), Some(1));
            process.wait_for_log(file);
            process.wait_for_log("restore it");
        });
    }
}

#[test]
fn a_key_is_never_used_when_it_or_its_filter_is_in_doubt() {
    let mut net = Net::init(&format!("{TINY_NET} --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.start_all_but(&[]);
    net.see_loops_return("mix-1-1", 5);
    let epoch = number(&net.status("mix-1-1")["epoch"]);
    net.kill("mix-1-1");
    net.start("mix-1-1");
    net.see_loops_return("mix-1-1", 5);
    net.kill("mix-1-1");
    for file in [format!("run/{epoch}.filter"), format!("run/{epoch}.key")] {
        corrupt(&net.path("mix-1-1").join(&file), || {
            net.start("mix-1-1");
            net.until("mix-1-1", "the refusal", |s| {
                let problem = s["problem"].to_string();
                problem.contains(&file)
                    && problem.contains("next epoch")
                    && number(&s["dropped"]["unknown_epoch"]) > 0
            });
            assert_eq!(net.status("mix-1-1")["forwarded"], 0);
            net.kill("mix-1-1");
        });
    }
    net.start("mix-1-1");
    net.until("mix-1-1", "a refusal of the intact copies", |s| says(s, "restored from a copy"));
}

#[test]
fn a_bad_document_is_named_and_replaced() {
    let mut net = Net::init(&format!("{TINY_NET} --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.start_all_but(&[]);
    let file = format!("topology/{}.topology", net.status("mix-1-1")["epoch"]);
    net.kill("mix-1-1");
    let cached = net.path("mix-1-1/state").join(&file);
    CORRUPTIONS[2](&cached);
    net.start("mix-1-1");
    net.process("mix-1-1").wait_for_log(&format!("{file}: it is truncated; fetching it again"));
    net.see_loops_return("mix-1-1", 1);

    // With a folder as its only mirror, it can only say what is wrong.
    net.kill("mix-1-1");
    net.edit("mix-1-1", "authority = ", "mirrors = ['../authority/state/topology'] # not ");
    corrupt(&net.path("authority/state").join(&file), || {
        let _ = fs::remove_file(&cached);
        net.start("mix-1-1");
        net.until("mix-1-1", "the cause", |s| s["problem"].to_string().contains(&file));
        net.kill("mix-1-1");
    });
}

#[test]
fn a_flipped_bit_in_a_backup_changes_nothing_or_is_refused_by_name() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let backup = net.path("provider.backup");
    run(net.verb("backup", "provider-1").arg(&backup), b"").text();
    let contents = |name| {
        let identity = fs::read(net.path(name).join("state/identity.key")).unwrap();
        let users = run(&mut net.verb("user list", name), b"").text().to_owned();
        (fs::read(net.config(name)).unwrap(), identity, users)
    };
    let whole = fs::read(&backup).unwrap();
    for (number, at) in
        (4..whole.len()).step_by(whole.len() / 20).chain([whole.len() - 1]).enumerate()
    {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (number % 8);
        fs::write(&backup, flipped).unwrap();
        let mut restore = crate::support::loopmix("restore --config");
        let ran = run(restore.arg(net.config("new")).arg(&backup), b"");
        if ran.code == Some(0) {
            assert_eq!(contents("new"), contents("provider-1"));
            fs::remove_dir_all(net.path("new")).unwrap();
        } else {
            ran.failed(1, &["provider.backup"]);
        }
    }
}

#[test]
fn the_remedies_for_a_lost_or_destroyed_database_work() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let (backup, database) = (net.path("backup"), net.path("provider-1/state/mail.db"));
    run(net.verb("backup", "provider-1").arg(&backup), b"").text();
    let list = || run(&mut net.verb("user list", "provider-1"), b"");
    for (corruption, remedy) in [(0, "restore"), (3, "restore --replace")] {
        CORRUPTIONS[corruption](&database);
        list().failed(1, &["mail.db", &format!("`loopmix {remedy}`")]);
        run(net.verb(remedy, "provider-1").arg(&backup), b"").text();
        assert!(list().text().contains("client-1"));
    }
}

#[test]
fn a_full_disk_is_named_and_service_returns_when_there_is_room() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("cat cp mount sh truncate unshare") else { return };
    let mut net = Net::init(&format!("{TINY_NET} --clients 2"));
    // The provider gets a private mount of 40 MiB, which the test reaches through its process. At
    // first that has room for the spool, and not for a filter.
    let folder = net.path("provider-1");
    let binary = binary_path();
    let script = r#"cd "$1"; mount -t tmpfs -o size=40m,mode=700 none "$1"; cp -a . "$1"
        cat /dev/zero > "$1/filler" 2>/dev/null || truncate -s -5300K "$1/filler"
        exec "$0" run --config "$1/config.toml""#;
    let mut shell = programs.shell_with_private_mounts(script);
    let provider = Process::spawn(shell.arg(binary).arg(&folder));
    let inside =
        Path::new(&format!("/proc/{}/root", provider.id())).join(folder.strip_prefix("/").unwrap());
    provider.wait_for_log("listens on");
    ["mix-1-1", "client-1", "authority"].iter().for_each(|name| net.start(name));
    provider.wait_for_log(".filter");
    provider.wait_for_log("no room");

    fs::remove_file(inside.join("filler")).unwrap();
    net.see_loops_return("client-1", 2);
    net.send("client-1", "client-2", b"before");
    net.until("client-1", "an empty queue", |s| s["held"] == 0);
    net.see_loops_return("client-1", 4);
    assert!(fs::write(inside.join("filler"), vec![0; 40 << 20]).is_err());
    // Only mail that no pull collects goes to the store.
    net.send("client-1", "client-2", &[1; 200_000]);
    provider.wait_for_log("mail.db: database or disk is full; free some space");
    let status =
        run(crate::support::loopmix("status --json --config").arg(inside.join("config.toml")), b"")
            .json();
    assert!(
        number(&status["dropped"]["store_failed"]) > 0 || status["mail"]["problem"].is_string(),
        "{status}"
    );

    fs::remove_file(inside.join("filler")).unwrap();
    net.start("client-2");
    assert_eq!(net.recv("client-2"), b"before");
    provider.wait_for_log("takes mail again");
}
