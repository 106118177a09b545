//! What several authorities sign: votes, lists of candidates, and topologies with more than one
//! signature. The input is a bundle of whole documents, or JSON that is then signed as each kind.

use std::collections::BTreeSet;

use loopmix_protocol::{
    Ballot, Candidates, Contact, Fitness, Identity, Node, Opinion, Quorum, SignedTopology, Vote,
    split_bundle,
};

use crate::signer::{self, SIGNER};
use crate::topology::fixture;

/// Nothing passes that its signers did not sign, and no authority counts twice.
pub fn check(input: &[u8]) -> bool {
    let kinds = ["loopmix-vote", "loopmix-candidates", "loopmix-topology"];
    let is_body = signer::is_body(input);
    let bundle = if is_body {
        kinds.map(|kind| signer::document(kind, input)).concat()
    } else {
        input.into()
    };
    let documents = Vec::from_iter(split_bundle(&bundle));
    assert!(bundle.starts_with(&documents.concat()));
    let accepted = documents.iter().filter(|document| {
        check_vote(document, is_body)
            | check_candidates(document, is_body)
            | check_topology(document)
    });
    accepted.count() > 0
}

fn check_vote(document: &[u8], is_signed_here: bool) -> bool {
    let Ok((_, read)) = Vote::verify(document, |key| *key == signer::id()) else { return false };
    assert!(is_signed_here || read == vote(), "a forgery");
    for ballot in &read.ballots {
        assert_eq!(
            BTreeSet::from_iter(ballot.nodes.iter().map(|node| node.id)).len(),
            ballot.nodes.len()
        );
        assert_eq!(
            read.ballots.iter().filter(|other| other.document == ballot.document).count(),
            1
        );
    }
    true
}

fn check_candidates(document: &[u8], is_signed_here: bool) -> bool {
    let Ok(list) = Candidates::verify(document, &[signer::id()]) else { return false };
    assert!(is_signed_here || list == candidates(), "a forgery");
    for (&epoch, nodes) in &list.nodes {
        assert_eq!(Candidates::agreed(&[&list], epoch, &quorum()), []);
        assert_eq!(Candidates::agreed(&[&list, &list], epoch, &quorum()).len(), nodes.len());
    }
    true
}

/// The input may be signed by one of the two authorities, but never by both.
fn check_topology(document: &[u8]) -> bool {
    let Ok(signed) = SignedTopology::verify(document, &quorum()) else { return false };
    assert_eq!(signed, cosigned(), "a forgery");
    true
}

fn other() -> Identity {
    Identity::from_seed(&[0xbb; 32])
}

fn quorum() -> Quorum {
    Quorum::new(vec![vec![signer::id()], vec![other().id()]], None).expect("two of two")
}

fn cosigned() -> SignedTopology {
    let mut signed = SignedTopology::new(fixture(), &SIGNER);
    signed.sign(&other());
    signed
}

fn candidates() -> Candidates {
    let topology = fixture();
    let nodes = [(topology.epoch(), topology.nodes()[..2].into())].into();
    Candidates { serial: 7, parameters: topology.parameters().clone(), nodes }
}

fn vote() -> Vote {
    let topology = fixture();
    let opinion = |node: &Node| Opinion {
        name: node.name.clone(),
        id: node.id,
        position: node.position,
        fitness: Fitness::Fit,
        contact: Some(Contact::of(node)),
        last_listed: Some(Contact::of(node)),
    };
    let ballot = Ballot {
        document: topology.id(),
        is_ready: true,
        parameters: topology.parameters().clone(),
        nodes: topology.nodes()[..2].iter().map(opinion).collect(),
    };
    Vote { round: 7, ballots: vec![ballot] }
}

/// Each kind whole and as JSON, and all of them in a bundle.
pub fn seeds() -> Vec<Vec<u8>> {
    let documents = [vote().sign(&SIGNER), candidates().sign(&SIGNER), cosigned().write(&SIGNER)];
    // White space is part of what the signatures cover.
    let cosigned_body = documents[2].splitn(2, |&byte| byte == b'\n').last().unwrap_or_default();
    let bodies = [signer::body(&documents[0]), signer::body(&documents[1]), cosigned_body.into()];
    [&documents[..], &bodies, &[documents.concat()]].concat()
}
