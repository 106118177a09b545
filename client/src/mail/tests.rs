//! Sealing and parsing fragments, and authenticating their sender.

use loopmix_crypto::{Geometry, SecureRng};
use loopmix_protocol::NodeId;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::content::{self, Origin, Whole};
use super::fragment::{self, Fragment};
use crate::keys::Keys;

const GEOMETRY: Geometry = Geometry::DEFAULT;
const ID: [u8; 16] = [5; 16];

fn keys(user: u8) -> Keys {
    Keys::derive(&[user; 32], NodeId([0; 32]))
}

fn rng() -> SecureRng {
    SecureRng::from_seed([1; 32])
}

#[test]
fn every_sealed_fragment_fills_its_packet_and_opens_for_its_recipient_alone() {
    let content = vec![7; 2 * fragment::capacity(GEOMETRY) + 1];
    let mut fragments = fragment::split(ID, &content, GEOMETRY);
    assert_eq!(fragments.iter().map(|f| f.data.len()).collect::<Vec<_>>(), [936, 936, 1]);
    fragments.push(Fragment::of_loop(ID));
    fragments.extend(fragment::for_turns(ID, &content, 3..5, GEOMETRY));
    for fragment in fragments {
        let mut sealed = fragment.seal(&keys(1).address.key, GEOMETRY, &mut rng()).unwrap();
        assert_eq!(sealed.len(), GEOMETRY.message_bytes());
        assert_eq!(Fragment::open(&keys(2).mail, &sealed, GEOMETRY), None);
        assert_eq!(Fragment::open(&keys(1).mail, &sealed, GEOMETRY), Some(fragment));
        sealed[500] ^= 1;
        assert_eq!(Fragment::open(&keys(1).mail, &sealed, GEOMETRY), None);
    }
}

#[test]
fn a_fragment_that_contradicts_itself_or_promises_too_much_is_refused() {
    let parses = |kind: u8, fields: &[u8]| {
        let mut plain = [&[kind][..], &ID, fields].concat();
        plain.resize(fragment::plain_bytes(GEOMETRY), 0);
        Fragment::decode(&plain, GEOMETRY).is_some()
    };
    let decodes =
        |index: u16, count: u16| parses(1, [index, count, 1].map(u16::to_be_bytes).as_flattened());
    let repairs = |number: u16, length: u32| {
        parses(2, &[&number.to_be_bytes(), &length.to_be_bytes()[1..]].concat())
    };
    assert!(repairs(31, 2000) && repairs(4483, 1 << 20));
    assert!(
        !repairs(32, 2000)
            && !repairs(4484, 1 << 20)
            && !repairs(0, 0)
            && !repairs(0, (1 << 20) + 1)
    );
    assert!(decodes(1, 2) && decodes(0, 1121));
    assert!(!decodes(2, 2) && !decodes(1, 0) && !decodes(0, 1122));
}

#[test]
fn the_sender_cannot_be_changed_or_claimed() {
    let ann = keys(1);
    let ben = keys(2);
    let eve = keys(3);
    let sealed = content::named(&ID, &ann, &ben.address, b"hello", &mut rng()).unwrap();
    let read = |id, content: &[u8]| content::read(id, content, None, &ben, GEOMETRY);
    assert!(
        matches!(read(&ID, &sealed), Some(Whole::Mail(Origin::Named(from), body)) if from == ann.address && body == b"hello")
    );
    assert!(read(&[6; 16], &sealed).is_none());
    for index in 0..sealed.len() {
        let mut changed = sealed.clone();
        changed[index] ^= 4;
        assert!(read(&ID, &changed).is_none(), "byte {index}");
    }
    let impostor = Keys { address: ann.address, ..eve };
    assert!(
        read(&ID, &content::named(&ID, &impostor, &ben.address, b"hi", &mut rng()).unwrap())
            .is_none()
    );
    assert!(read(&ID, &content::reply(b"a reply that came through no block")).is_none());
}

#[test]
fn no_bytes_make_the_parsers_panic_or_invent_a_sender() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let us = keys(1);
    for _ in 0..3000 {
        let length = rng.random_range(0..900);
        let bytes: Vec<u8> =
            (0..length).map(|at| rng.random_range(0..=if at < 3 { 3 } else { 255 })).collect();
        assert!(
            Fragment::decode(&bytes, GEOMETRY).is_none_or(|fragment| fragment.data.len() < length)
        );
        assert!(!matches!(
            content::read(&ID, &bytes, None, &us, GEOMETRY),
            Some(Whole::Mail(Origin::Named(_) | Origin::Reply(_), _))
        ));
    }
}
