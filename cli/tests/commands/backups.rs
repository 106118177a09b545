//! Backups, and members that are put back from one.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use loopmix_testkit::{Process, Programs, have_root};

use crate::support::mail::MAIL_NET;
use crate::support::net::{Net, TINY_NET};
use crate::support::{Ran, binary_path, checkout, loopmix, run};

fn restore(flags: &str, backup: &Path, folder: &Path) -> Ran {
    run(loopmix(&format!("restore {flags} -c")).arg(folder).arg(backup), b"")
}

#[test]
fn every_role_comes_back_from_a_backup_that_was_made_while_it_ran() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 6s"));
    net.start_all_but(&["client-2"]);
    net.send("client-1", "client-2", b"kept in the mailbox");
    net.send("client-1", "client-1", b"kept in the inbox");
    net.until("client-1", "its own mail", |s| s["inbox"] == 1);
    loopmix_testkit::eventually("stored mail", || net.stored_for("provider-2", "client-2") > 0);

    let members = ["provider-2", "client-1", "mix-1-1", "authority"];
    for name in members {
        let backup = net.path(&format!("{name}.backup"));
        run(net.verb("backup", name).arg(&backup), b"").text();
        run(net.verb("backup", name).arg(&backup), b"").failed(1, &["exists"]);
        restore("", &backup, &net.path(name)).failed(1, &["another loopmix process"]);
        net.kill(name);
        fs::remove_dir_all(net.path(name)).unwrap();
        restore("", &backup, &net.path(name)).text();
        assert!(!net.path(name).join("state/keys").exists());
        net.start(name);
    }
    net.start("client-2");
    assert_eq!(net.recv("client-2"), b"kept in the mailbox");
    assert_eq!(net.recv("client-1"), b"kept in the inbox");
}

#[test]
fn a_restore_deletes_nothing_and_a_bad_backup_changes_nothing() {
    let net = Net::init(&format!("{MAIL_NET} --epoch 6s"));
    let backup = net.path("backup");
    run(net.verb("backup", "provider-1").arg(&backup), b"").text();
    let users = |name| run(&mut net.verb("user list", name), b"").text().to_owned();
    let [first, second] = ["provider-1", "provider-2"].map(users);

    let whole = fs::read(&backup).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    let damaged = net.path("damaged");
    for bytes in [&flipped, &whole[..whole.len() - 1], &whole[..100], b"role = 'mix'"] {
        fs::write(&damaged, bytes).unwrap();
        restore("--replace", &damaged, &net.path("new")).failed(1, &["cannot restore"]);
        assert!(!net.path("new").exists());
    }
    restore("", &backup, &net.path("mix-1-1")).failed(1, &["of a mix", "of a provider"]);
    restore("", &backup, &net.path("provider-1")).failed(1, &["mail.db", "--replace"]);
    restore("", &backup, &net.path("provider-2")).failed(1, &["identity.key", "--replace"]);
    assert_eq!(users("provider-2"), second);

    restore("--replace", &backup, &net.path("provider-2")).text();
    assert_eq!(users("provider-2"), first);
    net.edit("provider-2", "runtime_dir", "state_dir = 'state/replaced-1'\nruntime_dir");
    assert_eq!(users("provider-2"), second);
}

#[test]
fn each_version_of_a_backup_opens() {
    for version in 1..=2 {
        let dir = tempfile::tempdir().unwrap();
        let backup = checkout(&format!("cli/setup/tests/fixtures/v{version}-provider.backup"));
        restore("", &backup, dir.path()).text();
        assert!(run(loopmix("user list -c").arg(dir.path()), b"").text().ends_with("client-1\n"));
    }
}

#[test]
fn a_provider_whose_database_is_gone_with_all_that_is_named_like_it_does_not_start() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1"));
    net.start("provider-1");
    net.kill("provider-1");
    for entry in net.path("provider-1/state").read_dir().unwrap().flatten() {
        if entry.file_name().to_string_lossy().starts_with("mail.db") {
            fs::remove_file(entry.path()).unwrap();
        }
    }
    let mut process = Process::spawn(&mut net.verb("run", "provider-1"));
    assert_eq!(process.wait().code(), Some(1));
    process.wait_for_log("mail.db is missing");
    run(&mut net.verb("user list", "provider-1"), b"").failed(1, &["loopmix restore"]);
    run(net.verb("backup", "provider-1").arg(net.path("backup")), b"").failed(1, &["is missing"]);
}

