//! What an observer of the link sees, and what the network gets, on a virtual clock.

use std::collections::HashSet;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::Documents;
use loopmix_protocol::link::{self, Header, Label, Version};
use loopmix_protocol::user::Direction;
use loopmix_protocol::{Address, Destination, Epoch, EpochLength, NodeId, Parameters, Traffic};

use super::composer::{Composer, Transmit, Turn};
use super::schedule::{Schedule, Stream};
use super::state::State;
use crate::OutboxId;
use crate::exchange::{Event, Outgoing, Priority, Via};
use crate::fixture::{EPOCH, GEOMETRY, carry, keys, link_key, topology, topology_of};

const US: u8 = 2;

fn fragment(id: i64, to: Address) -> Outgoing {
    Outgoing {
        id: OutboxId(id),
        priority: Priority::Mail,
        via: Via::Address(to),
        body: vec![7; 1007],
    }
}

/// A connected client with `fragments` queued for user 1.
fn state(start: Moment, fragments: i64) -> State {
    let to = keys(1).address;
    let mut state = State::default();
    (0..fragments).for_each(|_| state.ready.push(fragment(1, to)));
    state.answered(start, Duration::from_secs(3600));
    state
}

/// A client's first `count` datagrams, from an epoch's start on.
fn run(seed: u8, start: Moment, state: &mut State, count: usize) -> Vec<Transmit> {
    run_in(&[(EPOCH, topology(EPOCH))].into(), EPOCH, seed, start, state, count)
}

fn run_in(
    documents: &Documents,
    epoch: Epoch,
    seed: u8,
    start: Moment,
    state: &mut State,
    count: usize,
) -> Vec<Transmit> {
    let mut schedule = Schedule::new(Traffic::default(), start, SecureRng::from_seed([seed; 32]));
    let mut composer =
        Composer::new(keys(US), Kernel::best(), GEOMETRY, SecureRng::from_seed([!seed; 32]));
    let compose = |_| {
        let (due, stream) = schedule.pop().unwrap();
        let time = EpochLength::DEFAULT.start_of(epoch) + due.since(start);
        composer.compose(Turn { stream, due, time }, &documents[&epoch], documents, state).unwrap()
    };
    (0..count).map(compose).collect()
}

/// Opens a datagram as the provider does.
fn open(datagram: &mut Transmit) -> (Label, &mut [u8]) {
    let header = Header::parse(&datagram.bytes, EPOCH).unwrap();
    link::open(&link_key(&keys(US), header.epoch, Direction::Up), &mut datagram.bytes).unwrap();
    (header.label(&datagram.bytes).unwrap(), link::body(&mut datagram.bytes))
}

fn gaps(times: impl Iterator<Item = Moment>) -> Vec<f64> {
    times.collect::<Vec<_>>().windows(2).map(|pair| pair[1].since(pair[0]).as_secs_f64()).collect()
}

/// The Kolmogorov-Smirnov test, at the 0.1% level.
fn is_exponential(mut samples: Vec<f64>, rate: f64) -> bool {
    samples.sort_by(f64::total_cmp);
    let count = samples.len() as f64;
    let distance = |(rank, sample): (usize, &f64)| {
        (1.0 - (-rate * sample).exp() - (rank as f64 + 0.5) / count).abs()
    };
    samples.iter().enumerate().map(distance).fold(0.0, f64::max) + 0.5 / count < 1.95 / count.sqrt()
}

#[test]
fn gaps_are_exponential_at_one_rate_whether_idle_or_busy() {
    let start = Moment::default();
    for (seed, fragments) in [(1, 0), (2, 2000)] {
        let sent = run(seed, start, &mut state(start, fragments), 2000);
        assert_eq!(
            sent.iter().filter(|datagram| datagram.carries.is_some()).count() > 900,
            fragments > 0
        );
        let packets =
            gaps(sent.iter().filter(|datagram| datagram.is_packet).map(|datagram| datagram.due));
        assert!(is_exponential(packets.clone(), 5.0) && !is_exponential(packets, 6.25));
        let pulls =
            gaps(sent.iter().filter(|datagram| !datagram.is_packet).map(|datagram| datagram.due));
        assert!(pulls.len() > 200 && pulls.iter().all(|&gap| gap == 1.0));
    }
}

