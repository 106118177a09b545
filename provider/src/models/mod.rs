//! The accounts and the spool under loom, which tries the orders of their threads' steps, and each
//! stale value that their orderings allow. It runs their own source, against another [`sync`].

#![allow(
    dead_code,
    unreachable_pub,
    clippy::duplicate_mod,
    reason = "the models use part of a second copy"
)]

#[path = "../account.rs"]
mod account;
#[path = "../accounts.rs"]
mod accounts;
#[path = "../index.rs"]
mod index;
#[path = "../registry.rs"]
mod registry;
#[path = "../saved_keys.rs"]
mod saved_keys;
#[path = "../sessions.rs"]
mod sessions;
#[path = "../slab.rs"]
mod slab;
#[path = "../spool/mod.rs"]
mod spool;

mod publication;
mod slot_races;
mod sync;

mod spool_file {
    use super::sync::AtomicU64;

    pub(super) struct Table(pub(super) Vec<AtomicU64>);

    impl Table {
        pub(super) fn words(&self) -> &[AtomicU64] {
            &self.0
        }
    }
}

use std::sync::Arc;

use loom::thread::{self, JoinHandle};
use loopmix_crypto::{PublicKey, SecureRng};
use loopmix_protocol::user::AccountKey;

use crate::{entries, packet_id, rate_limit};

/// Which of two threads loom starts with. It misses some races between a load by that one and a
/// load and then a store by the other, so each model runs both ways.
#[derive(Clone, Copy)]
enum Race {
    FirstLeads,
    SecondLeads,
}

impl Race {
    fn run<S: Send + Sync + 'static, A: Send + 'static, B: Send + 'static>(
        self,
        shared: &Arc<S>,
        first: impl FnOnce(&S) -> A + Send + 'static,
        second: impl FnOnce(&S) -> B + Send + 'static,
    ) -> (A, B) {
        let theirs = Arc::clone(shared);
        match self {
            Self::FirstLeads => {
                let second = spawn(move || second(&theirs));
                (first(shared), second.join().unwrap())
            }
            Self::SecondLeads => {
                let first = spawn(move || first(&theirs));
                let second = second(shared);
                (first.join().unwrap(), second)
            }
        }
    }
}

fn check(model: impl Fn(Race) + Copy + Send + Sync + 'static) {
    let mut loom = loom::model::Builder::new();
    // Without a bound, the copying of a slot takes many minutes. `LOOM_MAX_PREEMPTIONS` raises it.
    loom.preemption_bound.get_or_insert(2);
    for race in [Race::FirstLeads, Race::SecondLeads] {
        loom.check(move || spawn(move || model(race)).join().unwrap());
    }
}

/// Loom's own stacks are too small for unoptimised code.
fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
}

fn rng() -> SecureRng {
    SecureRng::from_seed([1; 32])
}

fn key(user: u8) -> AccountKey {
    AccountKey(PublicKey::from_bytes([user; 32]))
}
