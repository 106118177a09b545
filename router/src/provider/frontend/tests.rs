//! A provider's worker, frontend and store together, on a virtual clock.

use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver};

use loopmix_clock::WallClock;
use loopmix_crypto::{PublicKey, SecretKey, open_payload};
use loopmix_os::Doorbell;
use loopmix_protocol::link::Link;
use loopmix_protocol::user::{AccountKey, Answer, Content, Cookie, Receipt};
use loopmix_protocol::{Destination, NodeId};
use loopmix_store::Location;
use tempfile::TempDir;

use super::*;
use crate::dataplane::provider_channel::provider_channel;
use crate::dataplane::test_network::{EPOCH, MAIL, MS, Net, PacketSpec, PipelineHarness};
use crate::provider::pull_answers::{ANSWER_DELAY, Lookup, look_up};
use crate::provider::store_writer::StoreWriter;

const ANN: u8 = 1;
const BEN: u8 = 2;
const STRANGER: u8 = 3;
const PULL_SIZE: usize = 12;

fn account(user: u8) -> AccountKey {
    AccountKey(SecretKey::from_bytes([user; 32]).public())
}

struct Harness {
    net: Net,
    worker: PipelineHarness,
    provider_channel: FrontendChannel,
    frontend: Frontend,
    store_writer: StoreWriter,
    jobs: Receiver<Job>,
    lookups: Receiver<Lookup>,
    store_is_stuck: bool,
    /// What the users' datagrams say.
    version: Version,
    first_delay: Duration,
    clock_lag: Duration,
    rng: SecureRng,
    _dir: TempDir,
}

/// What a client can read in one datagram.
type Slot = (Content, Cookie, Receipt);

impl Harness {
    fn new() -> Self {
        let net = Net::new(EPOCH);
        let dir = tempfile::tempdir().unwrap();
        let stats = Arc::<ProviderStats>::default();
        let mut worker = PipelineHarness::new(&[net.live(0, 10_000)], 256);
        let doorbell = Arc::new(Doorbell::new().unwrap());
        let (worker_side, provider_channel) =
            provider_channel(link::datagram_bytes(net.geometry()), &doorbell, &doorbell);
        worker.provider_channel = Some(worker_side);
        let mut registry = Registry::default();
        [ANN, BEN].into_iter().for_each(|user| registry.add(account(user), Missed::default()));
        let (to_writer, jobs) = mpsc::sync_channel(99);
        let (to_reader, lookups) = mpsc::sync_channel(99);
        let settings = UsersSection { burst: 3, quota: 20, ..UsersSection::default() };
        let answers = Answers::new(net.geometry(), to_reader, Arc::clone(&stats));
        let registry = Arc::new(Mutex::new(registry));
        let mut frontend = Frontend::new(
            settings.clone(),
            Arc::clone(&registry),
            answers,
            to_writer,
            Arc::clone(&stats),
        );
        frontend.clock_origin = net.topology.parameters().epoch.start_of(EPOCH) + 60_000 * MS;
        frontend.follow(&worker.snapshot);
        let store =
            Location { state_dir: dir.path().into(), url: None, ca_file: None }.open().unwrap();
        let store_writer = StoreWriter::new(store, settings, registry, WallClock::default(), stats);
        let rng = SecureRng::from_seed([1; 32]);
        Self {
            net,
            worker,
            provider_channel,
            frontend,
            store_writer,
            jobs,
            lookups,
            store_is_stuck: false,
            version: Version::LATEST,
            first_delay: MS,
            clock_lag: Duration::ZERO,
            rng,
            _dir: dir,
        }
    }

    fn key(&self, user: u8, sender: SenderId, direction: Direction) -> loopmix_crypto::LinkKey {
        let provider = &self.net.topology.nodes()[0].keys.link;
        let secret = LinkSecret::agree(&SecretKey::from_bytes([user; 32]), provider).unwrap();
        user::link_key(&secret, EPOCH, &NodeId([0; 32]), sender, direction)
    }

