//! Keeping mailboxes to their quota without counting them at every delivery.

use std::collections::HashMap;

use super::{Batch, number};

/// The sizes of the mailboxes that one connection has delivered to. Forget them after any error.
#[derive(Default)]
pub(super) struct Sizes(HashMap<i64, u32>);

impl Sizes {
    /// Says which packets fit. `count` is given the mailboxes whose size is not known, and returns
    /// the size of those that are not empty.
    pub(super) fn admit<E>(
        &mut self,
        batch: &Batch,
        quota: u32,
        count: impl FnOnce(&[i64]) -> Result<Vec<(i64, u32)>, E>,
    ) -> Result<Vec<bool>, E> {
        let owners = || batch.mail.iter().map(|(queue, _)| number(queue.number()));
        let mut unknown = Vec::from_iter(owners().filter(|owner| !self.0.contains_key(owner)));
        unknown.sort_unstable();
        unknown.dedup();
        if !unknown.is_empty() {
            self.0.extend(count(&unknown)?);
        }
        let fits = |owner| {
            let size = self.0.entry(owner).or_default();
            let fits = *size < quota;
            *size += u32::from(fits);
            fits
        };
        Ok(owners().map(fits).collect())
    }

    /// Takes one from the mailbox of each of `owners`, and returns how many they are.
    pub(super) fn shrink(&mut self, owners: &[i64]) -> usize {
        for &owner in owners {
            self.0.entry(owner).and_modify(|size| *size = size.saturating_sub(1));
        }
        owners.len()
    }

    pub(super) fn forget(&mut self) {
        self.0.clear();
    }
}
