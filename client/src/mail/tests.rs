//! Sealing and parsing fragments, and authenticating their sender.

use loopmix_crypto::{Geometry, SecureRng};
use loopmix_protocol::NodeId;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::content::{self, Origin};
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
    for fragment in fragments {
        let mut sealed = fragment.seal(&keys(1).address.key, GEOMETRY, &mut rng()).unwrap();
        assert_eq!(sealed.len(), GEOMETRY.message_bytes());
        assert_eq!(Fragment::open(&keys(2).mail, &sealed), None);
        assert_eq!(Fragment::open(&keys(1).mail, &sealed), Some(fragment));
        sealed[500] ^= 1;
        assert_eq!(Fragment::open(&keys(1).mail, &sealed), None);
    }
}

#[test]
fn a_fragment_that_contradicts_itself_or_promises_too_much_is_refused() {
    let decodes = |index, count| {
        Fragment::decode(&Fragment { message: ID, index, count, data: vec![1] }.encode(GEOMETRY))
            .is_some()
    };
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
        matches!(read(&ID, &sealed), Some((Origin::Named(from), body)) if from == ann.address && body == b"hello")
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
        assert!(Fragment::decode(&bytes).is_none_or(|fragment| fragment.data.len() < length));
        assert!(!matches!(
            content::read(&ID, &bytes, None, &us, GEOMETRY),
            Some((Origin::Named(_) | Origin::Reply(_), _))
        ));
    }
}
