//! The authorities that a member trusts, and how many of them must sign.

use std::collections::BTreeSet;

use crate::NodeId;

/// Why some keys and a threshold make no [`Quorum`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuorumError {
    /// There are no authorities, or too many.
    #[error("must list from 1 to {} authorities", Quorum::MAX_AUTHORITIES)]
    Size,
    /// An authority has no key, or too many.
    #[error("an authority has one key, or two while its key is being replaced")]
    Keys,
    /// One signature would count twice.
    #[error("the key {0:.16}... is listed twice")]
    Repeated(NodeId),
    /// The threshold is no majority of this many authorities, or is above their number.
    #[error("must be from {} to {}: a majority of the authorities", .0 / 2 + 1, .0)]
    Threshold(usize),
}

/// An authority may have a second key while its key is being replaced. It still counts once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quorum {
    authorities: Vec<Vec<NodeId>>,
    threshold: usize,
}

impl Quorum {
    /// The most authorities that a network can have.
    pub const MAX_AUTHORITIES: usize = 9;

    /// Takes each authority's keys. The default `threshold` is the smallest majority.
    pub fn new(
        authorities: Vec<Vec<NodeId>>,
        threshold: Option<usize>,
    ) -> Result<Self, QuorumError> {
        let size = authorities.len();
        if !(1..=Self::MAX_AUTHORITIES).contains(&size) {
            return Err(QuorumError::Size);
        }
        if authorities.iter().any(|keys| !(1..=2).contains(&keys.len())) {
            return Err(QuorumError::Keys);
        }
        let mut seen = BTreeSet::new();
        if let Some(&key) = authorities.iter().flatten().find(|key| !seen.insert(*key)) {
            return Err(QuorumError::Repeated(key));
        }
        let majority = size / 2 + 1;
        let threshold = threshold.unwrap_or(majority);
        if !(majority..=size).contains(&threshold) {
            return Err(QuorumError::Threshold(size));
        }
        Ok(Self { authorities, threshold })
    }

    /// One authority with one key.
    pub fn single(key: NodeId) -> Self {
        Self { authorities: vec![vec![key]], threshold: 1 }
    }

    /// How many authorities there are.
    pub fn size(&self) -> usize {
        self.authorities.len()
    }

    /// How many of them must agree.
    pub fn threshold(&self) -> usize {
        self.threshold
    }

    /// The place in the list of the authority that has this key.
    pub fn index_of(&self, key: &NodeId) -> Option<usize> {
        self.authorities.iter().position(|keys| keys.contains(key))
    }

    /// How many authorities are among `signers`.
    pub fn count<'a>(&self, signers: impl IntoIterator<Item = &'a NodeId>) -> usize {
        BTreeSet::from_iter(signers.into_iter().filter_map(|key| self.index_of(key))).len()
    }

    /// The one of `opinions` that at least the threshold share. Each authority may give only one.
    pub fn agreed<T: PartialEq + Clone>(&self, opinions: impl IntoIterator<Item = T>) -> Option<T> {
        let opinions = Vec::from_iter(opinions);
        let support = |opinion: &T| opinions.iter().filter(|other| *other == opinion).count();
        opinions.iter().find(|opinion| support(opinion) >= self.threshold).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threshold_is_a_majority_and_two_keys_of_one_authority_count_once() {
        let [a, b, c, d] = [1, 2, 3, 4].map(|byte| NodeId([byte; 32]));
        let of = |threshold| Quorum::new(vec![vec![a, d], vec![b], vec![c]], threshold);
        assert_eq!([of(Some(1)), of(Some(4))], [(); 2].map(|()| Err(QuorumError::Threshold(3))));
        let quorum = of(None).unwrap();
        assert_eq!((quorum.threshold(), quorum.count(&[a, d]), quorum.count(&[d, c])), (2, 1, 2));
        assert_eq!([quorum.agreed([7, 8, 8]), quorum.agreed([7, 8, 9])], [Some(8), None]);
        assert_eq!(Quorum::new(vec![vec![a], vec![a]], None), Err(QuorumError::Repeated(a)));
    }
}