    /// A datagram that `user` seals in the name of `claimed`.
    fn seal(&mut self, user: u8, claimed: u8, kind: Kind, body: &[u8]) -> Vec<u8> {
        let mut datagram = vec![0; link::datagram_bytes(self.net.geometry())];
        let sender = account(claimed).sender();
        link::body(&mut datagram).copy_from_slice(body);
        let key = self.key(user, sender, Direction::Up);
        let parameters = self.net.topology.parameters();
        let sent = self.frontend.time_of(self.worker.now) - self.clock_lag;
        let sent = sent.duration_since(parameters.epoch.start_of(EPOCH)).unwrap();
        let label = Label {
            first_delay: Fraction::new(self.first_delay, parameters.max_delay),
            sent: Fraction::new(sent, parameters.epoch.get()),
            ..Label::new(kind, EPOCH)
        };
        let version = self.version;
        let sender = if version == Version::FIRST { sender } else { account(claimed).alias(EPOCH) };
        Header { version, link: Link::Client, epoch: EPOCH, sender }.seal(
            label,
            &key,
            &mut self.rng,
            &mut datagram,
        );
        datagram
    }

    fn packet(&mut self, user: u8, spec: &PacketSpec) -> Vec<u8> {
        let packet = self.net.packet(spec);
        self.seal(user, user, Kind::UserPacket, &packet)
    }

    fn pull(&mut self, user: u8, claimed: u8, cookie: Cookie, receipts: &[Receipt]) -> Vec<u8> {
        let mut body = vec![0; self.net.geometry().packet_bytes()];
        Pull { number: 7, cookie, receipts: receipts.into() }.write(&mut body);
        self.seal(user, claimed, Kind::Pull, &body)
    }

    fn deliver(&mut self, user: u8, count: usize) {
        self.deliver_to(Destination::InPayload, account(user).mailbox().0, count);
    }

    fn deliver_to(&mut self, destination: Destination, prefix: [u8; 16], count: usize) {
        let destination = destination.encode();
        let datagram = |_| {
            self.net.datagram(6, PacketSpec { destination, prefix, ..PacketSpec::along(&[0], MS) })
        };
        let datagrams: Vec<_> = (0..count).map(datagram).collect();
        self.exchange(&datagrams);
    }

    /// Takes datagrams in and lets a second pass. Returns what the frontend sent, and after how long.
    fn exchange(&mut self, datagrams: &[Vec<u8>]) -> Vec<(Duration, SocketAddr, Vec<u8>)> {
        let start = self.worker.now;
        let mut sent = Vec::new();
        self.worker.take_in(datagrams);
        self.frontend.serve(&mut self.provider_channel, &self.worker.snapshot);
        look_up(
            &mut *self.store_writer.store,
            self.lookups.try_iter().filter(|_| !self.store_is_stuck),
        )
        .unwrap();
        self.store_writer.work(self.jobs.try_iter());
        for _ in 0..1000 {
            self.worker.advance(MS);
            let now = self.worker.now;
            let Frontend { answers, tokens, .. } = &mut self.frontend;
            answers.send_due(now, tokens, |peer, bytes| {
                sent.push((now.since(start), peer, bytes.into()))
            });
        }
        sent
    }

    fn fetch(&mut self, user: u8, cookie: Cookie, receipts: &[Receipt]) -> Vec<Slot> {
        let pull = self.pull(user, user, cookie, receipts);
        let key = self.key(user, account(user).sender(), Direction::Down);
        let geometry = self.net.geometry();
        let read = |(_, _, mut datagram): (_, _, Vec<u8>)| {
            let answer = Answer::parse(link::open(&key, &mut datagram).unwrap(), geometry).unwrap();
            if answer.content == Content::Mail {
                assert_eq!(open_payload(answer.payload), Some(MAIL));
            }
            (answer.content, answer.cookie, answer.receipt)
        };
        self.exchange(&[pull]).into_iter().map(read).collect()
    }

