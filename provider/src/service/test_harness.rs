//! A provider's workers and its store together, on a virtual clock.

use std::net::SocketAddr;
use std::time::Duration;

use loopmix_base::clock::Now;
use loopmix_base::database::Unavailable;
use loopmix_crypto::{LinkSecret, SecretKey, SecureRng, open_payload};
use loopmix_protocol::link::{self, Fraction, Header, Kind, Label, Link, LinkFormat, SenderId};
use loopmix_protocol::user::{
    self, AccountKey, Answer, Content, Cookie, Direction, Missed, Pull, Receipt,
};
use loopmix_protocol::{Destination, NodeId};
use loopmix_router::test_network::{EPOCH, MAIL, MS, Net, PacketSpec, PipelineHarness};
use loopmix_router::{Backend, BackendConfig, Paging, Queue, VirtualNic};
use tempfile::TempDir;

use super::*;
use crate::config::UsersSection;
use crate::stats::MailStatus;
use crate::store::{Location, Operation, Outcome, Store};
use crate::store_writer::WriterAction;
use crate::{Opened, Spool, Unopened};

pub(super) const ANN: u8 = 1;
pub(super) const BEN: u8 = 2;
pub(super) const STRANGER: u8 = 3;
pub(super) const PULL_SIZE: usize = 12;

pub(super) fn account(user: u8) -> AccountKey {
    AccountKey(SecretKey::from_bytes([user; 32]).public())
}

/// What is wrong with the store.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    Unreachable,
    /// It commits no batch.
    DiskFull,
    /// It does what it is asked, and the connection breaks before it has said so.
    LosesAnswers,
}

/// A real store that can be given a fault. Like PostgreSQL, it knows its last batch again.
pub(super) struct FaultyStore {
    pub(super) store: Box<dyn Store>,
    pub(super) fault: Option<Fault>,
    /// How often it has been asked to commit a batch.
    pub(super) commits: usize,
    last_token: Option<i64>,
}

impl FaultyStore {
    pub(super) fn perform(&mut self, operation: &Operation) -> anyhow::Result<Outcome> {
        let token = match operation {
            Operation::Commit(batch, _) => Some(batch.token),
            _ => None,
        };
        self.commits += usize::from(token.is_some());
        let broken = || Err(Unavailable("the connection broke".into()).into());
        let outcome = match self.fault {
            Some(Fault::Unreachable) => return broken(),
            Some(Fault::DiskFull) if token.is_some() => anyhow::bail!("the disk is full"),
            _ if token.is_some() && token == self.last_token => Outcome::Committed(None),
            _ => operation.perform(&mut *self.store)?,
        };
        self.last_token = token.or(self.last_token);
        if self.fault == Some(Fault::LosesAnswers) { broken() } else { Ok(outcome) }
    }

    pub(super) fn packets(&mut self) -> u32 {
        self.store.queue_sizes().unwrap().values().sum()
    }
}

pub(super) struct Harness {
    pub(super) net: Net,
    pub(super) worker: PipelineHarness<Service>,
    /// That of a second worker.
    other_service: Option<Service>,
    pub(super) store: Opened,
    pub(super) database: FaultyStore,
    pub(super) store_is_stuck: bool,
    /// How often the store has been asked for mail.
    pub(super) lookups: usize,
    /// What the users' datagrams say.
    pub(super) format: LinkFormat,
    pub(super) first_delay: Duration,
    pub(super) clock_lag: Duration,
    /// Takes the answers.
    nic: Arc<VirtualNic>,
    queue: Box<dyn Queue>,
    rng: SecureRng,
    dir: TempDir,
}

/// What a client can read in one datagram.
pub(super) type Slot = (Content, Cookie, Receipt);

pub(super) fn receipts(slots: &[Slot]) -> Vec<Receipt> {
    slots.iter().filter(|slot| slot.0 == Content::Mail).map(|slot| slot.2).collect()
}

