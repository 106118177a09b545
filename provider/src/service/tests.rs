//! What a provider does with its users' packets and pulls, honest and hostile.

use std::time::Duration;

use loopmix_crypto::PublicKey;
use loopmix_protocol::link::LinkFormat;
use loopmix_protocol::user::{AccountKey, Content, Cookie, Missed};
use loopmix_protocol::{Destination, Echo};
use loopmix_router::BATCH;
use loopmix_router::test_network::{EPOCH, MS, Net, PacketSpec};

use super::answers::ANSWER_DELAY;
use super::test_harness::*;
use super::*;
use crate::accounts::Place;
use crate::sessions::Sessions;

#[test]
fn mail_is_sent_again_until_it_is_confirmed() {
    for format in [LinkFormat::V1, LinkFormat::LATEST] {
        let mut harness = Harness::with_version(format);
        harness.deliver(ANN, PULL_SIZE + 1);
        harness.deliver_to(Destination::Mailbox(account(ANN).mailbox()), [0; 16], 1);
        let cookie = harness.cookie(ANN);
        let first = receipts(&harness.fetch(ANN, cookie, &[]));
        assert_eq!((first.len(), &first), (PULL_SIZE, &receipts(&harness.fetch(ANN, cookie, &[]))));
        let rest = receipts(&harness.fetch(ANN, cookie, &first[1..]));
        assert_eq!((rest.len(), rest[0]), (3, first[0]));
        assert_eq!(receipts(&harness.fetch(ANN, cookie, &rest)), []);
        let sessions = Sessions::of(&harness.worker.snapshot.epochs[0]).unwrap();
        assert_eq!(
            (harness.status().stored, sessions.first_version_users()),
            (0, u64::from(format == LinkFormat::V1))
        );
    }
}

#[test]
fn answers_look_the_same_for_empty_full_and_unreadable_mailboxes() {
    let mut harness = Harness::new();
    harness.deliver(ANN, 20);
    let mut histograms = Vec::new();
    for (user, stuck) in [(BEN, false), (ANN, false), (ANN, true)] {
        let cookie = harness.cookie(user);
        let mut histogram = [0f64; 256];
        harness.store_is_stuck = stuck;
        for _ in 0..20 {
            let pull = harness.pull(user, user, cookie, &[]);
            let sent = harness.exchange(std::slice::from_ref(&pull));
            let shape = sent
                .iter()
                .map(|(delay, _, datagram)| (*delay, datagram.len(), datagram[..10].to_vec()));
            let header = [&[0x82, EPOCH.0 as u8][..], &[0; 8]].concat();
            assert_eq!(
                shape.collect::<Vec<_>>(),
                vec![(ANSWER_DELAY, pull.len(), header); PULL_SIZE]
            );
            sent.iter()
                .flat_map(|(_, _, datagram)| &datagram[10..])
                .for_each(|&b| histogram[usize::from(b)] += 1.0);
        }
        histograms.push(histogram);
    }
    for other in &histograms[1..] {
        // With 255 degrees of freedom, chance exceeds 420 less than once in a billion runs.
        let chi_squared: f64 =
            histograms[0].iter().zip(other).map(|(a, b)| (a - b).powi(2) / (a + b)).sum();
        assert!(chi_squared < 420.0, "{chi_squared}");
    }
    assert_eq!(harness.status().late_pulls, 20);
}

#[test]
fn a_cookie_proves_one_address_of_one_user_for_a_while() {
    let mut harness = Harness::new();
    let cookie = harness.cookie(ANN);
    assert_eq!(harness.fetch(ANN, cookie, &[]).len(), PULL_SIZE);
    assert_eq!(harness.fetch(BEN, cookie, &[]).len(), 1);
    let home = harness.worker.source;
    for elsewhere in [(home.ip(), 2).into(), ([198, 51, 100, 2], home.port()).into()] {
        harness.worker.source = elsewhere;
        let pull = harness.pull(ANN, ANN, cookie, &[]);
        let [(_, to, answer)] = harness.exchange(std::slice::from_ref(&pull)).try_into().unwrap();
        assert!(to == elsewhere && answer.len() <= pull.len());
    }
    harness.worker.source = home;
    harness.worker.advance(Duration::from_secs(120));
    assert_eq!(harness.fetch(ANN, cookie, &[]).len(), 1);
}

