//! Topology documents. The input is a whole document, or JSON that is then signed.

use std::collections::HashSet;
use std::time::Duration;

use loopmix_crypto::Geometry;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::{Epoch, EpochLength, Node, Parameters, Path, Position, Rate, Topology};

use crate::rng;
use crate::signer::{self, SIGNER};

const FIXTURE: &[u8] = include_bytes!("../fixtures/v1.topology");

/// Nothing unsigned is accepted, and a network can run on whatever is.
pub fn check(input: &[u8]) -> bool {
    let document = signer::document("loopmix-topology", input);
    let Ok(topology) = Topology::verify(&document, &signer::id()) else { return false };
    assert!(signer::is_body(input) || topology == fixture(), "a forgery");
    assert_eq!(Topology::verify(&topology.sign(&SIGNER), &signer::id()).as_ref(), Ok(&topology));
    check_times(topology.parameters(), topology.epoch());
    check_nodes(&topology);
    check_paths(&topology);
    true
}

fn check_times(parameters: &Parameters, epoch: Epoch) {
    let length = parameters.epoch;
    let valid = parameters.validity(epoch);
    assert!(valid.contains(&length.start_of(epoch)) && valid.contains(&length.end_of(epoch)));
    assert_eq!(length.epoch_at(length.start_of(epoch)), epoch);
    assert_eq!(valid.end.duration_since(valid.start).ok(), Some(parameters.key_lifetime()));
    assert!(parameters.grace() <= length.get() * Parameters::MOST_GRACE_EPOCHS);

    let clients = parameters.clients;
    for rate in [parameters.loop_rate, clients.payload_rate, clients.loop_rate, clients.drop_rate] {
        assert_eq!(rate.draw_gap(&mut rng()).is_some(), rate != Rate::ZERO);
    }
}

fn check_nodes(topology: &Topology) {
    let layers = Position::all(topology.parameters().layers).map(|at| topology.layer(at));
    assert!(layers.flatten().eq(topology.nodes()));
    let mut senders = HashSet::new();
    let mut names = HashSet::new();
    for node in topology.nodes() {
        assert!(senders.insert(SenderId::of(&node.id)) && names.insert(&node.name));
        assert!(node.name.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(topology.node(&node.id), Some(node));
        let next = topology.next_hops_of(node);
        assert!(!next.is_empty() && next.iter().all(|to| topology.senders_to(to).contains(node)));
    }
}

fn check_paths(topology: &Topology) {
    let parameters = topology.parameters();
    let rng = &mut rng();
    let check = |from: &Node, path: Path, skipped: usize, to: &Node| {
        let mut at = from;
        for hop in &path.hops()[skipped..] {
            let next = topology.next_hops_of(at).iter().find(|node| node.id.0 == hop.address);
            at = next.expect("each hop is in the next layer");
            assert!(hop.key == at.keys.sphinx && !hop.key.is_weak());
        }
        assert_eq!(at, to);
        assert!(
            path.hops().iter().all(|h| Duration::from_nanos(h.delay_ns) <= parameters.max_delay)
        );
        assert!(path.hops().len() <= parameters.geometry.hops());
        assert!(path.delay() + parameters.clock_skew < parameters.grace());
    };
    for position in Position::all(parameters.layers) {
        let home = topology.draw_node(position, rng);
        check(home, Path::around(topology, home, rng), 0, home);
    }
    let [first, last] = [(); 2].map(|()| topology.draw_node(Position::PROVIDER, rng));
    check(first, Path::across(topology, first, last, rng), 1, last);
}

pub(crate) fn fixture() -> Topology {
    Topology::verify(FIXTURE, &signer::id()).expect("the fixture is valid")
}

/// The fixture, whole and as JSON, and small networks with parameters at their limits.
pub fn seeds() -> Vec<Vec<u8>> {
    let small = |epoch, change: fn(&mut Parameters)| {
        let mut parameters = Parameters::default();
        let nodes = fixture().nodes()[1..3].into();
        parameters.layers = 1;
        change(&mut parameters);
        let topology = Topology::new(Epoch(epoch), parameters, nodes).expect("it is valid");
        signer::body(&topology.sign(&SIGNER))
    };
    let least = small(0, |p| {
        p.epoch = EpochLength::try_from(2).expect("the shortest");
        p.clock_skew = p.epoch.get();
        p.mean_delay = Duration::ZERO;
        p.loop_rate = Rate::try_from(1.0 / 86_400.0).expect("the lowest");
    });
    let most = small(u32::MAX, |p| {
        p.epoch = EpochLength::try_from(604_800).expect("the longest");
        p.geometry = Geometry::new(12, 1 << 30).expect("the largest");
        p.max_delay = Duration::from_secs(3600);
        p.mean_delay = Duration::from_secs(720);
    });
    vec![FIXTURE.into(), signer::body(FIXTURE), small(9, |_| {}), least, most]
}