    fn cookie(&mut self, user: u8) -> Cookie {
        let [(Content::Challenge, cookie, _)] = self.fetch(user, Cookie::default(), &[])[..] else {
            panic!("an unproved address got more than a challenge");
        };
        cookie
    }

    fn drops(&self) -> Vec<(DropReason, u64)> {
        let stats = &self.frontend.stats;
        let count = |&r| (r, stats.frontend.dropped(r).get() + stats.store_writer.dropped(r).get());
        DropReason::ALL.iter().map(count).filter(|&(_, count)| count > 0).collect()
    }
}

fn receipts(slots: &[Slot]) -> Vec<Receipt> {
    slots.iter().filter(|slot| slot.0 == Content::Mail).map(|slot| slot.2).collect()
}

#[test]
fn mail_is_sent_again_until_it_is_confirmed() {
    for version in [Version::FIRST, Version::LATEST] {
        let mut harness = Harness { version, ..Harness::new() };
        harness.deliver(ANN, PULL_SIZE + 1);
        harness.deliver_to(Destination::Mailbox(account(ANN).mailbox()), [0; 16], 1);
        let cookie = harness.cookie(ANN);
        let first = receipts(&harness.fetch(ANN, cookie, &[]));
        assert_eq!((first.len(), &first), (PULL_SIZE, &receipts(&harness.fetch(ANN, cookie, &[]))));
        let rest = receipts(&harness.fetch(ANN, cookie, &first[1..]));
        assert_eq!((rest.len(), rest[0]), (3, first[0]));
        assert_eq!(receipts(&harness.fetch(ANN, cookie, &rest)), []);
        harness.frontend.follow(&harness.worker.snapshot);
        let status = harness.frontend.stats.status();
        assert_eq!(
            (status.stored, status.link_v1_users),
            (0, u64::from(version == Version::FIRST))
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
    assert_eq!(harness.frontend.stats.late_pulls.get(), 20);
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
    let stats = &harness.frontend.stats;
    assert_eq!(
        stats.frontend.settled() + stats.store_writer.settled(),
        harness.worker.counters.handed_over.get()
    );
}

#[test]
fn forgeries_in_many_names_get_a_bounded_number_of_key_agreements() {
    let mut harness = Harness::new();
    let template = harness.pull(ANN, ANN, Cookie::default(), &[]);
    harness.exchange(std::slice::from_ref(&template));
    let forge = |number: u16| {
        let key = AccountKey(PublicKey::from_bytes(std::array::from_fn(|at| {
            number.to_be_bytes()[at % 2]
        })));
        if number.is_multiple_of(2) {
            lock(&harness.frontend.registry).add(key, Missed::default());
        }
        [&template[..2], &key.alias(EPOCH).0.to_be_bytes(), &template[10..]].concat()
    };
    let forgeries = Vec::from_iter((1..=2400).map(forge));
    while lock(&harness.frontend.registry).follow([EPOCH].into_iter()) {}
    for some in forgeries.chunks(BATCH) {
        harness.worker.take_in(some);
        harness.frontend.serve(&mut harness.provider_channel, &harness.worker.snapshot);
    }
    let expected = [
        (DropReason::BadSeal, 1000),
        (DropReason::UnknownUser, 1200),
        (DropReason::KeyWorkLimited, 200),
    ];
    assert_eq!(harness.drops(), expected);
    // A user who is known already is served all the while.
    harness.cookie(ANN);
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
    for (version, expected) in [(Version::FIRST, 20), (Version::LATEST, 70)] {
        let mut harness = Harness { version, first_delay: 70 * MS, ..Harness::new() };
        let reply = harness.packet(ANN, &PacketSpec::along(&[0, 2], 20 * MS));
        harness.worker.take_in(&[reply]);
        harness.frontend.serve(&mut harness.provider_channel, &harness.worker.snapshot);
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
        assert_eq!(harness.frontend.stats.stored.get(), 8 + flood.min(20) as u64);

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
