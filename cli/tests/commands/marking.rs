//! What could mark a user or give its past away, in networks of real processes.

use std::time::Duration;

use loopmix_base::clock::WallClock;
use loopmix_node::{Node, NodeConfig};
use loopmix_testkit::eventually;

use crate::support::mail::MAIL_NET;
use crate::support::net::{Net, number};
use crate::support::{loopmix, run};

const ANN: &str = "client-1";
const BEN: &str = "client-2";

/// Whether any file of a client's database has these bytes.
fn is_on_disk(net: &Net, client: &str, bytes: &[u8]) -> bool {
    ["client.db", "client.db-wal"].iter().any(|file| {
        let content = std::fs::read(net.path(client).join("state").join(file)).unwrap_or_default();
        content.windows(bytes.len()).any(|window| window == bytes)
    })
}

#[test]
fn a_client_whose_clock_is_six_seconds_slow_keeps_to_its_providers_time() {
    let mut net = Net::init(MAIL_NET);
    let clock = WallClock::default();
    clock.step(6000);
    let config = NodeConfig::load(net.config("provider-1")).unwrap();
    let provider = Node::start_with_clock(config, clock).unwrap();
    net.start_all_but(&["provider-1"]);
    net.see_loops_return(ANN, 4);
    let stale = provider.status().dropped["stale"];
    net.send(ANN, BEN, b"on time");
    assert_eq!(net.recv(BEN), b"on time");
    assert_eq!(provider.status().dropped["stale"], stale);
    assert!(net.status(ANN)["warnings"].to_string().contains("from the provider's"));
}

#[test]
fn read_mail_and_those_written_to_anonymously_leave_the_disk() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 2s"));
    net.start_all_but(&[]);
    let secret = b"meet me under the old bridge".repeat(50);
    let ben: loopmix_client::Address = net.address(BEN).parse().unwrap();
    net.see_loops_return(ANN, 2);
    net.submit(&format!("send --anonymous {ben}"), ANN, &secret).text();
    assert!(is_on_disk(&net, ANN, &ben.mailbox.0));

    net.until(BEN, "the message", |s| number(&s["inbox"]) == 1);
    assert!(is_on_disk(&net, BEN, &secret[..28]));
    let handle = net.recv_json(BEN)["handle"].clone();
    assert!(!is_on_disk(&net, BEN, &secret[..28]));

    net.submit(&format!("reply {}", handle.as_str().unwrap()), BEN, b"agreed").text();
    let answer = net.recv_json(ANN);
    let fingerprint = run(&mut loopmix(&format!("address --fingerprint {ben}")), b"");
    assert_eq!(answer["fingerprint"], fingerprint.text().trim());
    assert_eq!(answer["fingerprint"], net.status(BEN)["fingerprint"]);
    eventually("the address to go", || {
        std::thread::sleep(Duration::from_millis(200));
        !is_on_disk(&net, ANN, &ben.mailbox.0)
    });
}
