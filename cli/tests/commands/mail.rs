//! The mail verbs, and mail through real processes. The simulation has the faults that take time.

use crate::support::mail::{MAIL_NET, binary};
use crate::support::net::{Net, number};
use crate::support::{loopmix, run};
use base64::prelude::{BASE64_STANDARD, Engine};
use loopmix_testkit::{Host, Process, Signal, eventually, have_root};
use serde_json::Value;

const ANN: &str = "client-1";
const BEN: &str = "client-2";

/// Whether any file of a client's database has these bytes. A checkpoint may move them out of the
/// log meanwhile, so that is read first.
fn is_on_disk(net: &Net, client: &str, bytes: &[u8]) -> bool {
    ["client.db-wal", "client.db"].iter().any(|file| {
        let content = std::fs::read(net.path(client).join("state").join(file)).unwrap_or_default();
        content.windows(bytes.len()).any(|window| window == bytes)
    })
}

#[test]
fn text_and_binary_mail_of_every_size_cross_between_providers() {
    let mut net = Net::init(MAIL_NET);
    net.edit("authority", "payload_rate = 20", "payload_rate = 80");
    net.edit("authority", "pull_interval = \"200ms\"", "pull_interval = \"100ms\"");
    net.start_all_but(&[]);
    let retyped = format!("  {} ", net.address(BEN).to_uppercase());
    run(net.verb("send", ANN).arg(retyped), "Grüße\n".as_bytes()).text();
    let message = net.recv_json(BEN);
    assert_eq!(
        (&message["text"], &message["sender"]),
        (&"Grüße\n".into(), &net.address(ANN).into())
    );
    assert_eq!(
        BASE64_STANDARD.decode(message["base64"].as_str().unwrap()).unwrap(),
        "Grüße\n".as_bytes()
    );

    net.submit(&format!("reply {}", message["handle"].as_str().unwrap()), BEN, b"").text();
    assert_eq!(net.recv(ANN), b"");
    let largest = binary(256 << 10, 1);
    net.send(ANN, BEN, &largest);
    assert!(net.recv(BEN) == largest);
    net.expect_nothing_more(BEN);
}

#[test]
fn what_cannot_be_sent_is_refused_at_once_and_what_cannot_be_shown_is_kept() {
    let mut net = Net::init(MAIL_NET);
    let address = net.address(BEN);
    for verb in [&format!("send {address}"), &format!("reply {address}"), "recv"] {
        net.submit(verb, ANN, b"x").failed(1, &["loopmix run --config"]);
    }
    net.start_all_but(&[]);
    net.submit(&format!("send {address}"), ANN, &binary((256 << 10) + 1, 0))
        .failed(1, &["256 KiB"]);
    net.submit(&format!("send {}", &address[..address.len() - 1]), ANN, b"x").failed(2, &["typo"]);
    net.submit(&format!("send {}", Net::init(MAIL_NET).address(BEN)), ANN, b"x")
        .failed(1, &["another network"]);
    net.submit(&format!("reply blocks-{}", "0".repeat(32)), ANN, b"x").failed(1, &["unknown"]);
    net.submit(&format!("send {address}"), "mix-1-1", b"x").failed(2, &["config of a client"]);
    assert_eq!(net.status(ANN)["held"], 0);

    net.send(ANN, BEN, b"kept");
    let full_disk = std::fs::File::create("/dev/full").unwrap();
    assert!(!Process::spawn(net.verb("recv", BEN).stdout(full_disk)).wait().success());
    assert_eq!(net.recv(BEN), b"kept");
}

#[test]
fn mail_outlives_a_kill_of_every_party() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[BEN]);
    net.see_loops_return(ANN, 2);
    let body = binary(15_000, 1);
    net.send(ANN, BEN, &body);
    net.kill(ANN);
    net.start(ANN);
    net.until(ANN, "an empty queue", |s| s["held"] == 0);
    eventually("the mail", || net.stored_for("provider-2", BEN) >= 16);
    net.kill("provider-2");
    assert!(net.stored_for("provider-2", BEN) >= 16);

    net.start("provider-2");
    net.start(BEN);
    net.until(BEN, "some mail", |s| number(&s["received"]) > 11);
    net.kill(BEN);
    net.start(BEN);
    assert!(net.recv(BEN) == body);
    net.kill(BEN);
    net.start(BEN);
    net.expect_nothing_more(BEN);
}

