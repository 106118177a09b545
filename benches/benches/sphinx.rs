//! Times unwrapping and building on every kernel beside the `sphinx-packet` crate, then each stage
//! alone. Contenders take turns and each keeps its best round, so a busy machine slows none unfairly.

#![forbid(unsafe_code)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use loopmix_crypto::stages::time_stages;
use loopmix_crypto::{
    Builder, Geometry, Hop, Kernel, Letter, MAX_BATCH, Outcome, SecretKey, SecureRng, Unwrapper,
};
use sphinx_packet::crypto::PrivateKey;
use sphinx_packet::header::delays::Delay;
use sphinx_packet::packet::builder::SphinxPacketBuilder;
use sphinx_packet::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};
use sphinx_packet::{ProcessedPacketData, SphinxPacket};

/// Ours by default, and that of Nym's network.
const PAYLOAD_SIZES: [usize; 2] = [1024, 2065];
const UNWRAP_ROUNDS: usize = 100;
const BUILD_ROUNDS: usize = 30;
const STAGE_ROUNDS: usize = 100;
const PEER: &str = "sphinx-packet";

/// Five-hop packets, and what it takes to build more like them.
struct Workload {
    geometry: Geometry,
    first_hop: SecretKey,
    path: Vec<Hop>,
    message: Vec<u8>,
    packets: Vec<Vec<u8>>,
}

struct Contender<'a> {
    name: String,
    /// Handles `MAX_BATCH` packets, and returns the time that took without preparation or checks.
    round: Box<dyn FnMut() -> Duration + 'a>,
}

fn main() {
    // `cargo test --all-targets` runs this too, and wants to know only that it works.
    let measuring = std::env::args().any(|argument| argument == "--bench");
    let rounds = |full| if measuring { full } else { 1 };
    let kernels = Kernel::available();
    if let Err(reason) = "avx512".parse::<Kernel>() {
        println!("Not measured: {reason}.");
    }

    for payload_bytes in PAYLOAD_SIZES {
        let workload = Workload::new(payload_bytes);
        let size = workload.geometry.packet_bytes();

        let mut unwrappers = vec![workload.peer_unwrapper()];
        for batch in [MAX_BATCH, 8, 1] {
            unwrappers.extend(kernels.iter().map(|&kernel| workload.unwrapper(kernel, batch)));
        }
        race(&format!("Unwrap, {size} bytes"), unwrappers, rounds(UNWRAP_ROUNDS));

        let mut builders = vec![workload.peer_builder()];
        for batch in [MAX_BATCH, 1] {
            builders.extend(kernels.iter().map(|&kernel| workload.builder(kernel, batch)));
        }
        race(&format!("Build five hops, {size} bytes"), builders, rounds(BUILD_ROUNDS));

        for &kernel in &kernels {
            println!("\n{:<34}{:>12}", format!("Stages, {kernel}, {size} bytes"), "µs/packet");
            for stage in time_stages(kernel, workload.geometry, rounds(STAGE_ROUNDS)) {
                println!("  {:<32}{:>12.3}", stage.name, stage.ns_per_packet / 1e3);
            }
        }
    }
}

/// Prints each contender's best round, and how many times faster than the first contender it is.
fn race(title: &str, mut contenders: Vec<Contender>, rounds: usize) {
    let mut best = vec![Duration::MAX; contenders.len()];
    for _ in 0..rounds {
        for (contender, best) in contenders.iter_mut().zip(&mut best) {
            *best = (contender.round)().min(*best);
        }
    }
    println!("\n{title:<34}{:>12}{:>12}{:>9}", "µs/packet", "packets/s", "ratio");
    for (Contender { name, .. }, time) in contenders.iter().zip(&best) {
        let seconds = time.as_secs_f64() / MAX_BATCH as f64;
        let ratio = best[0].div_duration_f64(*time);
        println!("  {name:<32}{:>12.2}{:>12.0}{ratio:>8.2}x", seconds * 1e6, 1.0 / seconds);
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
    fn new(payload_bytes: usize) -> Self {
        let mut rng = SecureRng::new();
        let geometry = Geometry::new(5, payload_bytes).expect("a valid geometry");
        let nodes = [(); 5].map(|()| SecretKey::generate(&mut rng));
        let hop =
            |node: &SecretKey| Hop { key: node.public(), address: [1; 32], delay_ns: 50_000_000 };
        let path = nodes.iter().map(hop).collect();
        let [first_hop, ..] = nodes;
        let message = vec![2; geometry.message_bytes()];
        let mut workload = Self { geometry, first_hop, path, message, packets: Vec::new() };

        let mut packets = vec![vec![0; geometry.packet_bytes()]; MAX_BATCH];
        Builder::new(Kernel::best(), geometry)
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
        let round = move || {
            let mut packets = self.packets.clone();
            let (mut packets, mut outcomes) =
                (slices(&mut packets), [Outcome::default(); MAX_BATCH]);
            let time = timed(|| {
                for (packets, outcomes) in packets.chunks_mut(batch).zip(outcomes.chunks_mut(batch))
                {
                    unwrapper.unwrap(&self.first_hop, packets, outcomes);
                }
            });
            assert!(outcomes.iter().all(|outcome| matches!(outcome, Outcome::Forward { .. })));
            time
        };
        Contender { name: format!("{kernel}, batches of {batch}"), round: Box::new(round) }
    }

    /// From bytes to bytes, as ours is.
    fn peer_unwrapper(&self) -> Contender<'_> {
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
        Contender { name: PEER.to_owned(), round: Box::new(round) }
    }

    fn builder(&self, kernel: Kernel, batch: usize) -> Contender<'_> {
        let (mut builder, mut rng) = (Builder::new(kernel, self.geometry), SecureRng::new());
        let (letters, mut packets) = (vec![self.letter(); batch], self.packets.clone());
        let round = move || {
            let mut packets = slices(&mut packets);
            timed(|| {
                for packets in packets.chunks_mut(batch) {
                    builder.build(&mut rng, &letters, packets).expect("the letters fit");
                }
            })
        };
        Contender { name: format!("{kernel}, batches of {batch}"), round: Box::new(round) }
    }

    fn peer_builder(&self) -> Contender<'_> {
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
        Contender { name: PEER.to_owned(), round: Box::new(round) }
    }
}
