//! Backups, and members that are put back from one.

use std::fs;
use std::path::Path;

use loopmix_testkit::Process;

use crate::support::mail::MAIL_NET;
use crate::support::net::{Net, TINY_NET};
use crate::support::{Ran, checkout, loopmix, run};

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
fn version_1_of_a_backup_opens() {
    let dir = tempfile::tempdir().unwrap();
    restore("", &checkout("cli/setup/tests/fixtures/v1-provider.backup"), dir.path()).text();
    assert!(run(loopmix("user list -c").arg(dir.path()), b"").text().ends_with("client-1\n"));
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
