//! Mail arrives through faults, or its sender is told.

use std::time::Duration;

use loopmix_client::{Delivery, OutboxEntry, OutboxId, SendOptions};
use loopmix_whole_network::{Hosts, Impairment};

use crate::support::mail::{ANN, BEN, MAIL_NET};
use crate::support::{Net, number};

fn loss(from: Hosts, to: Hosts, loss: f64) -> Impairment {
    Impairment { from, to, loss, spares_http: true, ..Default::default() }
}

fn outcome(net: &mut Net, client: &str, id: OutboxId) -> OutboxEntry {
    net.wait_for("an outcome", |net| {
        net.outbox(client).into_iter().find(|entry| entry.id == id && entry.is_settled)
    })
}

#[test]
fn every_size_reaches_an_offline_recipient_through_a_lossy_link() {
    let mut net = Net::init(MAIL_NET);
    net.impair(loss(Hosts::All, Hosts::named(&["mix-1-1"]), 0.1));
    net.start_all_but(&[BEN]);
    let bodies = net.post_each(&[256 << 10, 20_000, 1000]);
    net.wait_for("the short one", |net| (net.outbox(ANN)[2].state == Delivery::Sent).then_some(()));
    assert_eq!(net.outbox(ANN)[0].state, Delivery::Queued);
    net.see_all_sent(ANN);
    net.start(BEN);
    net.expect_once(BEN, bodies);

    let sent = ["provider-1", "provider-2"].map(|name| number(&net.status(name)["forwarded"]));
    assert!(sent[0] + sent[1] > number(&net.status("mix-1-1")["received"]) + 30);
}

#[test]
fn mail_gets_past_a_dead_mix_which_the_client_goes_on_using() {
    let mut net = Net::init(&MAIL_NET.replace("per-layer 1", "per-layer 2"));
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 2);
    net.kill("mix-1-2");
    net.until(ANN, "the loss to show", |s| s["loss"].as_f64() > Some(0.2));
    let bodies = net.post_each(&[1000, 20_000, 50_000]);
    net.expect_once(BEN, bodies);
    assert!(net.outbox(ANN)[2].packets_sent > 70);
}

#[test]
fn a_message_outlasts_restarts_on_its_way_and_a_blackout() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    let bodies = net.post_each(&[200_000]);
    for (name, left) in [("provider-1", 205), ("mix-1-1", 180)] {
        net.until(ANN, "progress", |s| number(&s["held"]) < left);
        net.restart(name);
    }
    let blackout = net.impair(loss(Hosts::All, Hosts::named(&["mix-1-1"]), 1.0));
    net.sleep(Duration::from_secs(10));
    let reason = net.outbox(ANN).remove(0).reason.unwrap();
    assert!(reason.contains("it is held"), "{reason}");
    net.mend(blackout);
    net.expect_once(BEN, bodies);
}

#[test]
fn spares_make_up_for_a_restart_of_the_recipients_provider_which_no_loop_sees() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.kill("provider-2");
    let bodies = net.post_each(&[1000, 20_000]);
    net.see_all_sent(ANN);
    net.start("provider-2");
    net.expect_once(BEN, bodies);
}

#[test]
fn offline_mail_outlives_a_kill_of_every_party_and_many_epochs() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 2s"));
    net.start_all_but(&[BEN]);
    net.see_loops_return(ANN, 2);
    let bodies = net.post_each(&[30_000, 30_000]);
    net.restart(ANN);
    net.until(ANN, "an empty queue", |s| s["held"] == 0);
    net.wait_for("the mail", |net| (net.stored_at("provider-2") >= 66).then_some(()));
    let stored = net.stored_at("provider-2");
    net.kill("provider-2");
    assert_eq!(net.stored_at("provider-2"), stored);

    net.start("provider-2");
    let sent_in = number(&net.status(ANN)["epoch"]);
    net.until("provider-2", "new keys", |s| s["live_epochs"][0].as_u64() > Some(sent_in));
    for name in [BEN, "provider-2"] {
        net.start(BEN);
        net.until(BEN, "some mail", |s| number(&s["received"]) > 11);
        net.kill(name);
    }
    net.start("provider-2");
    net.expect_once(BEN, bodies);
    net.restart(BEN);
    net.expect_nothing_more(BEN);
}

#[test]
fn a_lossy_link_and_a_new_address_lose_no_stored_mail_and_repeat_none() {
    let mut net = Net::init(MAIL_NET);
    net.impair(loss(Hosts::named(&[BEN]), Hosts::All, 0.1));
    net.impair(loss(Hosts::All, Hosts::named(&[BEN]), 0.1));
    net.start_all_but(&[]);
    let mut bodies = net.post_each(&[6000; 12]);
    for _ in 0..4 {
        let received = net.recv(BEN);
        bodies.retain(|body| *body != received);
    }
    net.rebind(BEN);
    net.expect_once(BEN, bodies);

    // A pull has 12 answers, and those of the last may be on their way.
    let answers = 12 * number(&net.status("provider-2")["mail"]["pulls"]);
    assert!(answers > number(&net.status(BEN)["received"]) + 12 + 10);
}

#[test]
fn a_message_whose_sender_stops_halfway_is_reported_and_completed_later() {
    let mut net = Net::init(MAIL_NET);
    net.edit(BEN, "[network]", "incomplete_after = \"1s\"\n\n[network]");
    net.start_all_but(&[]);
    let bodies = net.post_each(&[150_000]);
    net.until(ANN, "a start", |s| number(&s["held"]) < 145);
    net.kill(ANN);
    net.wait_for_log(BEN, "1 message(s) are incomplete");
    assert_eq!(net.status(BEN)["incomplete"], 1);
    net.start(ANN);
    net.expect_once(BEN, bodies);
}

#[test]
fn a_sender_gets_a_receipt_or_hears_that_none_came() {
    let mut net = Net::init(MAIL_NET);
    net.edit(ANN, "[network]", "receipts = \"all\"\n\n[network]");
    net.start_all_but(&[]);
    let confirm = |net: &mut Net, from, to, options: SendOptions| {
        let id = net.send(from, to, b"sign", options.confirm()).unwrap();
        outcome(net, from, id).state
    };
    let named = SendOptions::default();
    let brief = named.time_limit(Duration::from_secs(3));
    assert_eq!(confirm(&mut net, ANN, BEN, brief), Delivery::GivenUp);
    assert_eq!(confirm(&mut net, BEN, ANN, named.anonymous(2)), Delivery::Confirmed);
    net.post(BEN, ANN, b"now we are acquainted");
    assert_eq!(confirm(&mut net, ANN, BEN, named), Delivery::Confirmed);

    net.restart(ANN);
    assert_eq!(net.outbox(ANN)[1].state, Delivery::Confirmed);
    net.expect_once(BEN, vec![b"sign".into(); 2]);
}

#[test]
fn a_client_warns_when_its_loops_stop_and_recovers_by_itself() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.kill("mix-1-1");
    net.until(ANN, "the alarm", |s| s["loops"]["alarm"] == true);
    net.wait_for_log(ANN, "loops have stopped returning");
    net.start("mix-1-1");

    net.kill("provider-1");
    net.until(ANN, "the lost provider", |s| s["serving"] == false);
    net.post(ANN, BEN, b"after the outage");
    net.until("mix-1-1", "service", |s| s["serving"] == true);
    net.start("provider-1");
    assert_eq!(net.recv(BEN), b"after the outage");
    net.until(ANN, "the alarm to clear", |s| s["loops"]["alarm"] == false);
}
