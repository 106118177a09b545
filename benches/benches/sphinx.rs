//! Times unwrapping and building, on every kernel and in both formats, beside the `sphinx-packet`
//! crate, then each stage alone. Contenders take turns and each keeps its best round, to be fair on a busy machine.
//!
//! With `--json` the results are one JSON object. With `--reference` only the crate's unwrap is
//! timed, for a second, for other benchmarks to be compared with.

#![forbid(unsafe_code)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use loopmix_crypto::stages::time_stages;
use loopmix_crypto::{
    Builder, Format, Geometry, Hop, Kernel, Letter, MAX_BATCH, Outcome, SecretKey, SecureRng,
    Unwrapper,
};
use serde::Serialize;
use sphinx_packet::crypto::PrivateKey;
use sphinx_packet::header::delays::Delay;
use sphinx_packet::packet::builder::SphinxPacketBuilder;
use sphinx_packet::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};
use sphinx_packet::{ProcessedPacketData, SphinxPacket};

/// loopmix's default payload size, and Nym's.
const PAYLOAD_SIZES: [usize; 2] = [1024, 2065];
const UNWRAP_ROUNDS: usize = 100;
const BUILD_ROUNDS: usize = 30;
const STAGE_ROUNDS: usize = 100;
const REFERENCE_TIME: Duration = Duration::from_secs(1);
const REFERENCE: &str = "sphinx-packet";

/// Five-hop packets, and what it takes to build more like them.
struct Workload {
    geometry: Geometry,
    format: Format,
    first_hop: SecretKey,
    path: Vec<Hop>,
    message: Vec<u8>,
    packets: Vec<Vec<u8>>,
}

struct Contender<'a> {
    name: &'static str,
    format: Format,
    batch: usize,
    /// Handles `MAX_BATCH` packets, and returns the time that took without preparation or checks.
    round: Box<dyn FnMut() -> Duration + 'a>,
}

/// A contender's best round.
#[derive(Serialize)]
struct Score {
    contender: &'static str,
    #[serde(skip)]
    format: Format,
    packet_bytes: usize,
    batch: usize,
    /// For each packet.
    ns: f64,
    /// How many times faster than the reference.
    ratio: f64,
}

#[derive(Serialize)]
struct Stage {
    contender: &'static str,
    packet_bytes: usize,
    stage: &'static str,
    ns: f64,
}

#[derive(Default, Serialize)]
struct Results {
    unwrap: Vec<Score>,
    build: Vec<Score>,
    stages: Vec<Stage>,
}

/// Sphinx's results are at the top level, where they compare like with like.
#[derive(Default, Serialize)]
struct AllResults {
    #[serde(flatten)]
    sphinx: Results,
    kem: Results,
}

impl AllResults {
    fn of(&mut self, format: Format) -> &mut Results {
        if format == Format::Kem { &mut self.kem } else { &mut self.sphinx }
    }
}

fn main() {
    let given = |flag: &str| std::env::args().any(|argument| argument == flag);
    if given("--reference") {
        print_json(&reference());
        return;
    }
    for name in ["avx512", "avx2"] {
        if let Err(reason) = name.parse::<Kernel>() {
            eprintln!("Not measured: {reason}.");
        }
    }
    // `cargo test --all-targets` runs this too, and wants to know only that it works.
    let results = measure(|full| if given("--bench") { full } else { 1 });
    if given("--json") {
        print_json(&results);
        return;
    }
    for (format, results) in [(Format::Sphinx, results.sphinx), (Format::Kem, results.kem)] {
        print_scores(&format!("Unwrap {format}"), &results.unwrap);
        print_scores(&format!("Build 5 {format} hops"), &results.build);
        print_stages(format, &results.stages);
    }
    println!("\nEvery speed-up is over {REFERENCE}, which has no kem format.");
}

fn reference() -> Score {
    let workload = Workload::new(PAYLOAD_SIZES[0], Format::Sphinx);
    let start = Instant::now();
    let rounds = (0..).take_while(|&round| round == 0 || start.elapsed() < REFERENCE_TIME);
    compare(&workload, vec![workload.reference_unwrapper()], rounds).remove(0)
}

