//! For tests: a network whose secrets are all known, and a pipeline on a virtual clock.

#![allow(clippy::unwrap_used, reason = "only tests use this")]

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::{
    Builder, Geometry, Hop, Kernel, Letter, LinkKey, LinkSecret, Outcome, SecretKey, SecureRng,
    Unwrapper,
};
use loopmix_os::sizing::frames;
use loopmix_os::{Doorbell, Frame, FrameArena, FramePool, FrameSize};
use loopmix_protocol::link::{self, Header, Kind, Label, Link, SenderId, Version};
use loopmix_protocol::user::MailboxId;
use loopmix_protocol::{Destination, Epoch, Node, NodeId, Parameters, Position, Rate, Topology};

use super::backend::{BATCH, Backend, BackendConfig, Queue};
use super::clock::Clock;
use super::counters::Counters;
use super::drop_reason::DropReason;
use super::hand_over::HandOver;
use super::last_hop::{Admission, LastHop, Mail};
use super::loop_channel::{ControlLoopChannel, WorkerLoopChannel, loop_channel};
use super::onward::Onward;
use super::packet_channel::Paging;
use super::pipeline::{Context, Pipeline, PipelineConfig};
use super::replay::ReplayFilter;
use super::snapshot::{EpochSecrets, EpochState, LiveEpoch, Mode, Snapshot};
use super::worker::{Worker, WorkerConfig};
use super::worker_channels::WorkerChannels;

pub const EPOCH: Epoch = Epoch(1000);
pub const MS: Duration = Duration::from_millis(1);
pub const MAIL: &[u8] = b"the plaintext";

/// One epoch of eight nodes: 0 and 1 are providers, 2 and 3 the first layer, and so on.
pub struct Net {
    pub topology: Arc<Topology>,
    rng: SecureRng,
}

/// The recipe for a Sphinx packet.
pub struct PacketSpec {
    pub path: Vec<usize>,
    pub delay: Duration,
    pub destination: [u8; 32],
    /// The start of the innermost payload.
    pub prefix: [u8; 16],
    /// Applied to the finished packet.
    pub change: fn(&mut [u8]),
}

impl PacketSpec {
    pub fn along(path: &[usize], delay: Duration) -> Self {
        Self {
            path: path.into(),
            delay,
            destination: Destination::Drop.encode(),
            prefix: [0; 16],
            change: |_| {},
        }
    }
}

fn secrets(epoch: Epoch, node: usize) -> EpochSecrets {
    let key = |purpose| {
        let mut bytes = [purpose; 32];
        bytes[1..3].copy_from_slice(&[epoch.0 as u8, node as u8]);
        SecretKey::from_bytes(bytes)
    };
    EpochSecrets { sphinx: key(1), link: key(2) }
}

impl Net {
    pub fn new(epoch: Epoch) -> Self {
        Self::at(epoch, |n| ([192, 0, 2, n + 1], 7400).into())
    }

    pub fn at(epoch: Epoch, address: impl Fn(u8) -> SocketAddr) -> Self {
        let node = |n: u8| {
            let keys = secrets(epoch, n.into()).public();
            Node::new(format!("node-{n}"), NodeId([n; 32]), Position(n / 2), address(n), keys)
        };
        let mut parameters = Parameters::default();
        parameters.loop_rate = Rate::per_second(50);
        let topology = Topology::new(epoch, parameters, (0..8).map(node).collect());
        Self { topology: Arc::new(topology.unwrap()), rng: SecureRng::from_seed([7; 32]) }
    }

    /// The same nodes under other parameters.
    pub fn with(self, change: impl FnOnce(&mut Parameters)) -> Self {
        let mut parameters = self.topology.parameters().clone();
        change(&mut parameters);
        let topology =
            Topology::new(self.topology.epoch(), parameters, self.topology.nodes().into());
        Self { topology: Arc::new(topology.unwrap()), ..self }
    }

    /// Sends a held packet of [`EPOCH`] to `node`.
    pub fn onward(node: u8) -> Onward {
        Onward { next: SenderId::of(&NodeId([node; 32])), epoch: EPOCH }
    }

