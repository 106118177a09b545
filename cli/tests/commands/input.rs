//! Standard input and output of every kind, and input that is too large.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use loopmix_testkit::Programs;

use crate::support::net::{Net, TINY_NET};
use crate::support::{Ran, binary_path, loopmix, run};

fn run_from(command: &mut Command, input: impl Into<Stdio>) -> Ran {
    let output = command.stdin(input).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Ran { code: output.status.code(), stdout: output.stdout, stderr }
}

/// A socket that does not block, and on which `input` comes late.
fn run_from_socket(command: &mut Command, input: &[u8]) -> Ran {
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let input = input.to_vec();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(200));
        ours.write_all(&input).and_then(|()| ours.shutdown(Shutdown::Write))
    });
    run_from(command, OwnedFd::from(theirs))
}

fn run_from_middle_of_file(command: &mut Command, input: &[u8]) -> Ran {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(&[b"\xff\xff\xff", input].concat()).unwrap();
    file.seek(SeekFrom::Start(3)).unwrap();
    run_from(command, file)
}

#[test]
fn a_dash_is_the_inherited_input_whatever_that_is() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let list = format!("name,key\nann,{}\n", "09".repeat(32));
    let backup = run(&mut net.verb("backup -", "provider-1"), b"").stdout;
    let config = fs::read(net.config("mix-1-1")).unwrap();
    for (number, run_from) in [run_from_socket, run_from_middle_of_file].iter().enumerate() {
        let imported = run_from(&mut net.verb("user import -", "provider-1"), list.as_bytes());
        assert_eq!(imported.text(), "Imported 1 user(s).\n");
        run_from(loopmix("restore - -c").arg(net.path(&format!("new-{number}"))), &backup).text();
        assert!(run_from(&mut loopmix("check -c -"), &config).text().contains("mix"));
    }
    let config = fs::read(net.config("provider-1")).unwrap();
    run(&mut loopmix("user import - -c -"), &config).failed(2, &["only once"]);
    run(&mut loopmix("sphinx unwrap --key-file -"), b"").failed(2, &["has the packets"]);
}

#[test]
fn a_dash_is_the_inherited_output_whatever_that_is() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let (mut ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let filling = std::iter::from_fn(|| theirs.write(&[0; 512]).ok()).sum();
    let mut child =
        net.verb("backup -", "provider-1").stdout(OwnedFd::from(theirs)).spawn().unwrap();
    std::thread::sleep(Duration::from_millis(300));
    let mut output = Vec::new();
    ours.read_to_end(&mut output).unwrap();
    assert!(child.wait().unwrap().success());
    run(loopmix("restore - -c").arg(net.path("new")), &output[filling..]).text();

    let table = run(loopmix("simulate mix --csv -").current_dir(net.path("")), b"");
    assert!(table.text().lines().all(|line| line.contains(',')) && !net.path("-").exists());
}

#[test]
fn endless_or_huge_input_is_refused_in_little_memory_and_no_disk() {
    let Some(programs) = Programs::find("awk cat sh") else { return };
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    File::create(net.path("huge")).unwrap().set_len(3 << 30).unwrap();
    fs::write(net.path("key"), "09".repeat(32)).unwrap();
    let limited = |source: &str, data_kib: u32, arguments: &str| {
        let limits = format!("ulimit -d {data_kib}; ulimit -f 1000");
        let script = format!(r#"cd "$1"; {source} | ({limits}; exec "$0" {arguments})"#);
        run(programs.command("sh").args(["-c", &script]).arg(binary_path()).arg(net.path("")), b"")
    };
    let junk = |arguments| limited("cat huge", 400_000, arguments);
    junk("user import -c provider-1 huge").failed(1, &["limit of 2 GiB", "nothing was imported"]);
    junk("user import -c provider-1 -").failed(1, &["line 1", "limit of 1 MiB"]);
    junk("restore -c new -").failed(1, &["standard input", "not a file that"]);
    junk("check -c -").failed(2, &["limit of 4 MiB"]);
    junk("sphinx unwrap --key-file key").failed(1, &["limit of 64 MiB"]);

    let rows = r#"awk 'BEGIN { print "name,key"; while (++n < 4e7) printf "%d,09%062d\n", n, n }'"#;
    limited(rows, 12_000, "user import -c provider-1 -").failed(1, &["memory", "in parts"]);
    assert_eq!(run(&mut net.verb("user list", "provider-1"), b"").text().lines().count(), 1);
}

#[test]
fn no_list_is_imported_under_a_wrong_name() {
    let net = Net::init(TINY_NET);
    let [a, b, c] = ["09", "0a", "0b"].map(|byte| byte.repeat(32));
    let import = |flags, list: String| {
        run(&mut net.verb(&format!("user import - {flags}"), "provider-1"), list.as_bytes())
    };
    import("", format!("\"name\",\"key\"\n\"Ann \\\"Ace\\\" Lee\",{a}\n")).text();
    import("", format!("\"name\",\"key\"\n\\N,{b}\n")).failed(1, &["line 2", "NULL"]);
    import("", format!("key, name\n{b}, \"Ann Lee\"\n")).text();
    import("--backslashes escapes", format!("name\tkey\nCORP\\\\cy\t{c}\n")).text();
    let users = run(&mut net.verb("user list --json", "provider-1"), b"").json();
    let names = users["users"].as_array().unwrap().iter().map(|user| user["name"].clone());
    assert_eq!(Vec::from_iter(names), ["Ann \"Ace\" Lee", "Ann Lee", "CORP\\cy"]);
}