fn measure(rounds: impl Fn(usize) -> usize) -> AllResults {
    let kernels = Kernel::available();
    let mut results = AllResults::default();
    for payload_bytes in PAYLOAD_SIZES {
        let workloads =
            [Format::Sphinx, Format::Kem].map(|format| Workload::new(payload_bytes, format));
        let [sphinx, _] = &workloads;
        let mut unwrappers = vec![sphinx.reference_unwrapper()];
        let mut builders = vec![sphinx.reference_builder()];
        for workload in &workloads {
            for batch in [MAX_BATCH, 8, 1] {
                unwrappers.extend(kernels.iter().map(|&kernel| workload.unwrapper(kernel, batch)));
            }
            for batch in [MAX_BATCH, 1] {
                builders.extend(kernels.iter().map(|&kernel| workload.builder(kernel, batch)));
            }
        }
        for score in compare(sphinx, unwrappers, 0..rounds(UNWRAP_ROUNDS)) {
            results.of(score.format).unwrap.push(score);
        }
        for score in compare(sphinx, builders, 0..rounds(BUILD_ROUNDS)) {
            results.of(score.format).build.push(score);
        }

        for &Workload { geometry, format, .. } in &workloads {
            for &kernel in &kernels {
                let times = time_stages(kernel, geometry, format, rounds(STAGE_ROUNDS));
                results.of(format).stages.extend(times.iter().map(|time| Stage {
                    contender: kernel.name(),
                    packet_bytes: geometry.packet_bytes(),
                    stage: time.name,
                    ns: time.ns_per_packet,
                }));
            }
        }
    }
    results
}

/// Times the contenders in turn, and keeps each one's best round. The first is the reference.
fn compare(
    workload: &Workload,
    mut contenders: Vec<Contender>,
    rounds: impl Iterator<Item = usize>,
) -> Vec<Score> {
    let mut best = vec![Duration::MAX; contenders.len()];
    for _ in rounds {
        for (contender, best) in contenders.iter_mut().zip(&mut best) {
            *best = (contender.round)().min(*best);
        }
    }
    let score = |(contender, time): (&Contender, &Duration)| Score {
        contender: contender.name,
        format: contender.format,
        packet_bytes: workload.geometry.packet_bytes(),
        batch: contender.batch,
        ns: time.as_nanos() as f64 / MAX_BATCH as f64,
        ratio: best[0].div_duration_f64(*time),
    };
    contenders.iter().zip(&best).map(score).collect()
}

fn print_json(results: &impl Serialize) {
    println!("{}", serde_json::to_string(results).expect("names and numbers serialize"));
}

fn print_scores(work: &str, scores: &[Score]) {
    for scores in scores.chunk_by(|a, b| a.packet_bytes == b.packet_bytes) {
        let title = format!("{work}, {} bytes", scores[0].packet_bytes);
        println!("\n{title:<38}{:>12}{:>12}{:>10}", "µs/packet", "packets/s", "speed-up");
        for &Score { contender, batch, ns, ratio, .. } in scores {
            let name = match contender {
                REFERENCE => REFERENCE.to_owned(),
                kernel => format!("{kernel}, batches of {batch}"),
            };
            println!("  {name:<36}{:>12.2}{:>12.0}{ratio:>9.2}x", ns / 1e3, 1e9 / ns);
        }
    }
}