#[test]
fn a_backup_goes_through_pipes_and_leaves_no_file_behind() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let files = || fs::read_dir(net.path("provider-1/state")).unwrap().count();
    let before = files();
    let backup = run(net.verb("backup -", "provider-1").current_dir(net.path("")), b"");
    assert!(!net.path("-").exists() && files() == before);
    run(loopmix("restore - -c").arg(net.path("new")), &backup.stdout).text();
    assert!(run(&mut net.verb("user list", "new"), b"").text().ends_with("client-1\n"));
}

/// A provider whose database is larger than a pipe holds.
fn net_with_many_users() -> Net {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let rows = (1..5000).map(|number| format!("{number:0200},09{number:062}\n"));
    let list = format!("name,key\n{}", String::from_iter(rows));
    run(&mut net.verb("user import -", "provider-1"), list.as_bytes()).text();
    net
}

/// The paths of all files with any content under `folder`, but for SQLite's index of its log.
fn files_under(folder: &Path) -> BTreeSet<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { [path].into() });
    all.filter(|path| path.metadata().unwrap().len() > 0 && !path.ends_with("mail.db-shm"))
        .collect()
}

#[test]
fn a_backup_or_a_restore_that_is_killed_leaves_no_copy_behind() {
    let net = net_with_many_users();
    let whole = run(&mut net.verb("backup -", "provider-1"), b"").stdout;
    let before = files_under(&net.path(""));

    let mut backup = net.verb("backup -", "provider-1").stdout(Stdio::piped()).spawn().unwrap();
    backup.stdout.as_mut().unwrap().read_exact(&mut [0; 100]).unwrap();
    let mut command = loopmix("restore - -c");
    let mut restore = command.arg(net.path("new")).stdin(Stdio::piped()).spawn().unwrap();
    restore.stdin.as_mut().unwrap().write_all(&whole[..whole.len() - 1]).unwrap();
    for mut child in [backup, restore] {
        child.kill().unwrap();
        child.wait().unwrap();
    }
    assert_eq!(files_under(&net.path("")), before);
}

#[test]
fn what_earlier_releases_left_behind_is_removed() {
    let mut net = Net::init(TINY_NET);
    let state = net.path("mix-1-1/state");
    let leftovers =
        ["unfinished-backup-a1B2c3", "restoring/mail.db", "replaced-1/unfinished-backup-a1B2c3"];
    let leftovers = leftovers.map(|name| state.join(name));
    let litter = || {
        for path in &leftovers {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "secret").unwrap();
        }
    };
    fs::write(state.join("unfinished-backup-notes.txt"), "the operator's").unwrap();
    litter();
    assert_eq!(run(&mut net.verb("backup -", "mix-1-1"), b"").code, Some(0));
    assert!(!leftovers.iter().any(|path| path.exists()));
    litter();
    net.start("mix-1-1");
    assert!(!leftovers.iter().any(|path| path.exists()));
    assert!(state.join("unfinished-backup-notes.txt").exists());
}

#[test]
fn a_backup_needs_no_room_beside_the_database_and_a_restore_needs_room_for_one() {
    let Some(programs) = Programs::find("cp du mkdir mount sh unshare").filter(|_| have_root())
    else {
        return;
    };
    let net = net_with_many_users();
    let script = r#"set -e; cd "$1"; mkdir disk; set -- $(du -sk provider-1)
        mount -t tmpfs -o size=$(($1 + 64))k none disk; cp -a provider-1 disk
        "$0" backup -c disk/provider-1 - > backup
        "$0" restore -c disk/second backup && exit 1
        mount -t tmpfs -o size=$(($1 * 5 / 4))k none disk
        "$0" restore -c disk/new backup; "$0" user list -c disk/new"#;
    let mut shell = programs.shell_with_private_mounts(script);
    let ran = run(shell.arg(binary_path()).arg(net.path("")), b"");
    assert_eq!(ran.text().lines().count(), 1 + 5000);
    assert!(ran.stderr.contains("free some space"), "{}", ran.stderr);
}