#[test]
fn nobody_can_pull_or_delete_the_mail_of_another() {
    let mut harness = Harness::new();
    harness.deliver(ANN, 2);
    let anns = harness.cookie(ANN);
    let bens = harness.cookie(BEN);
    let stolen = receipts(&harness.fetch(ANN, anns, &[]));
    let pulls =
        [harness.pull(BEN, ANN, anns, &stolen), harness.pull(STRANGER, STRANGER, anns, &stolen)];
    assert_eq!(harness.exchange(&pulls), []);
    assert_eq!(harness.drops(), [(DropReason::BadSeal, 1), (DropReason::UnknownUser, 1)]);
    assert_eq!(receipts(&harness.fetch(BEN, bens, &stolen)), []);
    assert_eq!(receipts(&harness.fetch(ANN, anns, &[])), stolen);
}

#[test]
fn a_replayed_datagram_gets_no_answer_and_costs_no_token() {
    let mut harness = Harness::new();
    let cookie = harness.cookie(ANN);
    let spec = PacketSpec::along(&[0, 2], MS);
    let seen = [harness.pull(ANN, ANN, cookie, &[]), harness.packet(ANN, &spec)];
    harness.exchange(&seen);
    let mut again: Vec<_> = seen.iter().cycle().take(20).cloned().collect();
    again.extend((0..3).map(|_| harness.packet(ANN, &spec)));
    assert_eq!(harness.exchange(&again), []);
    assert_eq!(
        (harness.drops(), harness.worker.counters.forwarded.get()),
        (vec![(DropReason::Replay, 20)], 4)
    );
}

#[test]
fn copies_that_come_in_one_batch_with_their_original_cost_no_token() {
    let mut harness = Harness::new();
    harness.cookie(ANN);
    let spec = PacketSpec::along(&[0, 2], MS);
    let mut batch = vec![harness.packet(ANN, &spec); 20];
    batch.extend((0..2).map(|_| harness.packet(ANN, &spec)));
    harness.exchange(&batch);
    assert_eq!(harness.drops(), [(DropReason::Replay, 19)]);
    assert_eq!(harness.worker.counters.forwarded.get(), 3);
}

#[test]
fn a_user_over_the_limit_loses_only_its_own_packets() {
    let mut harness = Harness::new();
    let packets = [ANN, ANN, ANN, ANN, ANN, BEN]
        .map(|user| harness.packet(user, &PacketSpec::along(&[0, 3], MS)));
    harness.exchange(&packets);
    assert_eq!(
        (harness.drops(), harness.worker.counters.forwarded.get()),
        (vec![(DropReason::RateLimited, 2)], 4)
    );
}

#[test]
fn a_user_cannot_skip_the_mixes() {
    let mut harness = Harness::new();
    let destination = Destination::Mailbox(account(BEN).mailbox()).encode();
    let short_cuts =
        [PacketSpec { destination, ..PacketSpec::along(&[0], MS) }, PacketSpec::along(&[0, 6], MS)];
    let packets = short_cuts.map(|spec| harness.packet(ANN, &spec));
    harness.exchange(&packets);
    assert_eq!(
        harness.worker.drops(),
        [(DropReason::BadNextHop, 1), (DropReason::BadDestination, 1)]
    );
}

#[test]
fn mail_that_has_no_place_is_counted() {
    let mut harness = Harness::new();
    harness.deliver(STRANGER, 1);
    harness.deliver(ANN, 22);
    assert_eq!(harness.drops(), [(DropReason::UnknownMailbox, 1), (DropReason::MailboxFull, 2)]);
    assert_eq!(harness.worker.counters.delivered.get(), 20);
}

fn many_accounts(harness: &Harness, count: u16) -> Vec<AccountKey> {
    let key = |number: u16| {
        AccountKey(PublicKey::from_bytes(std::array::from_fn(|at| {
            (number + 2).to_be_bytes()[at % 2]
        })))
    };
    let keys = Vec::from_iter((0..count).map(key));
    harness
        .store
        .provider
        .account_sync
        .add(&Vec::from_iter(keys.iter().map(|&key| (key, Missed::default()))))
        .unwrap();
    keys
}