fn print_stages(format: Format, stages: &[Stage]) {
    for stages in
        stages.chunk_by(|a, b| (a.contender, a.packet_bytes) == (b.contender, b.packet_bytes))
    {
        let title =
            format!("Stages, {format}, {}, {} bytes", stages[0].contender, stages[0].packet_bytes);
        println!("\n{title:<38}{:>12}", "µs/packet");
        for Stage { stage, ns, .. } in stages {
            println!("  {stage:<36}{:>12.3}", ns / 1e3);
        }
    }
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn slices(packets: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    packets.iter_mut().map(Vec::as_mut_slice).collect()
}

impl Workload {
    fn new(payload_bytes: usize, format: Format) -> Self {
        let mut rng = SecureRng::new();
        let geometry = Geometry::new(5, payload_bytes).expect("a valid geometry");
        let nodes = [(); 5].map(|()| SecretKey::generate(&mut rng));
        let hop =
            |node: &SecretKey| Hop { key: node.public(), address: [1; 32], delay_ns: 50_000_000 };
        let path = nodes.iter().map(hop).collect();
        let [first_hop, ..] = nodes;
        let message = vec![2; geometry.message_bytes()];
        let mut workload = Self { geometry, format, first_hop, path, message, packets: Vec::new() };

        let mut packets = vec![vec![0; geometry.packet_bytes()]; MAX_BATCH];
        let mut builder = Builder::new(Kernel::best(), geometry);
        builder.set_format(format);
        builder
            .build(&mut rng, &[workload.letter(); MAX_BATCH], &mut slices(&mut packets))
            .expect("the letters fit");
        workload.packets = packets;
        workload
    }

    fn letter(&self) -> Letter<'_> {
        Letter {
            path: &self.path,
            destination: [3; 32],
            identifier: [4; 16],
            message: &self.message,
        }
    }

    fn unwrapper(&self, kernel: Kernel, batch: usize) -> Contender<'_> {
        let mut unwrapper = Unwrapper::new(kernel, self.geometry);
        unwrapper.set_format(self.format);
        let round = move || {
            let mut packets = self.packets.clone();
            let mut packets = slices(&mut packets);
            let mut outcomes = [Outcome::default(); MAX_BATCH];
            let time = timed(|| {
                for (packets, outcomes) in packets.chunks_mut(batch).zip(outcomes.chunks_mut(batch))
                {
                    unwrapper.unwrap(&self.first_hop, packets, outcomes);
                }
            });
            assert!(outcomes.iter().all(|outcome| matches!(outcome, Outcome::Forward { .. })));
            time
        };
        Contender { name: kernel.name(), format: self.format, batch, round: Box::new(round) }
    }

    /// Includes parsing and serialising, since loopmix's unwrap also goes from bytes to bytes.
    fn reference_unwrapper(&self) -> Contender<'_> {
        let secret = PrivateKey::from(*self.first_hop.expose());
        let unwrap = move |bytes: &[u8]| {
            let processed =
                SphinxPacket::from_bytes(bytes).and_then(|packet| packet.process(&secret));
            match processed.expect("a valid packet").data {
                ProcessedPacketData::ForwardHop { next_hop_packet, .. } => {
                    next_hop_packet.to_bytes()
                }
                ProcessedPacketData::FinalHop { .. } => {
                    panic!("the first of five hops is not the last")
                }
            }
        };
        let round =
            move || timed(|| self.packets.iter().for_each(|bytes| drop(black_box(unwrap(bytes)))));
        Contender { name: REFERENCE, format: self.format, batch: 1, round: Box::new(round) }
    }

    fn builder(&self, kernel: Kernel, batch: usize) -> Contender<'_> {
        let mut builder = Builder::new(kernel, self.geometry);
        builder.set_format(self.format);
        let mut rng = SecureRng::new();
        let letters = vec![self.letter(); batch];
        let mut packets = self.packets.clone();
        let round = move || {
            let mut packets = slices(&mut packets);
            timed(|| {
                for packets in packets.chunks_mut(batch) {
                    builder.build(&mut rng, &letters, packets).expect("the letters fit");
                }
            })
        };
        Contender { name: kernel.name(), format: self.format, batch, round: Box::new(round) }
    }

    fn reference_builder(&self) -> Contender<'_> {
        let Letter { path, destination, identifier, message } = self.letter();
        let node = |hop: &Hop| {
            Node::new(NodeAddressBytes::from_bytes(hop.address), (*hop.key.as_bytes()).into())
        };
        let route: Vec<_> = path.iter().map(node).collect();
        let delays: Vec<_> = path.iter().map(|hop| Delay::new_from_nanos(hop.delay_ns)).collect();
        let destination =
            Destination::new(DestinationAddressBytes::from_bytes(destination), identifier);
        let builder = SphinxPacketBuilder::new().with_payload_size(self.geometry.payload_bytes());
        let round = move || {
            timed(|| {
                for _ in 0..MAX_BATCH {
                    let packet = builder.build_packet(message, &route, &destination, &delays);
                    black_box(packet.expect("the letter fits").to_bytes());
                }
            })
        };
        Contender { name: REFERENCE, format: self.format, batch: 1, round: Box::new(round) }
    }
}
