//! Descriptors. The input is a whole document, JSON that is then signed, or the authority's answer.

use std::time::{Duration, UNIX_EPOCH};

use loopmix_crypto::{Geometry, LinkSecret, PublicKey, SecretKey};
use loopmix_protocol::link::SenderId;
use loopmix_protocol::{
    Acceptance, Descriptor, DocumentError, Epoch, EpochKeys, EpochLength, Health, KeyAnswer,
    KeyQuestion, Revision, SelfTest, Topology,
};

use crate::signer::{self, SIGNER};

/// Nothing unsigned is accepted, and whatever is has a usable address, keys and times.
pub fn check(input: &[u8]) -> bool {
    let acceptance = Acceptance::parse(&String::from_utf8_lossy(input));
    if acceptance != Acceptance::default() {
        let wanted = acceptance.wanted.as_ref().map_or(0, |wanted| wanted.documents.len());
        assert!(wanted <= 2 * (1 + Descriptor::EPOCHS_AHEAD as usize));
        assert!(!acceptance.unfit.iter().any(|text| text.contains(char::is_control)));
        assert_eq!(Acceptance::parse(&acceptance.to_string()), acceptance);
        return true;
    }
    if check_key_use(input) {
        return true;
    }
    let document = signer::document("loopmix-descriptor", input);
    let verify = |document: &[u8]| Descriptor::verify(document, |node| *node == signer::id());
    let Ok((node, descriptor)) = verify(&document) else { return false };
    assert!(signer::is_body(input) || descriptor == sample("192.0.2.1:7400"), "a forgery");
    assert!(Topology::verify(&document, &node).is_err());
    assert_eq!(Descriptor::verify(&document, |_| false), Err(DocumentError::UnknownSigner(node)));
    // We write white space, which can take a compact document over the limit.
    let rewritten = descriptor.sign(&SIGNER);
    if rewritten.len() <= Descriptor::MAX_BYTES {
        assert_eq!(verify(&rewritten), Ok((signer::id(), descriptor.clone())));
    }

    let ip = descriptor.address.ip().to_canonical();
    assert!(descriptor.address.port() != 0 && !ip.is_unspecified() && !ip.is_multicast());
    let length = descriptor.epoch;
    let century = Duration::from_secs(100 * 365 * 86_400);
    assert!(descriptor.issued().checked_add(century).is_some());
    assert!(length.start_of(length.epoch_at(descriptor.issued())) <= descriptor.issued());
    for (&epoch, keys) in &descriptor.keys {
        assert_eq!(length.epoch_at(length.start_of(epoch)), epoch);
        let agrees = |key| LinkSecret::agree(&SecretKey::from_bytes([1; 32]), key).is_ok();
        assert!(agrees(&keys.sphinx) && agrees(&keys.link));
    }
    true
}

const QUESTION: &str =
    "/key-use/0101010101010101010101010101010101010101010101010101010101010101/02/03";

fn key_answer() -> (KeyQuestion, KeyAnswer) {
    let question = KeyQuestion::from_path(QUESTION).expect("a question");
    (question, KeyAnswer::new(question, true, UNIX_EPOCH))
}

/// A question has one meaning, and no answer passes that the authority did not sign.
fn check_key_use(input: &[u8]) -> bool {
    if let Some(question) = str::from_utf8(input).ok().and_then(KeyQuestion::from_path) {
        assert_eq!(KeyQuestion::from_path(&question.path()), Some(question));
        return true;
    }
    let (question, signed) = key_answer();
    let document = signer::document("loopmix-key-use", input);
    let Ok(answer) = KeyAnswer::verify(&document, &question, &[signer::id()]) else { return false };
    assert!(signer::is_body(input) || answer == signed, "a forgery");
    assert!(!(answer.is_used && answer.vouches(UNIX_EPOCH + Duration::from_secs(1))));
    true
}

fn sample(address: &str) -> Descriptor {
    let mut base_point = [0; 32];
    base_point[0] = 9;
    let keys = EpochKeys::new(PublicKey::from_bytes(base_point), PublicKey::from_bytes([5; 32]));
    let issued = UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let address = address.parse().expect("a socket address");
    let keys = [(Epoch(1_500_000), keys), (Epoch(u32::MAX), keys)].into();
    let mut descriptor = Descriptor::new(signer::id(), issued, EpochLength::DEFAULT, address, keys);
    descriptor.documents = Revision::ALL.map(|revision| revision.of(Epoch(7))).into();
    descriptor.health = Some(Health {
        is_provider: false,
        geometry: Geometry::DEFAULT,
        fault: Some("stalled".into()),
        self_test: SelfTest::Passed,
        failing: [SenderId(u64::MAX)].into(),
    });
    descriptor
}

/// A whole descriptor, an answer, and JSON with each kind of address.
pub fn seeds() -> Vec<Vec<u8>> {
    let documents = ["192.0.2.1:7400", "[2001:db8::1%2]:1", "[::ffff:192.0.2.1]:65535"]
        .map(|address| sample(address).sign(&SIGNER));
    documents
        .iter()
        .map(|document| signer::body(document))
        .chain([
            documents[0].clone(),
            QUESTION.into(),
            key_answer().1.sign(&SIGNER),
            b"accepted\nwanted 7 1500000 1500001.1\ncandidates 9\nnext 60\nunfit why\n".into(),
        ])
        .collect()
}
