//! A client's mail, while its host's wall clock is wrong for a moment.

use std::time::Duration;

use loopmix_client::{Delivery, SendOptions};

use crate::support::Net;
use crate::support::mail::{ANN, BEN, MAIL_NET};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const HUNDRED_DAYS_MS: i64 = 100 * 86_400_000;

fn start(flags: &str, absent: &[&str]) -> Net {
    let mut net = Net::init(&format!("{MAIL_NET} {flags}"));
    net.edit("authority", "payload_rate = 20", "payload_rate = 5");
    net.edit(BEN, "[network]", "receipts = \"all\"\n\n[network]");
    net.start_all_but(absent);
    net.see_loops_return(ANN, 4);
    net
}

fn with_step(net: &mut Net, client: &str, step: i64, meanwhile: impl FnOnce(&mut Net)) {
    net.step_clock(client, step);
    meanwhile(net);
    net.sleep(2 * SECOND);
    net.step_clock(client, -step);
}

fn post_for_receipt(net: &mut Net) {
    net.send(ANN, BEN, b"sign", SendOptions::default().confirm().time_limit(HOUR)).unwrap();
}

fn see_confirmed(net: &mut Net) {
    net.start(BEN);
    net.wait_for("the receipt", |net| {
        let state = net.outbox(ANN)[0].state;
        assert_ne!(state, Delivery::GivenUp);
        (state == Delivery::Confirmed).then_some(())
    });
}

#[test]
fn a_clock_that_is_ahead_ends_no_time_limit_even_at_start_up() {
    let mut net = start("", &[BEN]);
    post_for_receipt(&mut net);
    with_step(&mut net, ANN, HUNDRED_DAYS_MS, |_| {});
    with_step(&mut net, ANN, HUNDRED_DAYS_MS, |net| net.restart(ANN));
    see_confirmed(&mut net);
}

#[test]
fn a_message_that_is_queued_by_a_wrong_clock_keeps_its_time_limit_and_its_repeats() {
    for (step, at_start_up) in [(1, false), (-1, false), (1, true), (-1, true)] {
        let mut net = start("", &[BEN]);
        with_step(&mut net, ANN, step * HUNDRED_DAYS_MS, |net| {
            if at_start_up {
                net.restart(ANN);
            }
            let options = SendOptions::default().confirm().time_limit(150 * SECOND);
            net.send(ANN, BEN, b"sign", options).unwrap();
        });
        net.sleep(130 * SECOND);
        let entry = net.outbox(ANN).remove(0);
        assert_eq!(entry.state, Delivery::Sent, "{step} {at_start_up}");

        net.restart(ANN);
        net.sleep(22 * SECOND);
        let last = net.outbox(ANN).remove(0);
        assert_eq!(last.state, Delivery::GivenUp, "{step} {at_start_up}");
        assert!(last.packets_sent > entry.packets_sent, "{step} {at_start_up}");
    }
}

#[test]
fn a_message_from_a_run_whose_clock_was_never_right_is_sent_in_the_next() {
    let mut net = start("", &[BEN]);
    with_step(&mut net, ANN, -HUNDRED_DAYS_MS, |net| {
        net.restart(ANN);
        post_for_receipt(net);
        net.kill(ANN);
    });
    net.start(ANN);
    see_confirmed(&mut net);
}

#[test]
fn reply_blocks_and_their_keys_outlast_a_clock_that_is_epochs_ahead() {
    let mut net = start("--epoch 60s", &[]);
    net.send(ANN, BEN, b"question", SendOptions::default().anonymous(6)).unwrap();
    let question = net.recv_message(BEN);
    // Each step meets the client's periodic work at another point.
    for _ in 0..5 {
        with_step(&mut net, ANN, 300_000, |_| {});
        net.see_loops_return(ANN, 3);
    }
    with_step(&mut net, BEN, 300_000, |net| _ = net.reply(BEN, &question, b"answer").unwrap());
    assert_eq!(net.recv(ANN), b"answer");
}
