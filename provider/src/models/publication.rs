//! A worker looks things up while the registry adds them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loopmix_protocol::Epoch;
use loopmix_protocol::user::{Content, Missed};

use super::accounts::Accounts;
use super::index::Index;
use super::registry::Registry;
use super::slab::Slab;
use super::sync::AtomicBool;
use super::{check, key, rng};
use crate::store::Queue;

/// Each place is its own key.
struct Table {
    index: Index,
    is_filled: [AtomicBool; 3],
}

impl Table {
    fn add(&self, place: u32) {
        self.is_filled[place as usize].store(true, Relaxed);
        self.index.insert(place.into(), place);
    }

    fn find(&self, key: u64) -> Option<bool> {
        self.index.find(key, |place| Some(self.is_filled[place as usize].load(Relaxed)))
    }
}

#[test]
fn a_growing_index_keeps_its_keys_and_shows_a_place_only_with_what_is_there() {
    check(|race| {
        let table = Arc::new(Table {
            index: Index::new(&mut rng()),
            is_filled: [false; 3].map(AtomicBool::new),
        });
        table.add(0);
        let add = |table: &Table| (1..3).for_each(|place| table.add(place));
        let (_, [new, old]) = race.run(&table, add, |table| [2, 0].map(|key| table.find(key)));
        assert_ne!(new, Some(false), "a place is shown before it is filled");
        assert_eq!([old, table.find(1), table.find(2)], [Some(true); 3]);
        assert_eq!(table.index.tables().count(), 2);
    });
}

#[test]
fn a_growing_slab_has_every_entry_that_its_length_counts() {
    check(|race| {
        let slab = Arc::new(Slab::new());
        slab.push(0);
        let outcome = race.run(
            &slab,
            |slab| [1, 2].map(|entry| slab.push(entry)),
            |slab| (0..slab.len()).all(|place| slab.get(place) == Some(&place)),
        );
        assert_eq!(outcome, ([Some(1), Some(2)], true));
    });
}

/// Mail that it did not know of would escape the quota, and its user would be told that there is none.
#[test]
fn a_worker_that_finds_a_returning_account_knows_of_its_stored_mail() {
    check(|race| {
        let ann = key(1);
        let accounts = Arc::new(Accounts::new(&mut rng()));
        let mut registry = Registry::new(Arc::clone(&accounts), rng());
        registry.set_stored([(Queue::Mail(ann.sender()).number(), 5)].into());
        let add = move |_: &_| registry.add_all(&[(ann, Missed::default())]).unwrap();
        let stored = move |accounts: &Accounts| {
            let (account, queue) = accounts.queue_for(&ann.mailbox(), Content::Mail)?;
            Some(account.backlog(queue).stored.get())
        };
        let (_, seen) = race.run(&accounts, add, stored);
        assert!(matches!(seen, None | Some(5)), "an account is shown before it is set up");
        assert_eq!(stored(&accounts), Some(5));
    });
}

#[test]
fn a_worker_that_finds_an_alias_finds_its_account_registered() {
    check(|race| {
        let ann = key(1);
        let accounts = Arc::new(Accounts::new(&mut rng()));
        let mut registry = Registry::new(Arc::clone(&accounts), rng());
        let sessions = registry.open_epoch(Epoch(7));
        let add = move |_: &_| registry.add_all(&[(ann, Missed::default())]).unwrap();
        let is_registered = move |accounts: &Accounts| {
            let place = sessions.place_of(ann.alias(Epoch(7)))?;
            Some(accounts.get(place).is_some_and(|account| account.is_registered()))
        };
        assert_ne!(race.run(&accounts, add, is_registered.clone()).1, Some(false));
        assert_eq!(is_registered(&accounts), Some(true));
    });
}
