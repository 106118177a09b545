//! What a provider allows its users, and others.

use crate::support::mail::{ANN, BEN, MAIL_NET, binary};
use crate::support::{Net, number, says};

#[test]
fn only_a_registered_client_can_send_and_accounts_change_without_a_restart() {
    let mut net = Net::init(MAIL_NET);
    net.deregister(ANN).unwrap();
    net.start_all_but(&[ANN]);
    assert!(net.status("provider-1")["warnings"].to_string().contains("has no accounts"));
    net.start(ANN);
    net.post(ANN, BEN, b"let me in");
    net.until("provider-1", "refusals", |s| number(&s["dropped"]["unknown_user"]) > 30);
    let status =
        net.until(ANN, "the cause", |s| says(s, "serving, but has not registered this client"));
    assert!(status["received"] == 0 && says(&status, "user add"), "{status}");
    net.expect_nothing_more(BEN);

    net.register(ANN).unwrap();
    assert_eq!(net.recv(BEN), b"let me in");
    net.deregister(ANN).unwrap();
    net.until(ANN, "the lock-out", |s| says(s, "has not registered this client"));
    assert_eq!(net.status(ANN)["serving"], false);

    net.kill("provider-1");
    net.until(ANN, "another cause", |s| says(s, "the provider is down"));
}

/// The simulation itself checks that the provider's counters account for every packet.
#[test]
fn a_user_over_the_rate_limit_is_cut_back_and_others_are_not() {
    let mut net = Net::init(&format!("{MAIL_NET} --providers 1"));
    net.edit(ANN, "[network]", "[traffic]\ndrop_rate = 200\n\n[network]");
    net.start_all_but(&[]);
    net.until("provider-1", "the limit", |s| number(&s["dropped"]["rate_limited"]) > 200);
    net.post(BEN, BEN, &binary(20_000, 1));
    assert!(net.recv(BEN) == binary(20_000, 1));
    net.until(ANN, "its losses", |s| number(&s["loops"]["lost"]) > 0);
    assert_eq!(net.status(BEN)["loops"]["lost"], 0);

    net.kill(ANN);
    net.until("provider-1", "an empty pool", |s| s["held"] == 0);
}

#[test]
fn a_mailbox_keeps_to_its_quota_and_its_expiry() {
    let mut net = Net::init(MAIL_NET);
    net.edit("provider-2", "[users]", "[users]\nquota = 2\nexpiry = \"4s\"");
    net.start_all_but(&[BEN]);
    net.post(ANN, BEN, &binary(5000, 1));
    let status = net.until("provider-2", "expiry", |s| {
        number(&s["mail"]["expired"]) > 0 && s["mail"]["stored"] == 0
    });
    assert_eq!(status["mail"]["expired"], 2);
    assert!(number(&status["dropped"]["mailbox_full"]) >= 4, "{status}");
}

#[test]
fn a_recipient_learns_what_its_provider_has_refused() {
    let mut net = Net::init(MAIL_NET);
    net.edit("provider-2", "[users]", "[users]\nquota = 20");
    net.start_all_but(&[BEN]);
    net.post(ANN, BEN, &binary(40_000, 0));
    net.see_all_sent(ANN);
    net.start(BEN);
    let status =
        net.until(BEN, "the notice", |s| s["dropped"]["refused_by_provider"].as_u64() >= Some(23));
    assert!(status["warnings"].to_string().contains("the provider refused"), "{status}");
}
