//! Anonymous mail, and the replies to it.

use loopmix_client::SendOptions;
use serde_json::Value;

use crate::support::Net;
use crate::support::mail::{ANN, BEN, MAIL_NET};

fn ask_anonymously(net: &mut Net, reply_blocks: u8) {
    net.send(ANN, BEN, b"question", SendOptions::default().anonymous(reply_blocks)).unwrap();
}

#[test]
fn an_anonymous_message_is_answered_once_for_each_block() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 2);
    ask_anonymously(&mut net, 1);
    let question = net.recv_message(BEN);
    assert_eq!((question.sender, &*question.body), (None, &b"question"[..]));

    // A backup from before the reply lets its holder use the block a second time.
    net.terminate(BEN);
    let backup = net.copy_state(BEN).unwrap();
    net.start(BEN);
    net.reply(BEN, &question, b"first").unwrap();
    let refusal = net.reply(BEN, &question, b"second").unwrap_err().to_string();
    assert!(refusal.contains("used up"), "{refusal}");
    let answer = net.recv_message(ANN);
    assert_eq!((answer.sender, &*answer.body), (Some(net.address(BEN)), &b"first"[..]));

    net.restore_state(BEN, &backup).unwrap();
    net.start(BEN);
    net.reply(BEN, &question, b"second").unwrap();
    net.until("provider-2", "the replay", |s| s["dropped"]["replay"] == 1);
    net.expect_nothing_more(ANN);

    net.reply(ANN, &answer, b"still me").unwrap();
    assert_eq!(net.recv_message(BEN).sender, None);
}

#[test]
fn those_written_to_anonymously_leave_the_disk() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 2s"));
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 2);
    let mailbox = net.address(BEN).mailbox.0;
    let is_on_disk = |net: &Net| {
        ["client.db", "client.db-wal"].iter().any(|file| {
            let content = std::fs::read(net.path(ANN).join("state").join(file)).unwrap_or_default();
            content.windows(mailbox.len()).any(|window| window == mailbox)
        })
    };
    ask_anonymously(&mut net, 2);
    assert!(is_on_disk(&net));

    let question = net.recv_message(BEN);
    net.reply(BEN, &question, b"agreed").unwrap();
    assert_eq!(net.recv(ANN), b"agreed");
    net.wait_for("the address to go", |net| (!is_on_disk(net)).then_some(()));
}

#[test]
fn a_running_network_changes_to_kem_and_back_without_losing_a_packet() {
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 3s"));
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 4);
    net.see_loops_return(BEN, 4);
    // Cover is sent to the very end of an epoch, so some of it expires on its way.
    let dropped_at = |net: &mut Net, node: &str| -> Value {
        let mut dropped = net.status(node)["dropped"].take();
        dropped["epoch_edge"].take();
        dropped
    };
    let dropped = |net: &mut Net| Vec::from_iter(net.nodes().iter().map(|it| dropped_at(net, it)));
    let before = dropped(&mut net);
    for (from, to) in [("sphinx", "kem"), ("kem", "sphinx")] {
        net.edit("authority", &format!("format = \"{from}\""), &format!("format = \"{to}\""));
        net.reload("authority").unwrap();
        // Mail and replies flow before, during and after the change.
        let mut rounds_after = 0;
        while rounds_after < 2 {
            rounds_after += usize::from(net.status(ANN)["format"] == to);
            ask_anonymously(&mut net, 2);
            let question = net.recv_message(BEN);
            net.reply(BEN, &question, b"answer").unwrap();
            assert_eq!(net.recv(ANN), b"answer");
        }
        assert_eq!(net.status("mix-1-1")["format"], to);
    }
    assert_eq!(dropped(&mut net), before);
}
