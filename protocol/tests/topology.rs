//! Signed topology documents, good and bad.

use std::collections::HashSet;
use std::time::UNIX_EPOCH;

use loopmix_crypto::{Format, PublicKey, SecretKey, SecureRng};
use loopmix_protocol::link::Version;
use loopmix_protocol::{
    Descriptor, DocumentError, Epoch, EpochKeys, EpochLength, Identity, Node, Parameters, Path,
    Position, Quorum, Revision, SignedTopology, Topology,
};

const VERSION_1: &[u8] = include_bytes!("fixtures/v1.topology");

fn authority() -> Identity {
    Identity::from_seed(&[0xaa; 32])
}

/// Two nodes in each of the four positions.
fn nodes() -> Vec<Node> {
    let key = |byte| SecretKey::from_bytes([byte; 32]).public();
    let node = |n: u8| {
        let id = Identity::from_seed(&[n; 32]).id();
        let address = ([192, 0, 2, n + 1], 7400);
        let keys = EpochKeys::new(key(n + 100), key(n + 200));
        Node::new(format!("node-{n}"), id, Position(n / 2), address.into(), keys)
    };
    (0..8).map(node).collect()
}

fn topology(nodes: Vec<Node>) -> Result<Topology, DocumentError> {
    Topology::new(Epoch(1_500_000), Parameters::default(), nodes)
}

fn verify(document: &[u8]) -> Result<Topology, DocumentError> {
    Topology::verify(document, &authority().id())
}

#[test]
fn a_document_reads_back_as_it_was_signed() {
    let topology = topology(nodes()).unwrap();
    assert_eq!(verify(&topology.sign(&authority())), Ok(topology));
}

#[test]
fn a_rate_reads_back_to_its_last_bit() {
    for seconds in (1..100).chain([86_400]) {
        let mut parameters = Parameters::default();
        parameters.loop_rate = (1.0 / f64::from(seconds)).try_into().unwrap();
        let topology = Topology::new(Epoch(1), parameters, nodes()).unwrap();
        let read = verify(&topology.sign(&authority())).map(|read| read.parameters().loop_rate);
        assert_eq!(read, Ok(topology.parameters().loop_rate), "one in {seconds} s");
    }
}

#[test]
fn version_1_opens_whole() {
    let mut nodes = nodes();
    nodes.iter_mut().for_each(|node| node.link_version = Version::FIRST);
    let mut parameters = Parameters::default();
    parameters.clients.pull_size = 8;
    assert_eq!(verify(VERSION_1), Topology::new(Epoch(1_500_000), parameters, nodes));
}

#[test]
fn version_2_reads_whole() {
    let mut parameters = Parameters::default();
    parameters.format = Format::Kem;
    parameters.min_link_version = Version::LATEST;
    let expected = Topology::new(Epoch(1_500_000), parameters, nodes());
    assert_eq!(verify(include_bytes!("fixtures/v2.topology")), expected);
}

#[test]
fn only_a_network_that_the_first_release_would_misread_gets_version_2() {
    assert!(topology(nodes()).unwrap().sign(&authority()).starts_with(b"loopmix-topology 1 "));
    let mut parameters = Parameters::default();
    parameters.format = Format::Kem;
    let kem = Topology::new(Epoch(1_500_000), parameters, nodes()).unwrap();
    let document = kem.sign(&authority());
    assert!(document.starts_with(b"loopmix-topology 2 "));
    assert_eq!(verify(&document), Ok(kem));
}

#[test]
fn a_node_receives_only_from_the_layer_before_and_sends_only_to_the_layer_after() {
    let topology = topology(nodes()).unwrap();
    let layers = |nodes: &[Node]| nodes.iter().map(|node| node.position.0).collect::<Vec<_>>();
    for (at, before, after) in [(0, 3, 1), (1, 0, 2), (2, 1, 3), (3, 2, 0)] {
        let node = &topology.layer(Position(at))[0];
        assert_eq!(layers(topology.senders_to(node)), [before; 2]);
        assert_eq!(layers(topology.next_hops_of(node)), [after; 2]);
    }
}

#[test]
fn every_truncation_is_reported_as_one() {
    for length in 0..VERSION_1.len() {
        assert_eq!(verify(&VERSION_1[..length]), Err(DocumentError::Truncated), "{length}");
    }
}

#[test]
fn no_changed_byte_passes() {
    for index in (0..VERSION_1.len()).filter(|index| *index < 240 || index % 7 == 0) {
        let mut document = VERSION_1.to_vec();
        document[index] ^= 1;
        assert!(verify(&document).is_err(), "byte {index}");
    }
}

