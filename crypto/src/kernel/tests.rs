//! Each kernel's operations against the portable kernel and RFC 7748, and the choice of a kernel.

use curve25519_dalek::constants::{EIGHT_TORSION, X25519_BASEPOINT};
use curve25519_dalek::scalar::clamp_integer;
use curve25519_dalek::{EdwardsPoint, MontgomeryPoint};
use rand::RngExt;

use super::self_test::{Answers, curve_answers, symmetric_answers, two_products};
use super::{Kernel, KernelError, Primitives, TwoProducts};
use crate::Format;
use crate::MAX_BATCH;
use crate::sphinx::hop_keys::{Agreement, HopKeys};
use crate::sphinx::lioness::Direction;
use crate::tests::{all_kernels, from_hex, low_order_points, seeded};

fn assert_agree(sizes: &str, answers: impl Fn(&dyn Primitives) -> Answers) {
    let expected = answers(Kernel::portable().primitives());
    for kernel in all_kernels() {
        for ((name, ours), (_, theirs)) in answers(kernel.primitives()).iter().zip(&expected) {
            assert!(ours == theirs, "{kernel}: {name}, {sizes}");
        }
    }
}

#[test]
fn operations_agree_at_every_length_within_a_block() {
    for length in 0..=130 {
        assert_agree(&format!("length {length}"), |kernel| {
            symmetric_answers(kernel, 3, length, 33 + length)
        });
    }
}

#[test]
fn operations_agree_at_the_edges_of_vectors_and_groups() {
    for count in [0, 1, 4, 5, 8, 9, 16, 17, 32, 33, 64, 65, 128] {
        assert_agree(&format!("{count} packets"), |kernel| {
            [curve_answers(kernel, count), symmetric_answers(kernel, count, 300, 1024)].concat()
        });
    }
}

#[test]
fn the_curve_gives_the_vectors_of_rfc_7748() {
    let scalars = [
        "a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4",
        "4b66e9d4d1b4673c5ad22691957d6af5c11b6421e0ea01d42ca4169e7918ba0d",
        "0900000000000000000000000000000000000000000000000000000000000000",
    ];
    let points = [
        "e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c",
        "e5210f12786811d3f4b7959d0538ae2c31dbe7106fc03c3efc4cd549c715a493",
        "0900000000000000000000000000000000000000000000000000000000000000",
    ];
    let expected = [
        "c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552",
        "95cbde9476e8907d7aade45cb4b873f88b595a68799fa152e6f8f7647aac7957",
        "422c8e7a6227d7bca1350b3e2bb7279f7897b87bb6854b783c60e80311ae3079",
    ];
    for kernel in all_kernels() {
        let scalars = scalars.map(from_hex).map(clamp_integer);
        let [mut once, mut first, mut second] = [points.map(from_hex); 3];
        kernel.primitives().multiply(&scalars, &mut once);
        let mut twice = kernel.primitives().two_products();
        twice.first(&scalars, &mut first);
        twice.second(&[0, 1, 2], &scalars, &mut second);
        for products in [once, first, second] {
            assert_eq!(products.map(hex::encode), expected, "{kernel}");
        }
    }
}

#[test]
fn the_curve_agrees_on_extreme_points_and_scalars() {
    let rng = &mut seeded(10);
    let mut points = low_order_points();
    // Every value from p - 2 up, which takes in all that are not reduced.
    points
        .extend((0xeb..=0xff).map(|low| std::array::from_fn(|i| if i == 0 { low } else { 0xff })));
    points.extend((0..12).map(|_| rng.random::<[u8; 32]>()));
    let honest = EdwardsPoint::mul_base_clamped(rng.random());
    points.extend(EIGHT_TORSION.map(|low_order| (honest + low_order).to_montgomery().0));
    points.extend([X25519_BASEPOINT.0; 9]);
    // Eight times the order of the base point has 256 bits, so no scalar is a multiple of that
    // order. These two are as near as any comes: five times it less one, and three times plus one.
    let near_order = [
        "a023cdd083ef5bb82f10d62e59e15a6800000000000000000000000000000050",
        "c87be1164f29370883d6e6e89bed9c3e00000000000000000000000000000030",
    ];
    let scalars = [[0; 32], [0xff; 32], [0x55; 32], rng.random()];
    for mut scalar in scalars.into_iter().chain(near_order.map(from_hex)) {
        scalar[0] &= 0xf8;
        let products = |kernel: Kernel| {
            let scalars = vec![scalar; points.len()];
            let mut once = points.clone();
            kernel.primitives().multiply(&scalars, &mut once);
            (once, two_products(kernel.primitives(), &scalars, &points))
        };
        let expected = products(Kernel::portable());
        all_kernels()
            .into_iter()
            .for_each(|kernel| assert_eq!(products(kernel), expected, "{kernel}"));
    }
}

