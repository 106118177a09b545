//! Outages of the recipient's provider, which the sender's loops do not pass.

use std::time::Duration;

use loopmix_client::{Delivery, SendOptions};

use crate::support::Net;
use crate::support::mail::{ANN, BEN, MAIL_NET, binary};

const SECOND: Duration = Duration::from_secs(1);

/// Its clients send mail at the default rate.
fn start(flags: &str) -> Net {
    let mut net = Net::init(flags);
    net.edit("authority", "payload_rate = 20", "payload_rate = 3");
    net.edit("authority", "pull_interval = \"200ms\"", "pull_interval = \"1s\"");
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    net
}

#[test]
fn the_largest_message_outlasts_an_outage_that_nothing_reveals() {
    for (after, length) in [(5, 10), (40, 25), (70, 30)] {
        let mut net = start(&format!("{MAIL_NET} --epoch 20m"));
        let bodies = net.post_each(&[256 << 10]);
        net.sleep(after * SECOND);
        net.kill("provider-2");
        net.sleep(length * SECOND);
        net.start("provider-2");
        net.sleep(60 * SECOND);
        net.expect_once(BEN, bodies);
    }
}

#[test]
fn short_mail_and_anonymous_mail_outlast_one_too() {
    let mut net = start(&format!("{MAIL_NET} --epoch 20m"));
    net.kill("provider-2");
    let mut bodies = net.post_each(&[10, 30_000]);
    bodies.push(binary(1500, 2));
    net.send(ANN, BEN, &bodies[2], SendOptions::default().anonymous(1)).unwrap();
    net.sleep(30 * SECOND);
    net.start("provider-2");
    net.expect_once(BEN, bodies);
}

#[test]
fn mail_that_left_before_its_provider_was_unlisted_is_not_called_sent_and_goes_again() {
    const CAT: &str = "client-3";
    let mut net = start(&format!("{} --epoch 60s", MAIL_NET.replace("clients 2", "clients 3")));
    assert_eq!(net.provider_of(CAT), "provider-1");
    // Too late for the next document, so that the spares are lost too.
    let epoch = net.status(ANN)["epoch"].take();
    net.until(ANN, "a new epoch", |s| s["epoch"] != epoch);
    net.sleep(50 * SECOND);
    net.kill("provider-2");
    let bodies = net.post_each(&[1000, 20_000]);
    net.see_all_sent(ANN);

    for words in ["next topology", "does not list"] {
        net.wait_for(words, |net| {
            let says = |reason: &String| reason.contains(words);
            let mut entries = net.outbox(ANN).into_iter();
            entries
                .all(|it| it.state == Delivery::Queued && it.reason.as_ref().is_some_and(says))
                .then_some(())
        });
    }
    net.post(ANN, CAT, b"others are not held up");
    assert_eq!(net.recv(CAT), b"others are not held up");
    net.restart(ANN);
    assert_eq!(net.outbox(ANN)[0].state, Delivery::Queued);

    net.start("provider-2");
    net.sleep(60 * SECOND);
    net.expect_once(BEN, bodies);
    net.see_all_sent(ANN);
}
