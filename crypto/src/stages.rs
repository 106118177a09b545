//! Times each stage of a forwarded packet's cryptography alone, for benchmarks. Not a stable API.

use std::hint::black_box;
use std::time::Instant;

use curve25519_dalek::scalar::clamp_integer;
use rand::RngExt;

use crate::sphinx::hop_keys::HopKeys;
use crate::sphinx::lioness::Direction;
use crate::sphinx::streams::HeaderStreams;
use crate::{Batch, Format, Geometry, Kernel, LinkKey, MAX_BATCH, SecretKey, SecureRng};

/// What one stage costs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StageTime {
    /// `curve` (in Sphinx, both multiplications), `key_expansion`, `mac`, `header` (its key stream),
    /// `payload` (its key too), `link_seal` or `link_open`.
    pub name: &'static str,
    /// The time in the fastest round.
    pub ns_per_packet: f64,
}

/// Runs every stage on a full batch, `rounds` times over and at least once.
pub fn time_stages(
    kernel: Kernel,
    geometry: Geometry,
    format: Format,
    rounds: usize,
) -> Vec<StageTime> {
    let mut rng = SecureRng::new();
    let secret = SecretKey::generate(&mut rng);
    let link =
        LinkKey::derive(&secret, &secret.public(), &[]).expect("a generated key is not weak");
    let scalars = rng.random::<[[u8; 32]; MAX_BATCH]>().map(clamp_integer);
    // Half of all random strings lie on the twist, as no honest packet's `alpha` does.
    let alphas = [(); MAX_BATCH].map(|()| *SecretKey::generate(&mut rng).public().as_bytes());
    let slots: [usize; MAX_BATCH] = std::array::from_fn(|slot| slot);
    let mut keys = [HopKeys::default(); MAX_BATCH];
    let mut tags = [[0; 16]; MAX_BATCH];
    let mut streams = HeaderStreams::new(geometry);
    let mut packets = vec![vec![0; geometry.packet_bytes()]; MAX_BATCH];

    let primitives = kernel.primitives();
    let mut curve = primitives.two_products();
    let mut best = BestTimes(Vec::new());
    for _ in 0..rounds.max(1) {
        let mut shared = alphas;
        let mut blinded = alphas;
        best.time("curve", || match format {
            Format::Sphinx => {
                curve.first(&scalars, &mut shared);
                curve.second(&slots, &scalars, &mut blinded);
            }
            Format::Kem => primitives.multiply(&scalars, &mut shared),
        });
        let agreements = shared.map(|secret| [secret; 3]);
        best.time("key_expansion", || primitives.expand(format, &agreements, &mut keys));
        let keys = keys.each_ref();
        best.time("mac", || {
            let routings: Batch<_> =
                packets.iter().map(|packet| &packet[geometry.routing()]).collect();
            primitives.mac(&keys, &routings, &mut tags);
        });
        best.time("header", || streams.generate(kernel, format, &keys).count());
        best.time("payload", || {
            let start = geometry.header_bytes();
            let mut payloads: Batch<_> =
                packets.iter_mut().map(|packet| &mut packet[start..]).collect();
            primitives.lioness(Direction::Decrypt, &keys, &mut payloads);
        });
        let nonces: [[u8; 12]; MAX_BATCH] = rng.random();
        best.time("link_seal", || {
            for ((packet, tag), nonce) in packets.iter_mut().zip(&mut tags).zip(nonces) {
                *tag = link.seal(nonce, &nonce, packet);
            }
        });
        best.time("link_open", || {
            for ((packet, tag), nonce) in packets.iter_mut().zip(tags).zip(nonces) {
                link.open(nonce, &nonce, packet, tag).expect("it has just been sealed");
            }
        });
    }
    best.0
}

struct BestTimes(Vec<StageTime>);

impl BestTimes {
    fn time<R>(&mut self, name: &'static str, batch: impl FnOnce() -> R) {
        let start = Instant::now();
        black_box(batch());
        let ns_per_packet = start.elapsed().as_nanos() as f64 / MAX_BATCH as f64;
        match self.0.iter_mut().find(|stage| stage.name == name) {
            Some(stage) => stage.ns_per_packet = stage.ns_per_packet.min(ns_per_packet),
            None => self.0.push(StageTime { name, ns_per_packet }),
        }
    }
}