#[test]
fn second_products_are_right_whichever_packets_have_left() {
    let rng = &mut seeded(11);
    let mut curves: Vec<_> = all_kernels()
        .into_iter()
        .map(|kernel| (kernel, kernel.primitives().two_products()))
        .collect();
    for (count, kept) in [(MAX_BATCH, 0.1), (MAX_BATCH, 0.6), (9, 0.0), (13, 0.3), (3, 1.0)] {
        let scalars: Vec<_> = (0..count).map(|_| clamp_integer(rng.random())).collect();
        let points: Vec<[u8; 32]> = (0..count).map(|_| rng.random()).collect();
        let slots: Vec<_> = (0..count).filter(|_| rng.random_bool(kept)).collect();
        let expected: Vec<_> = (slots.iter().zip(&scalars))
            .map(|(&slot, &scalar)| MontgomeryPoint(points[slot]).mul_clamped(scalar).0)
            .collect();
        for (kernel, curve) in &mut curves {
            curve.first(&scalars, &mut points.clone());
            let mut products: Vec<_> = slots.iter().map(|&slot| points[slot]).collect();
            curve.second(&slots, &scalars[..slots.len()], &mut products);
            assert_eq!(products, expected, "{kernel}: {slots:?}");
        }
    }
}

/// The portable kernel, with the last result of one operation wrong.
struct Faulty(usize);

impl Faulty {
    fn spoil(&self, operation: usize, byte: Option<&mut u8>) {
        *byte.unwrap() ^= u8::from(self.0 == operation);
    }
}

impl Primitives for Faulty {
    fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        Kernel::portable().primitives().multiply(scalars, points);
        self.spoil(0, points.as_flattened_mut().last_mut());
    }

    fn two_products(&self) -> Box<dyn TwoProducts> {
        Box::new(Self(self.0))
    }

    fn expand(&self, format: Format, agreements: &[Agreement], keys: &mut [HopKeys]) {
        Kernel::portable().primitives().expand(format, agreements, keys);
        self.spoil(1, keys.last_mut().map(|keys| &mut keys.replay_tag[31]));
    }

    fn mac(&self, keys: &[&HopKeys], routings: &[&[u8]], macs: &mut [[u8; 16]]) {
        Kernel::portable().primitives().mac(keys, routings, macs);
        self.spoil(2, macs.as_flattened_mut().last_mut());
    }

    fn header_streams(&self, keys: &[&HopKeys], blocks_each: usize, streams: &mut [[u8; 16]]) {
        Kernel::portable().primitives().header_streams(keys, blocks_each, streams);
        self.spoil(3, streams.as_flattened_mut().last_mut());
    }

    fn lioness(&self, direction: Direction, keys: &[&HopKeys], payloads: &mut [&mut [u8]]) {
        Kernel::portable().primitives().lioness(direction, keys, payloads);
        self.spoil(4, payloads.last_mut().and_then(|payload| payload.last_mut()));
    }
}

impl TwoProducts for Faulty {
    fn first(&mut self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        Kernel::portable().primitives().multiply(scalars, points);
        self.spoil(5, points.as_flattened_mut().last_mut());
    }

    fn second(&mut self, _slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        Kernel::portable().primitives().multiply(scalars, points);
        self.spoil(6, points.as_flattened_mut().last_mut());
    }
}

#[test]
fn a_kernel_with_any_wrong_operation_is_refused() {
    for faulty in &[Faulty(0), Faulty(1), Faulty(2), Faulty(3), Faulty(4), Faulty(5), Faulty(6)] {
        assert_eq!(Kernel::admit("faulty", Ok(faulty)), Err(KernelError::SelfTest("faulty")));
    }
    assert!(Kernel::admit("sound", Ok(&Faulty(usize::MAX))).is_ok());
}

#[test]
fn names_parse_or_say_why_not() {
    assert_eq!("auto".parse(), Ok(Kernel::available()[0]));
    for kernel in Kernel::available() {
        assert_eq!(kernel.name().parse(), Ok(kernel));
    }
    assert!("sse".parse::<Kernel>().unwrap_err().to_string().contains("avx512, avx2 or portable"));
    assert!(Kernel::admit("avx512", Err("vaes")).unwrap_err().to_string().contains("feature vaes"));
}
