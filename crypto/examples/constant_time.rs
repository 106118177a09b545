//! A fixed-against-random timing test of unwrapping, in the manner of dudect (Reparaz, Balasch and
//! Verbauwhede, 2017). `scripts/constant-time` runs it; see docs/internals/kernels.md.

#![forbid(unsafe_code)]

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use loopmix_crypto::{
    Builder, Format, Geometry, Hop, Kernel, Letter, Outcome, SecretKey, SecureRng, Unwrapper,
};
use rand::RngExt;

const GEOMETRY: Geometry = Geometry::DEFAULT;
/// Shared evenly among all the trials.
const TOTAL_TIME: Duration = Duration::from_secs(108);
/// Chance alone gives a larger |t| about once in 100,000 comparisons.
const THRESHOLD: f64 = 4.5;
/// The shares of samples to keep. The least disturbed ones show a small difference best.
const CROPS: [f64; 7] = [1.0, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03];
/// How many samples on each side tell how fast the machine was at the time.
const NEIGHBOURS: usize = 3;
const INPUTS: usize = 1024;
/// Fewer samples than this in all say nothing either way.
const LEAST_SAMPLES: usize = 1000;

/// What is the same throughout the fixed class, and drawn afresh in the random class.
#[derive(Clone, Copy, PartialEq)]
enum Secret {
    /// The node's key. Packets are random in both classes.
    Node,
    /// The packet, and so its shared secret, blinding scalar, keys and plaintext.
    Packet,
}