#[test]
fn an_anonymous_message_leaves_the_disk_when_read_and_takes_as_many_replies_as_it_has_blocks() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    let ben = net.address(BEN);
    let secret = "meet me under the old bridge".repeat(50);
    net.submit(&format!("send --anonymous --reply-blocks 1 {ben}"), ANN, secret.as_bytes()).text();
    net.until(BEN, "the message", |s| s["inbox"] == 1);
    assert!(is_on_disk(&net, BEN, &secret.as_bytes()[..28]));
    let message = net.recv_json(BEN);
    assert!(message.get("sender") == Some(&Value::Null) && message["text"] == secret);
    assert!(!is_on_disk(&net, BEN, &secret.as_bytes()[..28]));

    net.process(BEN).signal(Signal::SIGTERM);
    assert!(net.process(BEN).wait().success());
    net.start(BEN);
    let reply = format!("reply {}", message["handle"].as_str().unwrap());
    net.submit(&reply, BEN, &[0; 1000]).failed(1, &["935 bytes"]);
    net.submit(&reply, BEN, b"first").text();
    net.submit(&reply, BEN, b"second").failed(1, &["used up"]);
    let answer = net.recv_json(ANN);
    assert!(answer["text"] == "first" && answer["sender"] == ben, "{answer}");
    let fingerprint = run(&mut loopmix(&format!("address --fingerprint {ben}")), b"");
    assert_eq!(answer["fingerprint"], fingerprint.text().trim());
    assert_eq!(answer["fingerprint"], net.status(BEN)["fingerprint"]);

    net.submit(&format!("reply {}", answer["handle"].as_str().unwrap()), ANN, b"still me").text();
    assert_eq!(net.recv_json(BEN).get("sender"), Some(&Value::Null));
}

#[test]
fn a_sender_can_wait_for_a_receipt_or_hear_that_none_came() {
    let mut net = Net::init(MAIL_NET);
    net.edit(ANN, "[network]", "receipts = \"all\"\n\n[network]");
    net.start_all_but(&[]);
    let confirm = |from, flags: &str, to| {
        net.submit(&format!("send --confirm --wait {flags} {}", net.address(to)), from, b"sign")
    };
    let given_up = confirm(ANN, "--time-limit 1s --print-id", BEN);
    given_up.failed(1, &["message 1 was given up"]);
    assert_eq!(given_up.stdout, b"1\n");
    let confirmed = confirm(BEN, "--anonymous --json", ANN).json();
    assert_eq!(confirmed["state"], "confirmed");

    let outbox = |more: &str| run(&mut net.verb(&format!("outbox {more}"), BEN), b"");
    let listed = outbox(&confirmed["id"].to_string()).text().to_owned();
    assert!(listed.lines().count() == 2 && listed.contains("confirmed"), "{listed}");
    assert_eq!(outbox("--json").json()["messages"][0]["state"], "confirmed");
    outbox("999").failed(1, &["no message 999"]);
}

#[test]
fn recv_says_what_is_incomplete_and_what_the_provider_has_refused() {
    let mut net = Net::init(MAIL_NET);
    net.edit("provider-2", "[dataplane]", "[users]\nquota = 2\n\n[dataplane]");
    net.edit(BEN, "[network]", "incomplete_after = \"1s\"\n\n[network]");
    net.start_all_but(&[BEN]);
    net.submit(&format!("send --wait {}", net.address(BEN)), ANN, &binary(8000, 0)).text();
    net.kill(ANN);
    net.start(BEN);
    net.until(BEN, "the notices", |s| {
        s["incomplete"] == 1 && s["dropped"]["refused_by_provider"].as_u64() > Some(0)
    });
    run(&mut net.verb("recv --timeout 0s", BEN), b"")
        .failed(1, &["1 more are incomplete", "the provider refused"]);
}

#[test]
fn a_provider_on_xdp_serves_its_users() {
    if !have_root() {
        return;
    }
    let edge = Host::create();
    let rest = Host::create();
    let mut net = Net::init(MAIL_NET);
    net.put_on_xdp("provider-2", &edge, &rest);
    net.start_across("provider-2", &edge, &rest);
    assert_eq!(net.status("provider-2")["backend"], "xdp");
    net.see_loops_return(ANN, 2);
    net.see_loops_return(BEN, 2);
    for (from, to) in [(ANN, BEN), (BEN, ANN)] {
        net.send(from, to, &binary(5000, 3));
        assert!(net.recv(to) == binary(5000, 3));
    }
}

#[test]
fn the_demo_delivers_everything_and_leaves_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let ran = run(loopmix("demo --seconds 2 --json --format kem").env("TMPDIR", dir.path()), b"");
    let report = ran.json();
    assert!(
        number(&report["messages_sent"]) >= 5
            && report["messages_received"] == report["messages_sent"]
    );
    assert!((1..=number(&report["loops_sent"])).contains(&number(&report["loops_returned"])));
    assert!(
        ran.stderr.contains("client-1 -> client-3") && ran.stderr.contains("anonymous -> client-1")
    );

    assert!(ran.stderr.contains("with kem packets"), "{}", ran.stderr);

    let mut interrupted =
        Process::spawn(loopmix("demo --seconds 600 --json").env("TMPDIR", dir.path()));
    interrupted.wait_for_log("the network is up");
    interrupted.signal(Signal::SIGINT);
    assert_eq!(interrupted.wait().code(), Some(1));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