    pub fn geometry(&self) -> Geometry {
        self.topology.parameters().geometry
    }

    pub fn address(&self, node: usize) -> SocketAddr {
        self.node(node).address
    }

    pub fn live(&self, node: usize, tags: u64) -> Arc<LiveEpoch> {
        self.live_with(node, ReplayFilter::in_memory(tags).unwrap())
    }

    pub fn live_with(&self, node: usize, filter: ReplayFilter) -> Arc<LiveEpoch> {
        let rng = &mut SecureRng::new();
        let live = LiveEpoch::new(&self.topology, self.node(node), self.secrets(node), filter, rng);
        Arc::new(live.unwrap())
    }

    /// The first provider's epoch.
    pub fn live_provider(&self, state: EpochState) -> Arc<LiveEpoch> {
        let live = Arc::into_inner(self.live(0, 100_000)).unwrap();
        live.with_last_hop(Some(state)).into()
    }

    pub fn packet(&mut self, spec: &PacketSpec) -> Vec<u8> {
        let delay_ns = spec.delay.as_nanos() as u64;
        let hop = |&n| Hop { key: self.node(n).keys.sphinx, address: self.node(n).id.0, delay_ns };
        let path = &spec.path.iter().map(hop).collect::<Vec<_>>();
        let destination = spec.destination;
        let letter = Letter { path, destination, identifier: [0; 16], message: MAIL };
        let mut packet = vec![0; self.geometry().packet_bytes()];
        let mut builder = Builder::new(Kernel::best(), self.geometry());
        builder.set_format(self.topology.parameters().format);
        builder.build_with_prefix(&mut self.rng, letter, spec.prefix, &mut packet).unwrap();
        (spec.change)(&mut packet);
        packet
    }

    /// The same, with `node` on the first release.
    pub fn with_old_node(self, node: usize) -> Self {
        let mut nodes = self.topology.nodes().to_vec();
        nodes[node].link_version = Version::FIRST;
        let topology =
            Topology::new(self.topology.epoch(), self.topology.parameters().clone(), nodes);
        Self { topology: Arc::new(topology.unwrap()), ..self }
    }

    pub fn seal(&mut self, from: usize, to: usize, packet: &[u8]) -> Vec<u8> {
        self.seal_of_epoch(self.topology.epoch(), from, to, packet)
    }

    /// Seals a packet of any `epoch` under this one's link key.
    pub fn seal_of_epoch(
        &mut self,
        epoch: Epoch,
        from: usize,
        to: usize,
        packet: &[u8],
    ) -> Vec<u8> {
        let mut datagram = vec![0; link::datagram_bytes(self.geometry())];
        link::body(&mut datagram).copy_from_slice(packet);
        let header = Header {
            format: self.node(from).link_format().min(self.node(to).link_format()),
            link: Link::Node,
            epoch: self.topology.epoch(),
            sender: SenderId::of(&self.node(from).id),
        };
        header.seal(
            Label::new(Kind::Node, epoch),
            &self.link_key(from, to),
            &mut self.rng,
            &mut datagram,
        );
        datagram
    }

    /// The packet as `from` would send it to its first hop.
    pub fn datagram(&mut self, from: usize, spec: PacketSpec) -> Vec<u8> {
        let packet = self.packet(&spec);
        self.seal(from, spec.path[0], &packet)
    }

    /// Opens and unwraps a datagram as `to` would, and insists that both work.
    pub fn peel(&self, from: usize, to: usize, datagram: &mut [u8]) -> Vec<u8> {
        let packet = link::open(&self.link_key(from, to), datagram).unwrap();
        let outcome = self.unwrap(to, packet);
        assert!(!matches!(outcome, Outcome::Rejected(_)), "{outcome:?}");
        packet.to_vec()
    }

    pub fn unwrap(&self, node: usize, packet: &mut [u8]) -> Outcome {
        let mut outcome = [Outcome::default()];
        let mut unwrapper = Unwrapper::new(Kernel::best(), self.geometry());
        unwrapper.set_format(self.topology.parameters().format);
        unwrapper.unwrap(&self.secrets(node).sphinx, &mut [packet], &mut outcome);
        let [outcome] = outcome;
        outcome
    }

