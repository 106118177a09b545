//! Comparing a kernel with the portable one.

use curve25519_dalek::constants::X25519_BASEPOINT;
use curve25519_dalek::scalar::clamp_integer;
use rand::RngExt;

use super::{Kernel, Primitives};
use crate::sphinx::hop_keys::{Agreement, HopKeys};
use crate::sphinx::lioness::Direction;
use crate::{Format, MAX_BATCH, SecureRng};

/// Whether `kernel` gives the portable kernel's answers. This takes a few milliseconds.
pub(super) fn passes(kernel: Kernel) -> bool {
    // One more packet than the widest vector holds, and lengths that end inside a block.
    let answers = |kernel: Kernel| {
        (
            curve_answers(kernel.primitives(), 17),
            symmetric_answers(kernel.primitives(), 17, 300, 1100),
        )
    };
    answers(kernel) == answers(Kernel::portable())
}

/// Operations by name, with their output.
pub(super) type Answers = Vec<(&'static str, Vec<u8>)>;

/// The curve's operations on fixed inputs, of which about half lie on the twist.
pub(super) fn curve_answers(kernel: &dyn Primitives, count: usize) -> Answers {
    let mut rng = SecureRng::from_seed([count as u8; 32]);
    let scalars: Vec<_> = (0..count).map(|_| clamp_integer(rng.random())).collect();
    let mut points: Vec<[u8; 32]> = (0..count).map(|_| rng.random()).collect();
    if let Some(low_order) = points.get_mut(1) {
        *low_order = [0; 32];
    }
    let batch = count.min(MAX_BATCH);
    let both_products = two_products(kernel, &scalars[..batch], &points[..batch]);
    points[count - count / 3..].fill(X25519_BASEPOINT.0);
    kernel.multiply(&scalars, &mut points);
    vec![("curve", points.into_flattened()), ("two products", both_products.into_flattened())]
}

/// Every other operation, on fixed inputs of the given sizes.
pub(super) fn symmetric_answers(
    kernel: &dyn Primitives,
    count: usize,
    routing_bytes: usize,
    payload_bytes: usize,
) -> Answers {
    let mut rng = SecureRng::from_seed([count as u8; 32]);
    let agreements: Vec<Agreement> = (0..count).map(|_| rng.random()).collect();
    let mut keys = vec![HopKeys::default(); count];
    let mut expansions = Vec::new();
    for &format in Format::ALL {
        kernel.expand(format, &agreements, &mut keys);
        for HopKeys { header, mac, payload_seed, blinding, replay_tag } in &keys {
            expansions.extend([&header[..], mac, payload_seed, blinding, replay_tag].concat());
        }
    }
    let keys: Vec<_> = keys.iter().collect();

    let blocks_each = routing_bytes / 16 + 1;
    let mut streams = vec![[0; 16]; count * blocks_each];
    kernel.header_streams(&keys, blocks_each, &mut streams);

    let mut macs = vec![[0; 16]; count];
    let routings =
        streams.chunks(blocks_each).map(|stream| &stream.as_flattened()[..routing_bytes]);
    kernel.mac(&keys, &routings.collect::<Vec<_>>(), &mut macs);

    let [encrypted, decrypted] = [Direction::Encrypt, Direction::Decrypt].map(|direction| {
        let mut payloads = vec![0; count * payload_bytes];
        rng.fill_bytes(&mut payloads);
        kernel.lioness(
            direction,
            &keys,
            &mut payloads.chunks_mut(payload_bytes).collect::<Vec<_>>(),
        );
        payloads
    });

    vec![
        ("expansion", expansions),
        ("header", streams.into_flattened()),
        ("mac", macs.into_flattened()),
        ("encryption", encrypted),
        ("decryption", decrypted),
    ]
}

/// Every point times its scalar, then two in three of them times another point's.
pub(super) fn two_products(
    kernel: &dyn Primitives,
    scalars: &[[u8; 32]],
    points: &[[u8; 32]],
) -> Vec<[u8; 32]> {
    let mut products = kernel.two_products();
    let mut firsts = points.to_vec();
    products.first(scalars, &mut firsts);
    let slots: Vec<_> = (0..points.len()).filter(|slot| slot % 3 != 2).collect();
    let mut seconds: Vec<_> = slots.iter().map(|&slot| points[slot]).collect();
    products.second(&slots, &scalars[points.len() - slots.len()..], &mut seconds);
    [firsts, seconds].concat()
}
