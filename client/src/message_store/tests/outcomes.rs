//! What becomes of a queued message: holding, restarts, receipts and time limits.

use super::*;

/// Long enough for a receipt's random wait, but for one chance in 10^13.
const FOR_A_RECEIPT: u64 = 90;

#[test]
fn mail_is_held_while_loops_are_lost_and_then_goes_on_after_a_restart() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let id = ann.queue(&ben.address, &[3; 5000], SendOptions::default());
    ann.loses_one_in = 1;
    assert!(!ann.pass(6).is_empty());
    assert!(ann.pass(100).is_empty() && ann.entry(id).state == Delivery::Queued);

    ann.message_store.save_progress().unwrap();
    ann.restart();
    ann.loses_one_in = u64::MAX;
    ben.file(&arrive(&ann.pass(10), EPOCH));
    assert_eq!((ben.read().unwrap().body, ann.entry(id).state), (vec![3; 5000], Delivery::Sent));
}

#[test]
fn a_receipt_goes_only_to_those_whom_the_policy_names() {
    use ReceiptPolicy::*;
    let named = SendOptions::default().confirm();
    let anonymous = named.anonymous(0);
    for (policy, has_written, options, is_given) in [
        (Known, true, named, true),
        (Known, false, named, false),
        (Known, true, anonymous, false),
        (All, false, named, true),
        (All, false, anonymous, true),
        (None, true, named, false),
    ] {
        let mut ann = User::new(1);
        let mut ben = User::new(2);
        ben.message_store.receipt_policy = policy;
        if has_written {
            ben.write(&ann.address, b"hello", SendOptions::default());
        }
        let id = ann.queue(&ben.address, b"sign here", options);
        assert_eq!(ben.file(&arrive(&ann.pass(30), EPOCH)).messages, 1);
        assert!(!ann.entry(id).is_settled);
        let answer = ben.pass(FOR_A_RECEIPT);
        assert_eq!(answer.is_empty(), !is_given, "{policy:?} {options:?}");

        ann.restart();
        assert_eq!(ann.file(&arrive(&answer, EPOCH)).messages, 0);
        assert_eq!(ann.entry(id).state == Delivery::Confirmed, is_given, "{policy:?} {options:?}");
    }
}

#[test]
fn a_request_for_a_message_that_is_not_whole_gets_no_receipt() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.message_store.receipt_policy = ReceiptPolicy::All;
    let id = ann.queue(&ben.address, &[0; 3000], SendOptions::default().confirm());
    let (message, request): (Vec<_>, Vec<_>) =
        ann.pass(14).into_iter().partition(|fragment| fragment.id == id);
    ben.file(&arrive(&[&message[..2], &request].concat(), EPOCH));
    assert!(!request.is_empty() && ben.pass(FOR_A_RECEIPT).is_empty());
}

#[test]
fn a_message_is_repeated_with_growing_gaps_until_its_time_limit_and_a_late_receipt_counts() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ann.pass(100);
    let id = ann.queue(
        &ben.address,
        b"anyone?",
        SendOptions::default().confirm().time_limit(400 * SECOND),
    );
    let seconds = Vec::from_iter((0..500).map(|second| {
        if second % 50 == 49 {
            ann.message_store.save_progress().unwrap();
            ann.restart();
        }
        ann.pass(1)
    }));
    let times = Vec::from_iter(
        (0..500).filter(|&second| seconds[second].iter().any(|fragment| fragment.id == id)),
    );
    let gaps =
        Vec::from_iter(times.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 5));
    assert!(gaps.len() == 4 && gaps[1] > 2 * gaps[0] && gaps[2] > 2 * gaps[1], "{times:?}");
    assert!(
        ann.entry(id).state == Delivery::GivenUp
            && ann.entry(id).reason.unwrap().contains("no receipt")
    );

    ben.message_store.receipt_policy = ReceiptPolicy::All;
    assert_eq!(ben.file(&arrive(&seconds.concat(), EPOCH)).messages, 1);
    ann.file(&arrive(&ben.pass(FOR_A_RECEIPT), EPOCH));
    assert_eq!((ann.entry(id).state, ann.entry(id).reason), (Delivery::Confirmed, None));
}

#[test]
fn a_reply_repairs_with_spare_blocks_and_says_when_there_are_too_few() {
    for (slots, state) in [(20, Delivery::Sent), (2, Delivery::GivenUp)] {
        let mut ann = User::new(1);
        let mut ben = User::new(2);
        ben.file(&ann.write_anonymously(&ben.address, slots));
        ben.loses_one_in = 4;
        ben.pass(100);
        let handle = blocks(&ben.read().unwrap());
        let id = ben.message_store.reply(&handle, &[5; 1500], ben.date()).unwrap();
        let sent = ben.pass(20);
        let entry = ben.entry(id);
        assert_eq!(
            (entry.state, entry.reason.is_some_and(|reason| reason.contains("too few"))),
            (state, slots == 2)
        );
        ann.file(&arrive(&sent[sent.len() - 2..], EPOCH));
        assert_eq!((ann.read().unwrap().body, sent.len() > 2), (vec![5; 1500], slots > 2));
    }
}

