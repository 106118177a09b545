//! Tests of whole packets, on every kernel. They live inside the crate to reach the kernels on
//! plain-integer lanes. All randomness is seeded, but for the oracle's own padding.

mod bad_packets;
mod kem;
mod link;
mod oracle;
mod round_trip;
#[cfg(target_os = "linux")]
mod stack;

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Mutex;

use rand::RngExt;

use crate::sphinx::format::{ALPHA, MAC};
use crate::sphinx::hop_keys::HopKeys;
use crate::sphinx::instruction::field;
use crate::{
    Builder, Format, Geometry, Hop, Kernel, KernelError, Letter, Outcome, SecretKey, SecureRng,
    Unwrapper,
};

/// The kernels under test: those that this CPU runs, and their twins without intrinsics. An emulator
/// that is there to run one kernel names it in LOOPMIX_ONLY_KERNEL.
pub(crate) fn all_kernels() -> Vec<Kernel> {
    if let Ok(name) = std::env::var("LOOPMIX_ONLY_KERNEL") {
        return vec![name.parse().unwrap(), Kernel::portable()];
    }
    for name in ["avx512", "avx2"] {
        match name.parse::<Kernel>() {
            Ok(_) => {}
            Err(KernelError::MissingFeature { feature, .. }) => skip_kernel(name, feature),
            Err(error) => panic!("{error}"),
        }
    }
    Kernel::available().into_iter().chain(crate::kernel::plain_kernels()).collect()
}

/// The same for whole packets, without the slowest: the twin of a kernel that the CPU itself runs.
pub(crate) fn kernels() -> Vec<Kernel> {
    let mut kernels = all_kernels();
    kernels.retain(|kernel| kernel.name() != "plain256" || "avx2".parse::<Kernel>().is_err());
    kernels
}

pub(crate) fn skip_kernel(name: &'static str, feature: &str) {
    static SAID: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    if SAID.lock().unwrap().insert(name) {
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED the {name} kernel: needs a CPU with {feature}")
            .unwrap();
    }
}

pub(crate) fn from_hex(text: &str) -> [u8; 32] {
    hex::decode(text).unwrap().try_into().unwrap()
}

/// Every encoding of a point of low order, on the curve or its twist.
pub(crate) fn low_order_points() -> Vec<[u8; 32]> {
    let points = [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    ];
    let mut with_top_bit = points.map(from_hex);
    with_top_bit.iter_mut().for_each(|point| point[31] |= 0x80);
    [points.map(from_hex), with_top_bit].concat()
}

pub(crate) fn seeded(seed: u8) -> SecureRng {
    SecureRng::from_seed([seed; 32])
}

pub(crate) fn random_bytes(rng: &mut SecureRng, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    rng.fill_bytes(&mut bytes);
    bytes
}

pub(crate) fn slices(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

fn nodes(rng: &mut SecureRng, count: usize) -> Vec<SecretKey> {
    (0..count).map(|_| SecretKey::generate(rng)).collect()
}

/// A letter that owns its parts.
struct Mail {
    path: Vec<Hop>,
    destination: [u8; 32],
    identifier: [u8; 16],
    message: Vec<u8>,
}

impl Mail {
    /// Random mail through `nodes`. Empty and full messages come up often.
    fn random(rng: &mut SecureRng, geometry: Geometry, nodes: &[SecretKey]) -> Self {
        let path = nodes
            .iter()
            .map(|node| Hop { key: node.public(), address: rng.random(), delay_ns: rng.random() })
            .collect();
        let full = geometry.message_bytes();
        let length = [0, full, rng.random_range(0..=full)][rng.random_range(0..3)];
        let message = random_bytes(rng, length);
        Self { path, destination: rng.random(), identifier: rng.random(), message }
    }

    /// Keeps only the addresses and delays that `format` carries whole.
    fn fit(&mut self, format: Format) {
        for hop in &mut self.path {
            hop.address = format.shorten_address(hop.address);
            if format == Format::Kem {
                hop.delay_ns = u64::from(hop.delay_ns as u32) * 1000;
            }
        }
    }

    fn letter(&self) -> Letter<'_> {
        let Self { path, destination, identifier, message } = self;
        Letter { path, destination: *destination, identifier: *identifier, message }
    }

    /// Asserts that hop number `hop` learnt what the sender meant it to.
    fn assert_arrived(&self, hop: usize, outcome: Outcome, payload: &[u8]) {
        match (outcome, self.path.get(hop + 1)) {
            (Outcome::Forward { address, delay_ns, .. }, Some(next)) => {
                assert_eq!((address, delay_ns), (next.address, self.path[hop].delay_ns));
            }
            (Outcome::Final { destination, identifier, .. }, None) => {
                assert_eq!((destination, identifier), (self.destination, self.identifier));
                assert_eq!(crate::open_payload(payload), Some(&self.message[..]));
            }
            _ => panic!("{outcome:?} at hop {hop} of {}", self.path.len()),
        }
    }
}

