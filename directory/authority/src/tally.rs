//! From ballots to a topology. Every authority gets the same one from the same ballots, and a lone
//! authority counts its own ballot in the same way.

use std::collections::BTreeMap;

use loopmix_protocol::{
    Ballot, DocumentError, Fitness, Node, NodeId, Opinion, Position, Quorum, Topology,
};

/// Why some ballots make no topology.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum NoTopology {
    #[error("the authorities' `[parameters]` differ")]
    Parameters,
    #[error("the authorities agree on no node of {0}")]
    EmptyLayer(Position),
    #[error("{0}")]
    Invalid(DocumentError),
}

/// A topology, and the layers in which it lists unfit nodes because too few are fit.
pub(crate) struct Tally {
    pub(crate) topology: Topology,
    pub(crate) short_layers: Vec<Position>,
}

/// A node that enough authorities admit.
struct Agreed {
    position: Position,
    fitness: Fitness,
    entry: Option<Node>,
}

/// Counts the `ballots` for one document, of which each authority has given at most one.
pub(crate) fn tally(ballots: &[&Ballot], quorum: &Quorum) -> Result<Tally, NoTopology> {
    let subjects = ballots.iter().map(|ballot| (ballot.document, &ballot.parameters));
    let (id, parameters) = quorum.agreed(subjects).ok_or(NoTopology::Parameters)?;
    let mut opinions = BTreeMap::<NodeId, Vec<&Opinion>>::new();
    for opinion in ballots.iter().flat_map(|ballot| &ballot.nodes) {
        opinions.entry(opinion.id).or_default().push(opinion);
    }
    let admitted = Vec::from_iter(opinions.values().filter_map(|opinions| agree(opinions, quorum)));

    let mut nodes = Vec::new();
    let mut short_layers = Vec::new();
    for position in Position::all(parameters.layers) {
        let layer = Vec::from_iter(admitted.iter().filter(|node| node.position == position));
        let fit = entries(&layer, Fitness::Fit);
        let kept = keep_unfit(&layer, fit.len());
        if fit.is_empty() && kept.is_empty() {
            return Err(NoTopology::EmptyLayer(position));
        }
        short_layers.extend(kept.first().map(|_| position));
        nodes.extend(fit.into_iter().chain(kept));
    }
    let topology =
        Topology::new(id.epoch, parameters.clone(), nodes).map_err(NoTopology::Invalid)?;
    Ok(Tally { topology: topology.with_revision(id.revision), short_layers })
}

fn agree(opinions: &[&Opinion], quorum: &Quorum) -> Option<Agreed> {
    let admissions = opinions.iter().map(|opinion| (&opinion.name, opinion.id, opinion.position));
    let (name, id, position) = quorum.agreed(admissions)?;
    let contact = quorum.agreed(opinions.iter().filter_map(|opinion| opinion.contact));
    let fitness = match quorum.agreed(opinions.iter().map(|opinion| opinion.fitness)) {
        Some(Fitness::Incompatible) => Fitness::Incompatible,
        _ if contact.is_none() => Fitness::Keyless,
        agreed => agreed.unwrap_or(Fitness::Failing),
    };
    // A liar could otherwise shrink a layer wherever the honest ones know of different keys.
    let contact = contact
        .or_else(|| quorum.agreed(opinions.iter().filter_map(|opinion| opinion.last_listed)));
    Some(Agreed {
        position,
        fitness,
        entry: contact.map(|contact| contact.entry(name, id, position)),
    })
}

fn entries(layer: &[&Agreed], fitness: Fitness) -> Vec<Node> {
    let alike = layer.iter().filter(|node| node.fitness == fitness);
    alike.filter_map(|node| node.entry.clone()).collect()
}

/// The unfit nodes that stay listed in a layer with `fit` fit ones.
///
/// An attacker can make a node fail, by blocking it. So failing nodes are left out only while they
/// are at most half of the layer, and nobody can choose a layer's nodes by blocking the others.
fn keep_unfit(layer: &[&Agreed], fit: usize) -> Vec<Node> {
    let could_serve = layer.iter().filter(|node| node.fitness != Fitness::Incompatible).count();
    let half = could_serve.div_ceil(2);
    let mut kept = if fit < half { entries(layer, Fitness::Failing) } else { Vec::new() };
    if fit == 0 && kept.is_empty() {
        // Their operators may yet put them right.
        kept = entries(layer, Fitness::Incompatible);
    }
    if fit > 0 || !kept.is_empty() {
        // These cannot work. Enough of them stay, or waiting would shrink the layer after all.
        let lacking = half.saturating_sub(fit + kept.len());
        kept.extend(entries(layer, Fitness::Keyless).into_iter().take(lacking));
    }
    kept
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::SecretKey;
    use loopmix_protocol::link::Version;
    use loopmix_protocol::{Contact, Epoch, EpochKeys, Parameters, Revision};

    use super::*;

    fn contact(seed: u8) -> Option<Contact> {
        let key = SecretKey::from_bytes([seed; 32]).public();
        let address = ([192, 0, 2, 1], 7400).into();
        Some(Contact { address, keys: EpochKeys::new(key, key), link_version: Version::LATEST })
    }

    /// A fit provider and a fit mix, and three blocked mixes of which it says `blocked`.
    fn ballot(blocked: (Fitness, Option<Contact>)) -> Ballot {
        let opinion = |node: u8| {
            let (fitness, current) = if node < 2 { (Fitness::Fit, contact(2)) } else { blocked };
            Opinion {
                name: node.to_string(),
                id: NodeId([node; 32]),
                position: Position(node.min(1)),
                fitness,
                contact: current,
                last_listed: current.and(contact(1)),
            }
        };
        let mut parameters = Parameters::default();
        parameters.layers = 1;
        let nodes = (0..5).map(opinion).collect();
        Ballot { document: Revision::Early.of(Epoch(7)), is_ready: true, parameters, nodes }
    }

    #[test]
    fn a_liar_cannot_shrink_a_layer_where_one_honest_authority_has_forgotten_the_keys() {
        let quorum = Quorum::new((1..=3).map(|n| vec![NodeId([n; 32])]).collect(), None).unwrap();
        let honest = ballot((Fitness::Failing, contact(2)));
        let restarted = ballot((Fitness::Keyless, contact(1)));
        let liar = ballot((Fitness::Failing, None));
        let tally = tally(&[&honest, &restarted, &liar], &quorum).unwrap();
        assert_eq!(tally.topology.layer(Position(1)).len(), 2);
    }
}
