//! What each node of a network concludes from its loops, when one part of the network is lossy.

use loopmix_crypto::SecureRng;
use loopmix_protocol::Path;
use rand::RngExt;

use super::*;
use crate::dataplane::test_network::{EPOCH, Net};

/// The nodes and the links that `observer` names. `loss` is that from one node to another, on top
/// of 1% everywhere.
fn blamed(observer: usize, seed: u8, loss: impl Fn(u8, u8) -> f64) -> Vec<String> {
    let topology = Net::new(EPOCH).topology;
    let us = &topology.nodes()[observer];
    let mut rng = SecureRng::from_seed([seed; 32]);
    let mut finder = SuspectFinder::default();
    finder.learn(&topology, us.id);
    for _ in 0..400 {
        let path = Path::around(&topology, us, &mut rng);
        let mut through = Vec::from_iter(path.hops().iter().map(|hop| NodeId(hop.address)));
        let whole = [&[us.id][..], &through].concat();
        let returned = whole
            .windows(2)
            .all(|ends| !rng.random_bool(loss(ends[0].0[0], ends[1].0[0]).max(0.01)));
        through.pop();
        finder.record(through, returned);
    }
    let Findings { nodes, links } = finder.report();
    let nodes = nodes.into_iter().filter(|node| node.suspect).map(|node| node.name);
    nodes.chain(links.iter().map(|link| format!("{} > {}", link.from, link.to))).collect()
}

#[test]
fn loss_on_one_link_is_blamed_on_the_link_and_on_no_node() {
    let loss = |from, to| if (from, to) == (2, 4) { 0.5 } else { 0.0 };
    for seed in 0..5 {
        for observer in [0, 1, 2, 4, 6, 7] {
            assert_eq!(blamed(observer, seed, loss), ["node-2 > node-4"], "at node {observer}");
        }
        assert_eq!([blamed(3, seed, loss), blamed(5, seed, loss)], [[""; 0]; 2]);
    }
}

#[test]
fn a_lossy_node_is_named_by_those_that_reach_it_on_several_links() {
    let loss = |_, to| if to == 4 { 0.5 } else { 0.0 };
    for seed in 0..5 {
        assert_eq!([blamed(0, seed, loss), blamed(1, seed, loss)], [["node-4"]; 2]);
        // Its neighbours cannot tell it from their own link to it.
        assert_eq!(blamed(2, seed, loss), ["node-2 > node-4"]);
        assert_eq!(blamed(7, seed, loss), ["node-4 > node-7"]);
    }
}

#[test]
fn a_stopped_node_is_named_by_all_other_layers() {
    for observer in [0, 1, 2, 3, 6, 7] {
        assert_eq!(blamed(observer, 1, |_, to| if to == 4 { 1.0 } else { 0.0 }), ["node-4"]);
    }
}

#[test]
fn even_loss_is_blamed_on_nothing() {
    for seed in 0..20 {
        assert_eq!(blamed(usize::from(seed % 8), seed, |_, _| 0.1), [""; 0]);
    }
}
