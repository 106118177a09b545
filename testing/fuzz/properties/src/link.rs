//! Link datagrams, and the pulls and answers in them. The input is a geometry, the number of a bit
//! to spoil, and a datagram in the clear.

use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use loopmix_crypto::{Geometry, LinkKey};
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{Answer, Pull, Trailer};
use loopmix_protocol::{Echo, Epoch};

use crate::input::Input;
use crate::rng;

/// The time, two flags and two totals.
const TRAILER_BYTES: usize = 18;
/// The number, the cookie, and a count or code.
const COMMON_BYTES: usize = 25;

const NEAR: Epoch = Epoch(1000);

static KEY: LazyLock<LinkKey> = LazyLock::new(|| LinkKey::from_bytes(&[7; 32]));

/// Only what was sealed opens, and whatever is read is written back as it came.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let geometry = input.geometry();
    let bit = input.number();
    let mut clear = input.0.to_vec();
    assert!(link::open(&KEY, &mut clear.clone()).is_err(), "it opens without a seal");
    let Some(header) = Header::parse(&clear, NEAR) else { return check_echo(&mut clear) };
    let Some(label) = header.label(&clear) else { return false };
    if clear.len() < link::OVERHEAD {
        assert!(link::body(&mut clear).is_empty());
        return false;
    }

    let mut sealed = clear.clone();
    header.seal(label, &KEY, &mut rng(), &mut sealed);
    assert_eq!(Header::parse(&sealed, NEAR), Some(header));
    let mut spoiled = sealed.clone();
    spoiled[bit / 8 % sealed.len()] ^= 1 << (bit % 8);
    assert!(link::open(&KEY, &mut spoiled).is_err(), "it opens with a bit changed");

    link::open(&KEY, &mut sealed).expect("the seal is valid");
    assert_eq!(header.label(&sealed), Some(label));
    let body = link::body(&mut sealed);
    assert_eq!(body, link::body(&mut clear));
    match label.kind {
        Kind::Pull => check_pull(body, geometry),
        Kind::Answer => check_answer(body, geometry),
        _ => true,
    }
}

/// No answer is itself a request, so two providers cannot be made to echo each other.
fn check_echo(datagram: &mut [u8]) -> bool {
    let Some(nonce) = Echo::nonce_of(datagram) else { return Echo::parse(datagram).is_some() };
    let answer = Echo { nonce, time: UNIX_EPOCH, is_serving: true };
    answer.write(datagram);
    assert_eq!((Echo::parse(datagram), Echo::nonce_of(datagram)), (Some(answer), None));
    true
}

fn check_pull(body: &[u8], geometry: Geometry) -> bool {
    let count = usize::from(body.get(COMMON_BYTES - 1).copied().unwrap_or(0));
    let pull = Pull::parse(body);
    let used = COMMON_BYTES + 16 * count;
    assert_eq!(pull.is_some(), used <= body.len());
    let Some(pull) = pull else { return false };
    assert!(body.len() > geometry.packet_bytes() || count <= Pull::most_receipts(geometry));
    check_written(body, used, |out| pull.write(out));
    true
}

fn check_answer(body: &[u8], geometry: Geometry) -> bool {
    let answer = Answer::parse(body, geometry);
    let used = COMMON_BYTES + 32 + geometry.payload_bytes();
    assert_eq!(answer.is_some(), used + TRAILER_BYTES <= body.len() && body[COMMON_BYTES - 1] < 4);
    let Some(answer) = answer else { return false };
    check_written(body, used, |out| Answer { trailer: Trailer::default(), ..answer }.write(out));
    let mut written = vec![0; body.len()];
    answer.write(&mut written);
    assert_eq!(Answer::parse(&written, geometry), Some(answer));
    true
}

/// `write` must give the `used` part of `body`, and leave nothing of what the buffer held.
fn check_written(body: &[u8], used: usize, write: impl FnOnce(&mut [u8])) {
    let mut written = vec![0xa5; body.len()];
    write(&mut written);
    assert_eq!(written[..used], body[..used]);
    assert!(written[used..].iter().all(|&byte| byte == 0));
}

/// A datagram of each kind, in each version.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |kind| {
        let (first_byte, label_at) = if kind == 1 { (2, 22) } else { (0x82, 20) };
        [(1, 1), (first_byte, label_at)].map(|(first_byte, kind_at)| {
            let mut datagram = [2; link::OVERHEAD + 140];
            datagram[0] = first_byte;
            datagram[kind_at] = kind;
            [&[0, 0, 0, 0, 9][..], &datagram].concat()
        })
    };
    let request = Echo::request(7, 0);
    let mut answer = request.clone();
    check_echo(&mut answer);
    let echoes = [request, answer].map(|datagram| [&[0, 0, 0, 0, 9][..], &datagram].concat());
    (1..=4).flat_map(seed).chain(echoes).collect()
}