impl Harness {
    pub(super) fn new() -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), Net::new(EPOCH))
    }

    pub(super) fn with_pull_interval(interval: Duration) -> Self {
        let net = Net::new(EPOCH).with(|parameters| parameters.clients.pull_interval = interval);
        Self::in_folder(tempfile::tempdir().unwrap(), net)
    }

    pub(super) fn with_version(format: LinkFormat) -> Self {
        Self { format, ..Self::new() }
    }

    fn in_folder(dir: TempDir, net: Net) -> Self {
        let settings = UsersSection { burst: 3, quota: 20, ..UsersSection::default() };
        let spool =
            Spool::open(&dir.path().join("spool"), 128, net.geometry().payload_bytes()).unwrap();
        let packets = (net.geometry(), Kernel::best());
        let (provider, mut services) =
            Unopened::new(settings, packets, spool, (2, Paging::OnDemand), &mut SecureRng::new())
                .unwrap();
        let location = Location::embedded(dir.path().into());
        let mut database = location.open().unwrap();
        let store = provider.open(&mut *database, location, Moment::default()).unwrap();
        store
            .provider
            .account_sync
            .add(&[ANN, BEN].map(|user| (account(user), Missed::default())))
            .unwrap();
        for service in &mut services {
            service.clock_origin = net.topology.parameters().epoch.start_of(EPOCH) + 60_000 * MS;
        }
        let live = net.live_provider(store.provider.account_sync.open_epoch(EPOCH));
        let worker = PipelineHarness::serving(services.pop().unwrap(), &[live], 256);
        let nic = VirtualNic::new(&BackendConfig::small(net.address(0), 1..=1)).unwrap();
        Self {
            queue: nic.open(0, Arc::clone(&worker.doorbell)).unwrap(),
            nic,
            net,
            worker,
            other_service: services.pop(),
            store,
            database: FaultyStore { store: database, fault: None, commits: 0, last_token: None },
            store_is_stuck: false,
            lookups: 0,
            format: LinkFormat::LATEST,
            first_delay: MS,
            clock_lag: Duration::ZERO,
            rng: SecureRng::from_seed([1; 32]),
            dir,
        }
    }

    /// As after a kill -9: nothing is written on the way out.
    pub(super) fn restart(self) -> Self {
        Self::in_folder(self.dir, self.net)
    }

    /// The next datagrams come in by the other queue.
    pub(super) fn switch_workers(&mut self) {
        std::mem::swap(&mut self.worker.last_hop, &mut self.other_service);
    }

    pub(super) fn status(&self) -> MailStatus {
        self.store.provider.account_sync.stats.status()
    }

    /// Returns whether it has agreed any keys.
    pub(super) fn end_turn(&mut self) -> bool {
        let PipelineHarness { last_hop, snapshot, now, .. } = &mut self.worker;
        last_hop.as_mut().unwrap().end_intake(snapshot, *now)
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
        let sent = self.worker.last_hop.as_ref().unwrap().clock_origin
            + self.worker.now.since(Moment::default())
            - self.clock_lag;
        let sent = sent.duration_since(parameters.epoch.start_of(EPOCH)).unwrap();
        let label = Label {
            first_delay: Fraction::new(self.first_delay, parameters.max_delay),
            sent: Fraction::new(sent, parameters.epoch.get()),
            ..Label::new(kind, EPOCH)
        };
        let format = self.format;
        let sender = if format == LinkFormat::V1 { sender } else { account(claimed).alias(EPOCH) };
        Header { format, link: Link::Client, epoch: EPOCH, sender }.seal(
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

    /// Takes datagrams in and lets a second pass. Returns the answers, and after how long.
    pub(super) fn exchange(
        &mut self,
        datagrams: &[Vec<u8>],
    ) -> Vec<(Duration, SocketAddr, Vec<u8>)> {
        let start = self.worker.now;
        let mut sent = Vec::new();
        self.worker.take_in(datagrams);
        self.end_turn();
        if !self.store_is_stuck {
            self.run_store();
        }
        for _ in 0..1000 {
            self.worker.advance(MS);
            let PipelineHarness { last_hop, snapshot, counters, now, .. } = &mut self.worker;
            last_hop.as_mut().unwrap().answer_due(&mut *self.queue, snapshot, counters, *now);
            let answers = std::iter::from_fn(|| self.nic.pop());
            sent.extend(answers.map(|it| (now.since(start), it.destination, it.datagram)));
        }
        sent
    }

    pub(super) fn now(&self) -> Now {
        let origin = self.net.topology.parameters().epoch.start_of(EPOCH) + 60_000 * MS;
        Now { moment: self.worker.now, wall: origin + self.worker.now.since(Moment::default()) }
    }

    /// Has the store reader and the store writer do all that is due.
    pub(super) fn run_store(&mut self) {
        let now = self.now();
        let Opened { provider, reader, writer } = &mut self.store;
        while let Some(operation) = reader.poll_operation(now.moment) {
            self.lookups += 1;
            reader.handle_outcome(self.database.perform(&operation));
        }
        while let Some(action) = writer.poll_action(now) {
            match action {
                WriterAction::Store(operation) => {
                    writer.handle_outcome(self.database.perform(&operation), now.moment);
                }
                WriterAction::SaveKeys => provider.account_sync.save_keys(),
            }
        }
    }

    /// With the store writer at work, and no datagrams.
    pub(super) fn pass_seconds(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.exchange(&[]);
        }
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
        self.worker.drops()
    }
}