#[test]
fn forgeries_in_many_names_cost_a_batch_of_key_agreements_a_turn_and_only_once() {
    let mut harness = Harness::new();
    let template = harness.pull(ANN, ANN, Cookie::default(), &[]);
    harness.exchange(std::slice::from_ref(&template));
    let forge = |key: &AccountKey| {
        [&template[..2], &key.alias(EPOCH).0.to_be_bytes(), &template[10..]].concat()
    };
    let forgeries = Vec::from_iter(many_accounts(&harness, 10 * BATCH as u16).iter().map(forge));
    harness.worker.receive(&forgeries);
    assert_eq!(harness.drops(), [(DropReason::BadSeal, 64), (DropReason::KeyWorkLimited, 576)]);
    // A user who is known is served all the while, and a new one when its turn has come.
    harness.cookie(ANN);
    assert_eq!(harness.fetch(BEN, Cookie::default(), &[]), []);
    assert_eq!(std::iter::from_fn(|| harness.end_turn().then_some(())).count(), 9);
    harness.cookie(BEN);

    harness.worker.receive(&forgeries);
    assert!(!harness.end_turn());
}

#[test]
fn active_users_have_their_keys_before_the_next_epoch_begins() {
    let mut harness = Harness::new();
    many_accounts(&harness, 5000);
    let accounts = Arc::clone(&harness.worker.last_hop.as_ref().unwrap().shared.accounts);
    let is_active = |place: u32| place == 0 || place % 50 == 7;
    harness.cookie(ANN);
    for place in (1..accounts.places()).filter(|&place| is_active(place)) {
        accounts.get(Place(place)).unwrap().last_epoch.store(EPOCH.0, Relaxed);
    }
    let sessions = harness.store.provider.account_sync.open_epoch(EPOCH.plus(1));
    harness.worker.snapshot.epochs.push(Net::new(EPOCH.plus(1)).live_provider(sessions.clone()));
    for _ in 0..10 {
        harness.worker.advance(4 * MS);
        harness.end_turn();
    }
    assert!(
        (0..accounts.places())
            .all(|place| sessions.get(Place(place)).unwrap().has_keys() == is_active(place))
    );
}

#[test]
fn an_online_user_on_any_queue_gets_its_mail_without_the_store() {
    let mut harness = Harness::new();
    let cookie = harness.cookie(ANN);
    let mut confirmed = Vec::new();
    for count in [0, 3, 8, 1, 0] {
        harness.deliver(ANN, count);
        harness.switch_workers();
        confirmed = receipts(&harness.fetch(ANN, cookie, &confirmed));
        assert_eq!(confirmed.len(), count);
    }
    let status = harness.status();
    assert_eq!((status.stored, status.written, harness.lookups), (0, 0, 0));
}

#[test]
fn mail_comes_once_whatever_the_pull_interval() {
    for seconds in [2, 3, 4, 5, 8] {
        let mut harness = Harness::with_pull_interval(Duration::from_secs(seconds));
        let cookie = harness.cookie(ANN);
        harness.fetch(ANN, cookie, &[]);
        harness.deliver(ANN, 2);
        harness.pass_seconds(seconds - 2);
        let first = receipts(&harness.fetch(ANN, cookie, &[]));
        harness.pass_seconds(seconds - 1);
        let second = receipts(&harness.fetch(ANN, cookie, &first));
        assert_eq!((first.len(), second.len()), (2, 0), "at {seconds} s");
    }
}

#[test]
fn mail_that_is_not_collected_goes_to_the_store_and_none_is_lost_in_a_crash() {
    let mut harness = Harness::new();
    let cookie = harness.cookie(ANN);
    harness.fetch(ANN, cookie, &[]);
    harness.deliver(ANN, 2);
    harness.worker.advance(Duration::from_secs(5));
    harness.fetch(ANN, cookie, &[]);
    harness.deliver(ANN, 3);
    assert_eq!((harness.status().stored, harness.status().written), (5, 2));

    let mut harness = harness.restart();
    let cookie = harness.cookie(ANN);
    let all = receipts(&harness.fetch(ANN, cookie, &[]));
    assert_eq!((all.len(), receipts(&harness.fetch(ANN, cookie, &all))), (5, vec![]));
    assert_eq!(harness.status().stored, 0);
}

