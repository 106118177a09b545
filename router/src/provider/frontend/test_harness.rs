//! A provider's worker, frontend and store together, on a virtual clock.

use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver};

use loopmix_clock::WallClock;
use loopmix_crypto::{SecretKey, open_payload};
use loopmix_os::Doorbell;
use loopmix_protocol::link::Link;
use loopmix_protocol::user::{AccountKey, Answer, Content, Cookie, Receipt};
use loopmix_protocol::{Destination, NodeId};
use loopmix_store::Location;
use tempfile::TempDir;

use super::*;
use crate::dataplane::provider_channel::provider_channel;
use crate::dataplane::test_network::{EPOCH, MAIL, MS, Net, PacketSpec, PipelineHarness};
use crate::provider::pull_answers::{Lookup, look_up};
use crate::provider::store_writer::StoreWriter;

pub(super) const ANN: u8 = 1;
pub(super) const BEN: u8 = 2;
pub(super) const STRANGER: u8 = 3;
pub(super) const PULL_SIZE: usize = 12;

pub(super) fn account(user: u8) -> AccountKey {
    AccountKey(SecretKey::from_bytes([user; 32]).public())
}

pub(super) struct Harness {
    pub(super) net: Net,
    pub(super) worker: PipelineHarness,
    pub(super) provider_channel: FrontendChannel,
    pub(super) frontend: Frontend,
    pub(super) store_writer: StoreWriter,
    pub(super) jobs: Receiver<Job>,
    pub(super) lookups: Receiver<Lookup>,
    pub(super) store_is_stuck: bool,
    /// What the users' datagrams say.
    pub(super) version: Version,
    pub(super) first_delay: Duration,
    pub(super) clock_lag: Duration,
    pub(super) rng: SecureRng,
    pub(super) _dir: TempDir,
}

/// What a client can read in one datagram.
pub(super) type Slot = (Content, Cookie, Receipt);

impl Harness {
    pub(super) fn new() -> Self {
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
            to_writer.into(),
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

    pub(super) fn key(
        &self,
        user: u8,
        sender: SenderId,
        direction: Direction,
    ) -> loopmix_crypto::LinkKey {
        let provider = &self.net.topology.nodes()[0].keys.link;
        let secret = LinkSecret::agree(&SecretKey::from_bytes([user; 32]), provider).unwrap();
        user::link_key(&secret, EPOCH, &NodeId([0; 32]), sender, direction)
    }

    /// A datagram that `user` seals in the name of `claimed`.
    pub(super) fn seal(&mut self, user: u8, claimed: u8, kind: Kind, body: &[u8]) -> Vec<u8> {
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

    pub(super) fn packet(&mut self, user: u8, spec: &PacketSpec) -> Vec<u8> {
        let packet = self.net.packet(spec);
        self.seal(user, user, Kind::UserPacket, &packet)
    }

    pub(super) fn pull(
        &mut self,
        user: u8,
        claimed: u8,
        cookie: Cookie,
        receipts: &[Receipt],
    ) -> Vec<u8> {
        let mut body = vec![0; self.net.geometry().packet_bytes()];
        Pull { number: 7, cookie, receipts: receipts.into() }.write(&mut body);
        self.seal(user, claimed, Kind::Pull, &body)
    }

    pub(super) fn deliver(&mut self, user: u8, count: usize) {
        self.deliver_to(Destination::InPayload, account(user).mailbox().0, count);
    }

    pub(super) fn deliver_to(&mut self, destination: Destination, prefix: [u8; 16], count: usize) {
        let destination = destination.encode();
        let datagram = |_| {
            self.net.datagram(6, PacketSpec { destination, prefix, ..PacketSpec::along(&[0], MS) })
        };
        let datagrams: Vec<_> = (0..count).map(datagram).collect();
        self.exchange(&datagrams);
    }

    /// Takes datagrams in and lets a second pass. Returns what the frontend sent, and after how long.
    pub(super) fn exchange(
        &mut self,
        datagrams: &[Vec<u8>],
    ) -> Vec<(Duration, SocketAddr, Vec<u8>)> {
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
            answers.send_due(now, tokens, |origin, bytes| {
                sent.push((now.since(start), origin.peer, bytes.into()))
            });
        }
        sent
    }

    pub(super) fn fetch(&mut self, user: u8, cookie: Cookie, receipts: &[Receipt]) -> Vec<Slot> {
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

    pub(super) fn cookie(&mut self, user: u8) -> Cookie {
        let [(Content::Challenge, cookie, _)] = self.fetch(user, Cookie::default(), &[])[..] else {
            panic!("an unproved address got more than a challenge");
        };
        cookie
    }

    pub(super) fn drops(&self) -> Vec<(DropReason, u64)> {
        let stats = &self.frontend.stats;
        let count = |&r| (r, stats.frontend.dropped(r).get() + stats.store_writer.dropped(r).get());
        DropReason::ALL.iter().map(count).filter(|&(_, count)| count > 0).collect()
    }
}