#[test]
fn mail_changes_nothing_that_shows_on_the_link() {
    let start = Moment::default();
    let observe = |fragments| {
        let sent = run(3, start, &mut state(start, fragments), 200);
        assert_eq!(sent.iter().filter(|d| d.carries.is_some()).count() as i64, fragments);
        Vec::from_iter(
            sent.into_iter().map(|d| (d.due, d.to, d.bytes.len(), d.bytes[..10].to_vec())),
        )
    };
    assert_eq!(observe(0), observe(50));
}

#[test]
fn each_stream_has_its_own_rate() {
    let mut schedule =
        Schedule::new(Traffic::default(), Moment::default(), SecureRng::from_seed([4; 32]));
    let slots = Vec::from_iter((0..30_000).filter_map(|_| schedule.pop()));
    for (stream, rate) in [(Stream::Payload, 3.0), (Stream::Loop, 1.0), (Stream::Drop, 1.0)] {
        let times = slots.iter().filter(|slot| slot.1 == stream).map(|slot| slot.0);
        assert!(is_exponential(gaps(times), rate), "{stream:?}");
    }
}

#[test]
fn every_packet_has_a_fresh_path_and_fresh_delays() {
    let start = Moment::default();
    let mut ways = HashSet::new();
    let mut delays = Vec::new();
    let mut ends = Vec::new();
    for mut datagram in
        run(5, start, &mut state(start, 40), 300).into_iter().filter(|d| d.is_packet)
    {
        let (way, destination, _) = carry(EPOCH, 0, open(&mut datagram).1);
        assert_eq!(Vec::from_iter(way.iter().map(|hop| hop.0 / 2)), [1, 2, 3, 0]);
        delays.extend(way.iter().map(|hop| hop.1 as f64 / 1e9));
        ways.insert(Vec::from_iter(way.iter().map(|hop| hop.0)));
        ends.push((way[3].0, destination));
    }
    assert!(ways.len() == 16 && is_exponential(delays, 20.0));
    let count = |end| ends.iter().filter(|&&other| other == end).count();
    let (mail, loops) = [1, US]
        .map(|user| count((user % 2, Destination::Mailbox(keys(user).address.mailbox))))
        .into();
    assert_eq!(
        (mail, mail + loops + count((0, Destination::Drop)) + count((1, Destination::Drop))),
        (40, ends.len())
    );
    assert!(loops > 25);
}

#[test]
fn mail_waits_for_its_providers_and_holds_no_other_mail_up() {
    let start = Moment::default();
    let mut state = state(start, 1);
    let mut elsewhere = keys(1).address;
    elsewhere.provider = NodeId([99; 32]);
    state.ready.push(fragment(0, elsewhere));
    let carried = |state: &mut State| {
        Vec::from_iter(run(6, start, state, 20).into_iter().filter_map(|d| Some(d.carries?.id)))
    };

    state.connected_until = None;
    assert_eq!(carried(&mut state), []);
    state.answered(start, Duration::from_secs(60));
    state.is_blocked = true;
    assert_eq!(carried(&mut state), []);
    state.is_blocked = false;
    assert_eq!(carried(&mut state), [OutboxId(1)]);
    assert!(state.ready.is_stranded(OutboxId(0), &topology(EPOCH)));
}

#[test]
fn a_fragment_that_cannot_be_built_is_reported_and_cover_takes_its_turn() {
    let start = Moment::default();
    let mut state = state(start, 1);
    let too_long = Outgoing { body: vec![0; 2000], ..fragment(0, keys(1).address) };
    state.ready.update(vec![too_long; 2], Vec::new());
    let carried = run(6, start, &mut state, 20).into_iter().filter_map(|d| Some(d.carries?.id));
    assert_eq!(Vec::from_iter(carried), [OutboxId(1)]);
    let failures =
        state.events.iter().filter(|event| matches!(event, Event::Unbuilt(OutboxId(0), _)));
    assert_eq!(failures.count(), 1);
}