#[test]
fn a_full_spool_refuses_mail_until_the_store_has_taken_some() {
    let mut harness = Harness::new();
    let keys = many_accounts(&harness, 4);
    harness.store_is_stuck = true;
    for key in &keys {
        harness.deliver_to(Destination::InPayload, key.mailbox().0, 20);
    }
    assert_eq!(harness.drops(), [(DropReason::StoreBehind, 16)]);
    harness.store_is_stuck = false;
    harness.exchange(&[]);
    harness.deliver(ANN, 1);
    assert_eq!((harness.status().written, harness.drops().len()), (65, 1));
    let has_alarm = [0, 9, 10].map(|seconds| {
        let now = harness.now().plus(Duration::from_secs(seconds));
        harness.store.provider.supervise([].iter(), now).unwrap();
        harness.store.provider.health().is_failing
    });
    assert_eq!(has_alarm, [true, true, false]);
}

#[test]
fn anybody_gets_an_echo_of_the_size_that_it_sent_and_no_flood_of_them() {
    let mut harness = Harness::new();
    let [(_, _, small), (_, _, full)] =
        harness.exchange(&[Echo::request(7, 0), Echo::request(8, 1414)]).try_into().unwrap();
    assert_eq!((small.len(), full.len(), Echo::parse(&full).unwrap().nonce), (64, 1414, 8));
    assert_eq!(harness.exchange(&[full]), []);
    assert_eq!(harness.exchange(&vec![Echo::request(9, 0); 150]).len(), 100);
}

#[test]
fn a_garbled_packet_reaches_no_mailbox() {
    let mut harness = Harness::new();
    let garbled = |_| {
        let spec = PacketSpec {
            destination: Destination::InPayload.encode(),
            prefix: account(ANN).mailbox().0,
            change: |packet| packet[900] ^= 1,
            ..PacketSpec::along(&[0], MS)
        };
        harness.net.datagram(6, spec)
    };
    let datagrams = Vec::from_iter((0..12).map(garbled));
    harness.exchange(&datagrams);
    assert_eq!(harness.worker.drops(), [(DropReason::BadPayload, 12)]);
}

#[test]
fn a_datagram_that_was_held_or_has_the_wrong_time_is_refused() {
    let mut harness = Harness::new();
    let cookie = harness.cookie(ANN);
    let spec = PacketSpec::along(&[0, 2], MS);
    let [briefly, long] = [(); 2].map(|()| harness.packet(ANN, &spec));
    for held in [briefly, long] {
        harness.worker.advance(2000 * MS);
        harness.exchange(&[held]);
    }
    harness.clock_lag = 6000 * MS;
    let slow = harness.packet(ANN, &spec);
    harness.exchange(&[slow]);
    assert_eq!(
        (harness.drops(), harness.worker.counters.forwarded.get()),
        (vec![(DropReason::Stale, 2)], 1)
    );
    assert_eq!(harness.fetch(ANN, cookie, &[]).len(), 1, "it is told the time");
}

#[test]
fn the_maker_of_a_header_cannot_know_how_long_the_provider_holds_its_packet() {
    for (format, expected) in [(LinkFormat::V1, 20), (LinkFormat::LATEST, 70)] {
        let mut harness = Harness::with_version(format);
        harness.first_delay = 70 * MS;
        let reply = harness.packet(ANN, &PacketSpec::along(&[0, 2], 20 * MS));
        harness.worker.take_in(&[reply]);
        let held = (1..100).find(|_| !harness.worker.advance(MS).is_empty()).unwrap();
        assert!((expected..=expected + 1).contains(&held), "{held} ms");
    }
}

#[test]
fn replies_come_at_the_same_pace_however_the_public_mailbox_is_flooded() {
    for flood in [0, 25] {
        let mut harness = Harness::new();
        harness.deliver(ANN, flood);
        // Someone who has only the address can call a packet a reply, but it queues with the mail.
        harness.deliver_to(Destination::Reply(account(ANN).mailbox()), [0; 16], flood);
        harness.deliver_to(Destination::InPayload, account(ANN).reply_mailbox().0, 1);
        harness.deliver_to(Destination::Reply(account(ANN).reply_mailbox()), [0; 16], 8);
        assert_eq!(harness.status().stored, 8 + flood.min(20) as u64);

        let cookie = harness.cookie(ANN);
        let mut confirmed = Vec::new();
        for expected in [PULL_SIZE / 2, 2, 0] {
            let slots = harness.fetch(ANN, cookie, &confirmed);
            confirmed =
                slots.iter().filter(|slot| slot.0 == Content::Reply).map(|slot| slot.2).collect();
            assert_eq!(
                (confirmed.len(), receipts(&slots).len()),
                (expected, flood.min(PULL_SIZE - expected))
            );
        }
    }
}