#[derive(Clone)]
struct Input {
    fixed: bool,
    node: SecretKey,
    /// A batch of valid packets, one after another.
    packets: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Sample {
    fixed: bool,
    ns: f64,
}

/// The two classes compared, at one crop.
#[derive(Clone, Copy, Default)]
struct Comparison {
    t: f64,
    difference_ns: f64,
}

fn main() -> ExitCode {
    let kernels = Kernel::available();
    let time = TOTAL_TIME / (4 * kernels.len() * Format::ALL.len()) as u32;
    let rng = &mut SecureRng::new();
    let mut as_expected = true;
    println!("kernel    format  secret  code     samples  largest |t|  fixed - random  verdict");
    let in_each_format = |kernel| Format::ALL.iter().map(move |&format| (kernel, format));
    for (kernel, format) in kernels.into_iter().flat_map(in_each_format) {
        for (secret, name) in [(Secret::Node, "node"), (Secret::Packet, "packet")] {
            let inputs = inputs(rng, kernel, format, secret);
            for (plant, code) in [(None, "product"), (Some(secret), "planted")] {
                let samples = sample(rng, kernel, format, &inputs, plant, time);
                let Comparison { t, difference_ns } = strongest_comparison(&samples);
                let (passed, verdict) = match (plant, t.abs() > THRESHOLD) {
                    _ if samples.len() < LEAST_SAMPLES => (false, "TOO FEW SAMPLES"),
                    (None, false) => (true, "no leak seen"),
                    (None, true) => (false, "LEAK"),
                    (Some(_), true) => (true, "caught"),
                    (Some(_), false) => (false, "MISSED: try a quieter machine"),
                };
                as_expected &= passed;
                println!(
                    "{:<10}{format:<8}{name:<8}{code:<8}{:>8}{:>13.1}{difference_ns:>13.0} ns  {verdict}",
                    kernel.name(),
                    samples.len(),
                    t.abs(),
                );
            }
        }
    }
    if as_expected { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Inputs of both classes, mixed, so that neither class has a region of memory to itself.
fn inputs(rng: &mut SecureRng, kernel: Kernel, format: Format, secret: Secret) -> Vec<Input> {
    // One full vector: a longer sample would only gather more noise.
    let batch = match kernel.name() {
        "avx512" => 8,
        "avx2" => 4,
        _ => 1,
    };
    let mut builder = Builder::new(Kernel::best(), GEOMETRY);
    builder.set_format(format);
    let mut packets_for = |rng: &mut SecureRng, node: &SecretKey| {
        let delay_ns = rng.random::<u32>().into();
        let path = [Hop { key: node.public(), address: rng.random(), delay_ns }; 2];
        let message: [u8; 64] = rng.random();
        let letter =
            Letter { path: &path, destination: [0; 32], identifier: [0; 16], message: &message };
        let mut packets = vec![0; batch * GEOMETRY.packet_bytes()];
        builder
            .build(rng, &vec![letter; batch], &mut split(&mut packets))
            .expect("the letters fit");
        packets
    };

    // A key of zeros is as far from a typical one as can be.
    let fixed_node = SecretKey::from_bytes([0; 32]);
    let fixed_packets = packets_for(rng, &fixed_node)[..GEOMETRY.packet_bytes()].repeat(batch);
    let input = |_| {
        let fixed = rng.random();
        let node = match (secret, fixed) {
            (Secret::Node, false) => SecretKey::generate(rng),
            _ => fixed_node.clone(),
        };
        let packets = match (secret, fixed) {
            (Secret::Packet, true) => fixed_packets.clone(),
            _ => packets_for(rng, &node),
        };
        Input { fixed, node, packets }
    };
    (0..INPUTS).map(input).collect()
}

fn split(packets: &mut [u8]) -> Vec<&mut [u8]> {
    packets.chunks_mut(GEOMETRY.packet_bytes()).collect()
}

/// Times the unwrapping of inputs drawn at random. Each is first copied to the same place.
fn sample(
    rng: &mut SecureRng,
    kernel: Kernel,
    format: Format,
    inputs: &[Input],
    plant: Option<Secret>,
    time: Duration,
) -> Vec<Sample> {
    let mut unwrapper = Unwrapper::new(kernel, GEOMETRY);
    unwrapper.set_format(format);
    let mut buffer = inputs[0].packets.clone();
    let mut outcomes = vec![Outcome::default(); split(&mut buffer).len()];
    let mut unwrap = |input: &Input, guess: Option<&[u8; 32]>| {
        buffer.copy_from_slice(&input.packets);
        let node = input.node.clone();
        let mut packets = split(&mut buffer);
        let start = Instant::now();
        unwrapper.unwrap(&node, &mut packets, &mut outcomes);
        let Outcome::Forward { tag, .. } = outcomes[0] else { panic!("the packets are valid") };
        // The replay tag is expanded from the shared secret, like the packet's keys.
        let secret = if plant == Some(Secret::Node) { *node.expose() } else { *tag.as_bytes() };
        if let Some(guess) = guess {
            black_box(leaky_equal(&secret, guess));
        }
        (Sample { fixed: input.fixed, ns: start.elapsed().as_nanos() as f64 }, secret)
    };

    let fixed = inputs.iter().find(|input| input.fixed).expect("half of the inputs are fixed");
    let guess = plant.map(|_| unwrap(fixed, None).1);
    let start = Instant::now();
    let mut samples = Vec::new();
    while start.elapsed() < time {
        samples.push(unwrap(&inputs[rng.random_range(..inputs.len())], guess.as_ref()).0);
    }
    samples
}

/// The planted leak: a comparison, bit by bit, that stops at the first difference.
fn leaky_equal(secret: &[u8; 32], guess: &[u8; 32]) -> bool {
    let bit = |bytes: &[u8; 32], at: usize| black_box(black_box(bytes)[at / 8] >> (at % 8) & 1);
    (0..256).all(|at| bit(secret, at) == bit(guess, at))
}

/// Each sample less the median of its neighbours, of whichever class. A shared machine changes
/// speed far more than any leak would, but slowly.
fn without_drift(samples: &[Sample]) -> Vec<Sample> {
    let residual = |window: &[Sample]| {
        let mut others: Vec<_> = window.iter().map(|sample| sample.ns).collect();
        let ns = others.remove(NEIGHBOURS);
        others.sort_by(f64::total_cmp);
        Sample {
            ns: ns - others[NEIGHBOURS - 1].midpoint(others[NEIGHBOURS]),
            ..window[NEIGHBOURS]
        }
    };
    samples.windows(2 * NEIGHBOURS + 1).map(residual).collect()
}

fn strongest_comparison(samples: &[Sample]) -> Comparison {
    let comparisons =
        [samples.to_vec(), without_drift(samples)].into_iter().flat_map(|mut samples| {
            samples.sort_by(|a, b| a.ns.abs().total_cmp(&b.ns.abs()));
            CROPS.map(|crop| welch(&samples[..(samples.len() as f64 * crop) as usize]))
        });
    // A crop that holds only one class has no t. The wider crops show such a leak.
    let defined = comparisons.filter(|comparison| !comparison.t.is_nan());
    defined.max_by(|a, b| a.t.abs().total_cmp(&b.t.abs())).unwrap_or_default()
}

fn welch(samples: &[Sample]) -> Comparison {
    let [(fixed, fixed_variance), (random, random_variance)] = [true, false].map(|class| {
        let times =
            || samples.iter().filter(|sample| sample.fixed == class).map(|sample| sample.ns);
        let count = times().count() as f64;
        let mean = times().sum::<f64>() / count;
        let variance = times().map(|ns| (ns - mean).powi(2)).sum::<f64>() / (count - 1.0);
        (mean, variance / count)
    });
    let difference_ns = fixed - random;
    Comparison { t: difference_ns / (fixed_variance + random_variance).sqrt(), difference_ns }
}