    fn node(&self, node: usize) -> &Node {
        &self.topology.nodes()[node]
    }

    fn secrets(&self, node: usize) -> EpochSecrets {
        secrets(self.topology.epoch(), node)
    }

    pub fn link_key(&self, from: usize, to: usize) -> LinkKey {
        let shared = LinkSecret::agree(&self.secrets(from).link, &self.node(to).keys.link).unwrap();
        link::node_key(&shared, self.topology.epoch(), &self.node(from).id, &self.node(to).id)
    }
}

/// One worker's pipeline. After every step it checks that each packet and frame is accounted for.
pub struct PipelineHarness<L = NoUsers> {
    pub(crate) pipeline: Pipeline,
    pub snapshot: Snapshot,
    pub counters: Counters,
    pub now: Moment,
    /// Where datagrams seem to come from.
    pub source: SocketAddr,
    pub control: ControlLoopChannel,
    pub doorbell: Arc<Doorbell>,
    pub last_hop: Option<L>,
    loop_channel: WorkerLoopChannel,
    pub pool: FramePool,
}

impl PipelineHarness {
    pub fn new(epochs: &[Arc<LiveEpoch>], capacity: usize) -> Self {
        Self::workers(1, epochs, PipelineConfig::holding(capacity)).remove(0)
    }

    /// The pipelines of a node with several workers.
    pub fn workers(count: usize, epochs: &[Arc<LiveEpoch>], config: PipelineConfig) -> Vec<Self> {
        Self::connect(count, epochs, config)
    }
}

impl<L: LastHop> PipelineHarness<L> {
    /// A provider's.
    pub fn serving(last_hop: L, epochs: &[Arc<LiveEpoch>], capacity: usize) -> Self {
        let harness = Self::connect(1, epochs, PipelineConfig::holding(capacity)).remove(0);
        Self { last_hop: Some(last_hop), ..harness }
    }

    fn connect(count: usize, epochs: &[Arc<LiveEpoch>], config: PipelineConfig) -> Vec<Self> {
        let now = Moment::default().plus(Duration::from_nanos(123_456_789));
        let size = FrameSize::for_datagram(link::datagram_bytes(Geometry::DEFAULT)).unwrap();
        let frames = (config.capacity + 2 * BATCH) as u32 + frames::WAITING + frames::HANDED_OVER;
        let arena = FrameArena::new(size, count, frames).unwrap();
        let doorbells = Vec::from_iter((0..count).map(|_| Arc::new(Doorbell::new().unwrap())));
        let harness = |(hand_over, doorbell): (HandOver, Arc<Doorbell>)| {
            let (loop_channel, control) =
                loop_channel(size.bytes(), Arc::clone(&doorbell), Paging::OnDemand);
            Self {
                loop_channel,
                last_hop: None,
                source: ([198, 51, 100, 1], 1).into(),
                control,
                doorbell,
                pipeline: Pipeline::new(config, hand_over, now, SecureRng::new()),
                snapshot: Snapshot { epochs: epochs.into(), ..Snapshot::default() },
                counters: Counters::default(),
                now,
                pool: arena.claim_pool().unwrap(),
            }
        };
        HandOver::connect(&doorbells).into_iter().zip(doorbells).map(harness).collect()
    }

    /// Receives the datagrams, and unwraps one batch.
    pub fn take_in(&mut self, datagrams: &[Vec<u8>]) {
        self.receive(datagrams);
        self.with_context(|pipeline, now, context| _ = pipeline.mix(now, context));
        self.audit();
    }

    /// Takes the datagrams as far as the fair queue.
    pub fn receive(&mut self, datagrams: &[Vec<u8>]) {
        for batch in datagrams.chunks(BATCH) {
            let frame = |datagram: &Vec<u8>| self.pool.take_with(datagram, self.source).unwrap();
            let mut frames = batch.iter().map(frame).collect();
            self.counters.received.add(batch.len());
            self.with_context(|pipeline, now, context| pipeline.take_in(&mut frames, now, context));
        }
        self.audit();
    }