#[test]
fn a_short_message_does_not_wait_behind_a_long_one_and_spares_go_last() {
    let start = Moment::default();
    let mut state = state(start, 6);
    let to = keys(1).address;
    state.ready.push(Outgoing { priority: Priority::Spare, ..fragment(0, to) });
    (0..2).for_each(|_| state.ready.push(fragment(2, to)));
    let carried = run(6, start, &mut state, 40).into_iter().filter_map(|d| Some(d.carries?.id.0));
    assert_eq!(Vec::from_iter(carried), [2, 1, 2, 1, 1, 1, 1, 1, 0]);
}

#[test]
fn a_garbled_packet_names_nobody_unless_its_last_hop_is_of_the_first_release() {
    let start = Moment::default();
    let known = [
        Destination::Drop,
        Destination::Mailbox(keys(1).address.mailbox),
        Destination::Mailbox(keys(US).address.mailbox),
    ];
    for (version, named) in [(Version::FIRST, true), (Version::LATEST, false)] {
        let documents = [(EPOCH, topology_of(version, EPOCH))].into();
        for datagram in run_in(&documents, EPOCH, 7, start, &mut state(start, 9), 30)
            .iter_mut()
            .filter(|d| d.is_packet)
        {
            let (_, packet) = open(datagram);
            packet[900] ^= 1;
            assert_eq!(known.contains(&carry(EPOCH, 0, packet).1), named);
        }
    }
}

#[test]
fn loops_and_drop_cover_use_an_old_epoch_to_the_end_of_its_grace_and_no_longer() {
    let start = Moment::default();
    let next = EPOCH.plus(1);
    let documents = [EPOCH, next, next.plus(1)].map(|epoch| (epoch, topology(epoch))).into();
    let mut last_used = [Duration::ZERO; 2];
    for seed in 0..4 {
        for mut datagram in run_in(&documents, next, seed, start, &mut state(start, 50), 260) {
            assert_eq!(
                datagram.bytes[..10],
                [&[0x82, next.0 as u8][..], &keys(US).account.alias(next).0.to_be_bytes()].concat()
            );
            let carries_mail = datagram.carries.is_some();
            let elapsed = datagram.due.since(start);
            let (label, packet) = open(&mut datagram);
            if label.epoch != next {
                assert!(label.epoch == EPOCH && !carries_mail);
                let is_loop = carry(EPOCH, 0, packet).1 != Destination::Drop;
                last_used[usize::from(is_loop)] = elapsed.max(last_used[usize::from(is_loop)]);
            }
        }
    }
    let grace = Parameters::default().grace();
    assert!(
        last_used.iter().all(|last| (grace - Duration::from_secs(2)..grace).contains(last)),
        "{last_used:?}"
    );
}

#[test]
fn an_observer_cannot_follow_an_account_from_epoch_to_epoch() {
    let account = keys(US).account;
    let names = [account.sender(), account.alias(EPOCH), account.alias(EPOCH.plus(1))];
    assert_eq!(HashSet::from(names).len(), 3);
}

#[test]
fn every_packet_gets_a_first_delay_that_its_header_does_not_give_away() {
    let start = Moment::default();
    let mut delays = Vec::new();
    let mut close = 0;
    for datagram in run(8, start, &mut state(start, 100), 300).iter_mut().filter(|d| d.is_packet) {
        let (label, packet) = open(datagram);
        let delay = label.first_delay.of(Parameters::default().max_delay);
        let in_header = Duration::from_nanos(carry(EPOCH, 0, packet).0[0].1);
        close += usize::from(delay.abs_diff(in_header) < Duration::from_millis(2));
        delays.push(delay.as_secs_f64());
    }
    assert!(close < delays.len() / 10 && is_exponential(delays, 20.0), "{close}");
}

#[test]
fn loops_stop_while_the_mailbox_is_not_being_emptied() {
    let start = Moment::default();
    let mut state = state(start, 0);
    run(9, start, &mut state, 400);
    assert_eq!(state.loops.tally().sent, 3 * 12);
    state.unfetched_loops = 0;
    run(10, start, &mut state, 50);
    assert!(state.loops.tally().sent > 3 * 12);
}