/// Mail through the first few of `nodes`, with every path length in turn.
fn mixed_mail(
    rng: &mut SecureRng,
    geometry: Geometry,
    nodes: &[SecretKey],
    count: usize,
) -> Vec<Mail> {
    let first = rng.random_range(0..nodes.len());
    (first..first + count)
        .map(|n| Mail::random(rng, geometry, &nodes[..=n % nodes.len()]))
        .collect()
}

fn builder(kernel: Kernel, geometry: Geometry, format: Format) -> Builder {
    let mut builder = Builder::new(kernel, geometry);
    builder.set_format(format);
    builder
}

fn unwrapper(kernel: Kernel, geometry: Geometry, format: Format) -> Unwrapper {
    let mut unwrapper = Unwrapper::new(kernel, geometry);
    unwrapper.set_format(format);
    unwrapper
}

fn build(kernel: Kernel, geometry: Geometry, rng: &mut SecureRng, mail: &[Mail]) -> Vec<Vec<u8>> {
    build_as(Format::Sphinx, kernel, geometry, rng, mail)
}

fn build_as(
    format: Format,
    kernel: Kernel,
    geometry: Geometry,
    rng: &mut SecureRng,
    mail: &[Mail],
) -> Vec<Vec<u8>> {
    let letters: Vec<_> = mail.iter().map(Mail::letter).collect();
    // Buffers come dirty, as reused frames do.
    let mut packets = vec![vec![0xa5; geometry.packet_bytes()]; mail.len()];
    builder(kernel, geometry, format).build(rng, &letters, &mut slices(&mut packets)).unwrap();
    packets
}

fn unwrap(
    kernel: Kernel,
    geometry: Geometry,
    node: &SecretKey,
    packets: &mut [Vec<u8>],
) -> Vec<Outcome> {
    unwrap_as(Format::Sphinx, kernel, geometry, node, packets)
}

fn unwrap_as(
    format: Format,
    kernel: Kernel,
    geometry: Geometry,
    node: &SecretKey,
    packets: &mut [Vec<u8>],
) -> Vec<Outcome> {
    let mut outcomes = vec![Outcome::default(); packets.len()];
    unwrapper(kernel, geometry, format).unwrap(node, &mut slices(packets), &mut outcomes);
    outcomes
}

/// The keys that `node` derives for `packet`.
fn hop_keys(format: Format, node: &SecretKey, packet: &[u8]) -> HopKeys {
    let alpha = field(packet, ALPHA);
    let agreement = [x25519_dalek::x25519(*node.expose(), alpha), alpha, *node.public().as_bytes()];
    let mut keys = [HopKeys::default()];
    Kernel::portable().primitives().expand(format, &[agreement], &mut keys);
    keys[0]
}

/// Gives a packet a valid MAC, as its sender could. Returns the keys of `node`'s hop.
fn authenticate(
    format: Format,
    geometry: Geometry,
    node: &SecretKey,
    packet: &mut [u8],
) -> HopKeys {
    let keys = hop_keys(format, node, packet);
    let mut macs = [[0; 16]];
    Kernel::portable().primitives().mac(&[&keys], &[&packet[geometry.routing()]], &mut macs);
    packet[MAC].copy_from_slice(&macs[0]);
    keys
}

/// Takes `packets` along their paths, with `step` doing each node's work, and checks every hop.
fn follow(
    geometry: Geometry,
    nodes: &[SecretKey],
    mail: &[Mail],
    mut packets: Vec<Vec<u8>>,
    mut step: impl FnMut(&SecretKey, &mut [Vec<u8>]) -> Vec<Outcome>,
) {
    let mut mail: Vec<_> = mail.iter().collect();
    for (hop, node) in nodes.iter().enumerate() {
        let outcomes = step(node, &mut packets);
        for ((mail, outcome), packet) in mail.iter().zip(outcomes).zip(&packets) {
            mail.assert_arrived(hop, outcome, &packet[geometry.header_bytes()..]);
        }
        (mail, packets) =
            mail.into_iter().zip(packets).filter(|(mail, _)| mail.path.len() > hop + 1).unzip();
    }
    assert!(packets.is_empty());
}