#[test]
fn a_flood_at_the_senders_address_does_not_show_in_anonymous_mail_and_named_mail_stays_queued() {
    let to = keys(2).address;
    let [calm, flooded] = [false, true].map(|is_flooded| {
        let mut ann = User::new(1);
        ann.pass(300);
        ann.is_flooded = is_flooded;
        let anonymous = ann.queue(&to, b"psst", SendOptions::default().anonymous(0));
        let named = ann.queue(&to, b"hello", SendOptions::default());
        let times = Vec::from_iter(
            (0..60).filter(|_| ann.pass(1).iter().any(|fragment| fragment.id == anonymous)),
        );
        (times, ann.entry(named).state)
    });
    assert_eq!((calm.0, calm.1, flooded.1), (flooded.0, Delivery::Sent, Delivery::Queued));
}

#[test]
fn a_hold_ends_when_loops_stop_and_a_reply_that_was_lost_is_repaired_after_a_restart() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 50));
    let handle = blocks(&ben.read().unwrap());
    ben.pass(100);
    ben.loses_one_in = 1;
    ben.reply(&handle, b"lost at first", EPOCH).unwrap();
    ben.pass(20);
    assert!(ben.message_store.transfers.history.is_blocked());
    ben.message_store.transfers.apply(vec![Event::LoopsStopped]);
    assert!(!ben.message_store.transfers.history.is_blocked());

    ben.message_store.save_progress().unwrap();
    ben.restart();
    ben.loses_one_in = u64::MAX;
    assert_eq!(ann.file(&arrive(&ben.pass(5), EPOCH)).messages, 1);
}

#[test]
fn a_message_whose_fragments_cannot_be_made_is_tried_for_an_hour_and_then_given_up() {
    for damage in ["recipient = x'00'", "content = x''"] {
        let mut ann = User::new(1);
        let [damaged, sound] =
            [(); 2].map(|()| ann.queue(&keys(2).address, b"hello", SendOptions::default()));
        let sql = format!("UPDATE contents SET {damage} WHERE id = {damaged}");
        ann.message_store.database.with(|db| db.execute(&sql, [])).unwrap();
        ann.restart();
        for state in [Delivery::Queued, Delivery::GivenUp] {
            assert!((0..3600).flat_map(|_| ann.next_second()).all(|fragment| fragment.id == sound));
            let entry = ann.entry(damaged);
            assert_eq!((entry.state, entry.packets_sent), (state, 0));
            assert!(entry.reason.unwrap().contains("client.db"));
        }
        assert_eq!(ann.entry(sound).state, Delivery::Sent);
    }
}

#[test]
fn a_fragment_that_the_link_cannot_build_is_made_again() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let id = ann.queue(&ben.address, &[6; 3000], SendOptions::default());
    ann.turns_per_second = 0;
    ann.pass(1);
    ann.ready.remove(id);
    ann.message_store.transfers.apply(vec![Event::Unbuilt(id, ann.moment())]);
    assert!(ann.entry(id).reason.unwrap().contains("cannot be made"));
    ann.turns_per_second = usize::MAX;
    assert_eq!(ben.file(&arrive(&ann.pass(10), EPOCH)).messages, 1);
    assert_eq!((ann.entry(id).state, ann.entry(id).reason), (Delivery::Sent, None));
}

#[test]
fn a_message_whose_time_limit_ended_during_a_sleep_is_not_sent_while_the_clock_is_in_doubt() {
    let mut ann = User::new(1);
    ann.pass(1);
    let id = ann.queue(&keys(2).address, b"soon", SendOptions::default().time_limit(600 * SECOND));
    ann.slept = 900 * SECOND;
    assert!(ann.pass(100).is_empty() && ann.entry(id).state == Delivery::Queued);
    assert!(ann.pass(30).is_empty() && ann.entry(id).state == Delivery::GivenUp);
}

#[test]
fn a_repeat_that_was_timed_by_a_clock_that_was_ahead_is_not_put_off() {
    let mut ann = User::new(1);
    let id = ann.queue(&keys(2).address, b"sign", SendOptions::default().confirm());
    ann.pass(14);
    let in_a_month = now() + 30 * 86_400 * SECOND;
    ann.message_store.database.with(|db| outbox::set_repeat(db, id, in_a_month)).unwrap();
    ann.restart();
    assert!(ann.pass(40).iter().any(|fragment| fragment.id == id));
}