    /// Lets time pass, and returns what is sent.
    pub fn advance(&mut self, time: Duration) -> Vec<(SocketAddr, Vec<u8>)> {
        self.now = self.now.plus(time);
        let mut due = Vec::new();
        let mut sent = Vec::new();
        self.with_context(|pipeline, now, context| {
            pipeline.take_from_threads(context);
            pipeline.mix(now, context);
            pipeline.release(now, usize::MAX, &mut due, context);
        });
        for mut frame in due {
            sent.push((self.pool.peer(&frame), self.pool.datagram(&mut frame).to_vec()));
            self.pool.release(frame);
        }
        self.counters.forwarded.add(sent.len());
        self.audit();
        sent
    }

    pub fn drops(&self) -> Vec<(DropReason, u64)> {
        let count = |&reason| (reason, self.counters.dropped(reason).get());
        DropReason::ALL.iter().map(count).filter(|&(_, count)| count > 0).collect()
    }

    fn with_context(&mut self, step: impl FnOnce(&mut Pipeline, Moment, &mut Context)) {
        let Self { pipeline, snapshot, counters, now, loop_channel, last_hop, pool, .. } = self;
        step(
            pipeline,
            *now,
            &mut Context {
                pool,
                snapshot,
                counters,
                loop_channel,
                last_hop: last_hop.as_mut().map(|last_hop| last_hop as _),
                ended: &mut |_| *now,
            },
        );
    }

    fn audit(&self) {
        let counters = &self.counters;
        let held = self.pipeline.held();
        let dropped: u64 = self.drops().iter().map(|(_, count)| count).sum();
        assert_eq!(
            counters.received.get() + counters.originated.get() + counters.taken_over.get()
                - counters.handed_over.get(),
            counters.forwarded.get() + counters.delivered.get() + held as u64 + dropped
        );
        let owed = self.pipeline.hand_over.owed();
        assert_eq!(self.pool.available() + held + owed, self.pool.capacity());
    }
}

/// The last hop of a provider that has no accounts.
pub struct NoUsers;

impl LastHop for NoUsers {
    fn begin_turn(&mut self, _: Now) {}

    fn admit(
        &mut self,
        frames: &mut [Frame],
        _: &FramePool,
        _: &Snapshot,
        _: Moment,
    ) -> ArrayVec<Result<Admission, DropReason>, BATCH> {
        frames.iter().map(|_| Err(DropReason::UnknownUser)).collect()
    }

    fn deliver(
        &mut self,
        _: &MailboxId,
        _: Mail,
        _: Moment,
        _: &LiveEpoch,
    ) -> Result<(), DropReason> {
        Err(DropReason::UnknownMailbox)
    }

    fn end_intake(&mut self, _: &Snapshot, _: Moment) -> bool {
        false
    }

    fn answer(&mut self, _: &mut dyn Queue, _: &Snapshot, _: &Counters, _: Moment) -> bool {
        false
    }

    fn next_turn(&self, _: &Snapshot, _: Moment) -> Option<Moment> {
        None
    }
}

/// The only worker of a node, in `epoch`. It can hold 512 packets.
pub fn lone_worker(
    (backend, backend_config): (Arc<dyn Backend>, BackendConfig),
    epoch: Arc<LiveEpoch>,
    last_hop: Option<Box<dyn LastHop>>,
    clock: &impl Clock,
) -> (Worker, WorkerChannels) {
    let config = WorkerConfig { backend, backend_config, pipeline: PipelineConfig::holding(512) };
    let (mut channels, mut workers) =
        WorkerChannels::connect(&config, Vec::from_iter(last_hop), &mut SecureRng::new()).unwrap();
    channels.publish(Snapshot { epochs: vec![epoch], ..Snapshot::default() });
    (workers.remove(0).open(clock).unwrap(), channels)
}

/// Calls `run`, which runs a worker, while another thread calls `drive` and then stops the worker.
pub fn while_driven<T>(
    channels: &mut WorkerChannels,
    drive: impl FnOnce(&mut WorkerChannels) + Send,
    run: impl FnOnce() -> T,
) -> T {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The worker must stop even if the test fails.
            let driven = catch_unwind(AssertUnwindSafe(|| drive(channels)));
            channels.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
            driven.unwrap();
        });
        run()
    })
}
