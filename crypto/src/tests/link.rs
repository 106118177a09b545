//! Keys and link sealing.

use super::{from_hex, low_order_points, nodes, seeded};
use crate::{BadSeal, LinkKey, LinkSecret, PublicKey, SecretKey, WeakKey};

/// The two parties of section 6.1 of RFC 7748.
fn alice_and_bob() -> [SecretKey; 2] {
    [
        "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a",
        "5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb",
    ]
    .map(|secret| SecretKey::from_bytes(from_hex(secret)))
}

#[test]
fn a_seal_matches_another_implementation() {
    let [alice, bob] = alice_and_bob();
    let public = "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a";
    assert_eq!(alice.public(), PublicKey::from_bytes(from_hex(public)));

    let mut body = *b"a packet";
    let sealer = LinkKey::derive(&alice, &bob.public(), &[b"link", b"one"]).unwrap();
    let tag = sealer.seal([7; 12], b"header", &mut body);
    // From Python's cryptography package, given the RFC's shared secret.
    assert_eq!(
        hex::encode([&body[..], &tag].concat()),
        "ad998d7d5f046339b504744d9c063e423aab441493c97b62"
    );

    let opener = LinkSecret::agree(&bob, &alice.public()).unwrap().key(&[b"link", b"one"]);
    assert_eq!(opener.open([7; 12], b"header", &mut body, tag), Ok(()));
    assert_eq!(&body, b"a packet");
}

#[test]
fn any_change_breaks_the_seal() {
    let [alice, bob] = alice_and_bob();
    let secret = LinkSecret::agree(&alice, &bob.public()).unwrap();
    let key = secret.key(&[b"out"]);
    let mut sealed = [5; 100];
    let tag = key.seal([1; 12], b"header", &mut sealed);
    let open = |key: &LinkKey, nonce, header: &[u8], mut body: [u8; 100], tag| {
        key.open(nonce, header, &mut body, tag)
    };

    assert_eq!(open(&key, [1; 12], b"header", sealed, tag), Ok(()));
    assert_eq!(open(&secret.key(&[b"in"]), [1; 12], b"header", sealed, tag), Err(BadSeal));
    assert_eq!(open(&key, [2; 12], b"header", sealed, tag), Err(BadSeal));
    assert_eq!(open(&key, [1; 12], b"Header", sealed, tag), Err(BadSeal));
    assert_eq!(open(&key, [1; 12], b"header", sealed, [0; 16]), Err(BadSeal));
    sealed[99] ^= 1;
    assert_eq!(open(&key, [1; 12], b"header", sealed, tag), Err(BadSeal));
}

#[test]
fn weak_keys_are_known_and_refused() {
    let nodes = nodes(&mut seeded(50), 20);
    assert!(nodes.iter().all(|node| !node.public().is_weak()));
    for key in low_order_points().into_iter().map(PublicKey::from_bytes) {
        assert!(key.is_weak(), "{key:?}");
        assert_eq!(LinkKey::derive(&nodes[0], &key, &[]).unwrap_err(), WeakKey);
    }
}

#[test]
fn secrets_are_not_printed() {
    let [alice, bob] = alice_and_bob();
    let secret = LinkSecret::agree(&alice, &bob.public()).unwrap();
    let shared_between_threads: &(dyn std::fmt::Debug + Send + Sync) = &secret.key(&[]);
    assert_eq!(
        format!("{alice:?} {secret:?} {shared_between_threads:?} {:?}", seeded(0)),
        "SecretKey(hidden) LinkSecret(hidden) LinkKey(hidden) SecureRng(hidden)"
    );
}

#[test]
fn agreeing_in_lanes_gives_what_agreeing_one_by_one_does() {
    let mut rng = seeded(51);
    let ours = crate::SecretKey::generate(&mut rng);
    let random = (0..70).map(|_| std::array::from_fn(|_| super::random_bytes(&mut rng, 1)[0]));
    let theirs = Vec::from_iter(random.chain(low_order_points()).map(PublicKey::from_bytes));
    let tag = |secret: crate::LinkSecret| secret.key(&[]).seal([0; 12], &[], &mut []);
    let expected =
        Vec::from_iter(theirs.iter().map(|key| crate::LinkSecret::agree(&ours, key).map(tag)));
    for kernel in crate::Kernel::available() {
        let mut found = Vec::new();
        crate::LinkSecret::agree_with_all(kernel, &ours, &theirs, |secret| {
            found.push(secret.map(tag))
        });
        assert_eq!(found, expected, "{kernel}");
    }
}
