//! What the control plane asks of its [`KeyStore`], as values that a driver performs.

use std::sync::Arc;

use anyhow::Result;
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Epoch, EpochKeys, Node, Topology};

use super::{Clearance, KeyStore};
use crate::dataplane::last_hop::LastHopEpochs;
use crate::dataplane::snapshot::LiveEpoch;

/// One piece of work on a node's keys. Each must end in a [`KeyOutcome`], however late.
#[derive(Clone)]
pub enum KeyOperation {
    /// Vouches for the waiting keys from this epoch on, which are not valid yet and so are unused.
    Adopt(Epoch),
    /// Reads the public keys of these epochs, and makes those that are missing.
    Prepare(Vec<(Epoch, KeyChoice)>),
    /// Brings an epoch's keys into use, with their filter.
    Activate(Box<Activation>),
    /// Gives a live epoch the links of new routes. It keeps its keys and its filter.
    Relink(Arc<LiveEpoch>, Arc<Topology>),
    /// Erases keys and their filters, and renews the tripwires of the rest. It is due every second.
    Erase {
        /// The first epoch that has not expired.
        before: Epoch,
        /// Those that are in use, however early.
        spared: Vec<Epoch>,
        /// Whether keys that were never used go too.
        unused_too: bool,
    },
}

/// Which of an epoch's keys to offer the authorities.
#[derive(Clone, Copy, Debug)]
pub enum KeyChoice {
    /// Those that have been in use, unless there are unused ones.
    Any,
    /// Only unused ones.
    Unused,
}

/// What it takes to bring an epoch's keys into use.
#[derive(Clone)]
pub struct Activation {
    pub(crate) routes: Arc<Topology>,
    /// This node as the routes list it.
    pub(crate) us: Node,
    pub(crate) filter_capacity: u64,
    pub(crate) clearance: Clearance,
}

/// What has come of a [`KeyOperation`].
pub struct KeyOutcome(pub(crate) Outcome);

pub(crate) enum Outcome {
    Adopted(Result<()>),
    Prepared(Vec<(Epoch, Result<EpochKeys>)>),
    /// Or relinked.
    Activated(Result<Arc<LiveEpoch>>),
    Erased(Result<()>),
}

impl KeyOperation {
    /// Whether it can take seconds, as making a filter does. Loops must go on meanwhile.
    pub fn is_slow(&self) -> bool {
        matches!(self, Self::Activate(_) | Self::Relink(..))
    }

    /// Does it now. New keys come from `rng`. Only a provider has a `last_hop`.
    pub fn perform(
        self,
        store: &KeyStore,
        last_hop: Option<&dyn LastHopEpochs>,
        rng: &mut SecureRng,
    ) -> KeyOutcome {
        KeyOutcome(match self {
            Self::Adopt(first) => Outcome::Adopted(store.adopt_from(first)),
            Self::Prepare(epochs) => {
                let prepare = |(epoch, choice)| match choice {
                    KeyChoice::Any => (epoch, store.prepare(epoch, rng)),
                    KeyChoice::Unused => (epoch, store.prepare_unused(epoch, rng)),
                };
                Outcome::Prepared(epochs.into_iter().map(prepare).collect())
            }
            Self::Activate(activation) => {
                Outcome::Activated(activation.perform(store, last_hop, rng))
            }
            Self::Relink(live, routes) => Outcome::Activated(live.linked_to(&routes).map(Arc::new)),
            Self::Erase { before, spared, unused_too } => {
                store.renew_tripwires(&spared);
                let expired = |epoch| epoch < before && !spared.contains(&epoch);
                Outcome::Erased(store.erase(expired, unused_too))
            }
        })
    }

    /// The outcome if it could not be performed, for this `cause`.
    pub fn fail(self, cause: anyhow::Error) -> KeyOutcome {
        KeyOutcome(match self {
            Self::Adopt(_) => Outcome::Adopted(Err(cause)),
            Self::Prepare(epochs) => {
                let failed = |(epoch, _)| (epoch, Err(anyhow::anyhow!("{cause:#}")));
                Outcome::Prepared(epochs.into_iter().map(failed).collect())
            }
            Self::Activate(_) | Self::Relink(..) => Outcome::Activated(Err(cause)),
            Self::Erase { .. } => Outcome::Erased(Err(cause)),
        })
    }
}

impl KeyStore {
    /// For a benchmark, whose keys protect nobody: brings them into use however late they are.
    pub fn activate_unchecked(
        &self,
        routes: &Arc<Topology>,
        us: &Node,
        filter_capacity: u64,
        rng: &mut SecureRng,
    ) -> Result<LiveEpoch> {
        let (secrets, filter) =
            self.activate(routes.epoch(), &us.keys, filter_capacity, Clearance::Early, rng)?;
        LiveEpoch::new(routes, us, secrets, filter, rng)
    }
}

impl Activation {
    fn perform(
        &self,
        store: &KeyStore,
        last_hop: Option<&dyn LastHopEpochs>,
        rng: &mut SecureRng,
    ) -> Result<Arc<LiveEpoch>> {
        let Self { routes, us, filter_capacity, clearance } = self;
        let (secrets, filter) =
            store.activate(routes.epoch(), &us.keys, *filter_capacity, *clearance, rng)?;
        let live = LiveEpoch::new(routes, us, secrets, filter, rng)?;
        let saved = store.user_keys_path(routes.epoch());
        let state = last_hop.map(|last_hop| last_hop.open(&live, &saved));
        Ok(live.with_last_hop(state).into())
    }
}