#[test]
fn each_refusal_gives_its_cause() {
    let text = str::from_utf8(VERSION_1).unwrap();
    let edited = |from, to| verify(text.replacen(from, to, 1).as_bytes());
    assert_eq!(edited("7400", "7401"), Err(DocumentError::Forged));
    assert_eq!(edited(" 1 ", " 3 "), Err(DocumentError::Version));
    assert_eq!(edited(" 1 ", " 2 "), Err(DocumentError::Forged));
    assert!(matches!(verify(b"<html>\n"), Err(DocumentError::WrongKind(_))));
    assert!(matches!(verify(&vec![0; 5 << 20]), Err(DocumentError::Oversized(_))));

    let stranger = Identity::from_seed(&[0xbb; 32]);
    let document = topology(nodes()).unwrap().sign(&stranger);
    assert_eq!(verify(&document), Err(DocumentError::UnknownSigner(stranger.id())));
}

#[test]
fn an_unusable_network_is_refused() {
    let refusal = |change: fn(&mut Vec<Node>)| {
        let mut nodes = nodes();
        change(&mut nodes);
        topology(nodes).unwrap_err().to_string()
    };
    assert!(refusal(|nodes| nodes.truncate(6)).contains("layer 3 is empty"));
    assert!(refusal(|nodes| nodes[1].id = nodes[4].id).contains("twice"));
    assert!(refusal(|nodes| nodes[0].position = Position(4)).contains("does not exist"));
    assert!(refusal(|nodes| nodes[0].name = "a\x1b[2J".into()).contains("a name is"));
    assert!(refusal(|nodes| nodes[0].address.set_port(0)).contains("port"));
    assert!(refusal(|n| n[0].keys.link = PublicKey::from_bytes([0; 32])).contains("low order"));
}

#[test]
fn a_loop_takes_one_node_of_every_other_layer_at_random_and_ends_at_its_origin() {
    let topology = topology(nodes()).unwrap();
    let mut rng = SecureRng::from_seed([1; 32]);
    for origin in topology.nodes() {
        let mut seen = HashSet::new();
        for _ in 0..200 {
            let path = Path::around(&topology, origin, &mut rng);
            let mut at = origin;
            for hop in path.hops() {
                at = topology.next_hops_of(at).iter().find(|n| n.id.0 == hop.address).unwrap();
                assert_eq!(hop.key, at.keys.sphinx);
            }
            assert_eq!((at, path.hops().len()), (origin, 4));
            seen.insert(path.hops().iter().map(|hop| hop.address).collect::<Vec<_>>());
        }
        assert_eq!(seen.len(), 8);
    }
}

#[test]
fn a_descriptor_is_bound_to_its_signer_and_its_kind() {
    let node = Identity::from_seed(&[0; 32]);
    let listed = &nodes()[0];
    let keys = [(Epoch(5), listed.keys)].into();
    let descriptor =
        Descriptor::new(authority().id(), UNIX_EPOCH, EpochLength::DEFAULT, listed.address, keys);
    let document = descriptor.sign(&node);
    assert_eq!(Descriptor::verify(&document, |_| true), Ok((node.id(), descriptor)));
    assert_eq!(
        Descriptor::verify(&document, |_| false),
        Err(DocumentError::UnknownSigner(node.id()))
    );

    let relabelled = str::from_utf8(&document).unwrap().replace("descriptor", "topology");
    assert_eq!(Topology::verify(relabelled.as_bytes(), &node.id()), Err(DocumentError::Forged));
}

#[test]
fn a_document_needs_its_threshold_and_a_reader_of_one_signer_can_still_follow_it() {
    let [first, second, third, stranger] =
        [1, 2, 3, 4].map(|seed| Identity::from_seed(&[seed; 32]));
    let keys = [&first, &second, &third].map(|authority| vec![authority.id()]);
    let quorum = Quorum::new(keys.into(), None).unwrap();
    let verify = |document: &[u8]| {
        SignedTopology::verify(document, &quorum).map(SignedTopology::into_topology)
    };
    let revised = topology(nodes()).unwrap().with_revision(Revision::Revised);
    let too_few = Err(DocumentError::TooFewSigners { found: 1, needed: 2 });

    let mut signed = SignedTopology::new(revised.clone(), &first);
    signed.sign(&stranger);
    assert_eq!(verify(&signed.write(&third)), too_few, "the first line does not count");
    assert!(!signed.merge(&SignedTopology::new(topology(nodes()).unwrap(), &second)));
    assert!(signed.merge(&SignedTopology::new(revised.clone(), &second)));
    let document = signed.write(&first);
    assert_eq!(document, include_bytes!("fixtures/cosigned.topology"));
    assert_eq!(
        [verify(&document), Topology::verify(&document, &second.id())],
        [(); 2].map(|()| Ok(revised.clone()))
    );
}

#[test]
fn a_member_that_pins_one_authority_follows_it_when_it_has_been_outvoted() {
    let [first, second, third] = [1, 2, 3].map(|seed| Identity::from_seed(&[seed; 32]));
    let mut signed = SignedTopology::new(topology(nodes()).unwrap(), &first);
    signed.sign(&second);
    assert_eq!(Topology::verify(&signed.write(&third), &third.id()), topology(nodes()));
    assert!(Topology::verify(&signed.write(&first), &third.id()).is_err());
}
