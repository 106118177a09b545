//! Every kernel that this CPU has, against the portable one. The input is a format, a geometry, the
//! node's secret, and for each packet a byte of options, a byte to fill it with, and its group
//! element.

use loopmix_crypto::{Format, Geometry, Kernel, Outcome, Rejection, SecretKey, Unwrapper};

use crate::input::Input;
use crate::sender::Sender;

const RECORD_BYTES: usize = 34;
/// Two full groups of the widest lanes, and one more. Longer batches would only slow the search.
const MOST_PACKETS: usize = 17;

/// Each kernel gives the outcomes that the format demands, and the bytes that the portable one does.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let format = input.format();
    let geometry = input.geometry();
    let secret = SecretKey::from_bytes(input.array());
    let records = input.0.chunks(RECORD_BYTES).take(MOST_PACKETS);
    let (arrived, expected): (Vec<_>, Vec<_>) =
        records.map(|record| packet(Input(record), format, geometry, &secret)).unzip();

    let unwrap = |kernel| {
        let mut packets = arrived.clone();
        let mut outcomes = vec![Outcome::default(); arrived.len()];
        let mut slices: Vec<_> = packets.iter_mut().map(Vec::as_mut_slice).collect();
        let mut unwrapper = Unwrapper::new(kernel, geometry);
        unwrapper.set_format(format);
        unwrapper.unwrap(&secret, &mut slices, &mut outcomes);
        assert_eq!(outcomes, expected, "{kernel}");
        packets
    };
    let portable: Kernel = "portable".parse().expect("every CPU has it");
    let reference = unwrap(portable);
    for kernel in Kernel::available().into_iter().filter(|kernel| *kernel != portable) {
        assert_eq!(unwrap(kernel), reference, "{kernel}");
    }
    expected.iter().any(|outcome| !matches!(outcome, Outcome::Rejected(_)))
}

/// A packet, and what must come of it. Half of the options give a valid one.
fn packet(
    mut record: Input,
    format: Format,
    geometry: Geometry,
    secret: &SecretKey,
) -> (Vec<u8>, Outcome) {
    let option = record.byte() % 8;
    let fill = record.byte();
    let sender = Sender::new(format, secret, record.array());
    let mut plain = vec![fill; geometry.packet_bytes()];
    plain[..4].copy_from_slice(&match option {
        3 => [2, 0, 1, 4],
        4 => [fill, 0, 1, 4],
        5 => [1, 0, 1, fill],
        _ => [1, 0, 1, 4],
    });
    let mut packet = sender.packet(geometry, &plain);
    let mut outcome = sender.outcome(&plain);
    if option == 6 && outcome != Outcome::Rejected(Rejection::LowOrderPoint) {
        packet[32 + usize::from(fill)] ^= 1;
        outcome = Outcome::Rejected(Rejection::Mac);
    } else if option == 7 {
        packet.truncate(fill.into());
        outcome = Outcome::Rejected(Rejection::Size);
    }
    (packet, outcome)
}

/// Batches of several sizes, with group elements at the edges of the field.
pub fn seeds() -> Vec<Vec<u8>> {
    let near_prime = |low: u8| [&[low][..], &[0xff; 30], &[0x7f]].concat();
    let small = |low: u8| [&[low][..], &[0; 31]].concat();
    let points =
        [small(9), vec![0xff; 32], near_prime(0xec), near_prime(0xf6), small(0), vec![0x55; 32]];
    let seed = |format: u8, count: u8| {
        let record = |n: u8| [&[n, n][..], &points[usize::from(n) % points.len()]].concat();
        [vec![format, count, 0, 15 * count], vec![count; 32], (0..count).flat_map(record).collect()]
            .concat()
    };
    [0, 1]
        .into_iter()
        .flat_map(|format| [1, 2, 4, 5, 9, 17].map(|count| seed(format, count)))
        .collect()
}
