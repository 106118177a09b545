//! Benchmarks deliveries and pulls on a real store, through the provider's own code.

use std::time::Instant;

use anyhow::{Result, ensure};
use loopmix_base::disk::key_file;
use loopmix_crypto::{PublicKey, SecureRng};
use loopmix_node::NodeConfig;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::AccountKey;
use loopmix_provider::store::UserList;
use loopmix_provider::store_benchmark::{Cleanup, DELIVERY_BATCH, Mailboxes};
use rand::RngExt;
use serde::Serialize;

use crate::Observer;
use crate::accounts::{StoreChoice, state_folder, write_csv};
use crate::bad_option::{check_seconds, check_users};
use crate::machine::resident_bytes;
use crate::observer::check_interrupt;

const PAYLOAD_BYTES: usize = 1024;
const PULL_SIZE: usize = 8;

/// About 700 MB on disk.
const MAX_DELIVERIES: usize = 500_000;

/// What was measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// `embedded` or `postgres`.
    pub store: &'static str,
    /// The number of accounts.
    pub users: u32,
    /// The time of `user import` for all of them.
    pub import_seconds: f64,
    /// The time that a provider takes to open the store and load them.
    pub startup_seconds: f64,
    /// The packets that were committed, each for a random user.
    pub deliveries: usize,
    /// Their rate.
    pub deliveries_per_second: f64,
    /// The rate of pulls that found mail and deleted it.
    pub pulls_per_second: f64,
    /// Committed packets that no pull brought back intact and once.
    pub lost: usize,
    /// This process's resident memory at the end, the benchmark's own included.
    pub resident_mib: u64,
}

/// Runs the benchmark. `store` is `embedded` or a PostgreSQL URL.
pub fn run(store: &str, users: u32, seconds: f64, observer: &dyn Observer) -> Result<Report> {
    let duration = check_seconds(seconds)?;
    check_users(users)?;
    let store = StoreChoice::parse(store)?;
    let scratch = state_folder()?;
    let id = key_file::ensure_identity(&scratch.path().join("state"))?.id();
    let file = store.config(scratch.path(), id);
    let config = NodeConfig::from_file(&file)?;
    let _cleanup = Cleanup::of(config.store());
    let mut rng = SecureRng::new();
    let keys = Vec::from_iter((0..users).map(|_| AccountKey(PublicKey::from_bytes(rng.random()))));
    let accounts = Vec::from_iter(keys.iter().map(AccountKey::sender));
    let csv = write_csv(keys.into_iter(), scratch.path())?;

    let start = Instant::now();
    NodeConfig::users_of(&file)?.import(&UserList::open(&csv)?, &|done, total| {
        observer.progress("importing", done, total)
    })?;
    let import_seconds = start.elapsed().as_secs_f64();
    let start = Instant::now();
    let mut mailboxes = Mailboxes::open(&config.store())?;
    let startup_seconds = start.elapsed().as_secs_f64();
    ensure!(mailboxes.accounts() == u64::from(users), "accounts were lost in the import");

    let mut owners = Vec::new();
    let start = Instant::now();
    let filler = Vec::from_iter((8..PAYLOAD_BYTES).map(|_| rng.random::<u8>()));
    while start.elapsed() < duration && owners.len() < MAX_DELIVERIES {
        check_interrupt(observer)?;
        let first = owners.len();
        owners.extend(
            (0..DELIVERY_BATCH).map(|_| Some(accounts[rng.random_range(0..accounts.len())])),
        );
        let delivery =
            |number: usize| Some((owners[number]?, [&number.to_be_bytes()[..], &filler].concat()));
        ensure!(
            mailboxes.deliver((first..owners.len()).filter_map(delivery))? == DELIVERY_BATCH,
            "the store refused mail"
        );
        observer.progress(
            "delivering",
            start.elapsed().min(duration).as_millis() as usize,
            duration.as_millis() as usize,
        );
    }
    let deliveries = owners.len();
    let delivering = start.elapsed();
    let (pulls_per_second, lost) = pull_all(&mut mailboxes, owners, &filler, observer)?;
    Ok(Report {
        store: store.name,
        users,
        import_seconds,
        startup_seconds,
        deliveries,
        deliveries_per_second: deliveries as f64 / delivering.as_secs_f64(),
        pulls_per_second,
        lost,
        resident_mib: resident_bytes(std::process::id(), "VmRSS").unwrap_or(0) >> 20,
    })
}

/// Empties every mailbox. Returns the rate, and the count of missing, wrong or repeated packets.
fn pull_all(
    mailboxes: &mut Mailboxes,
    mut owners: Vec<Option<SenderId>>,
    filler: &[u8],
    observer: &dyn Observer,
) -> Result<(f64, usize)> {
    let mut pulls = 0;
    let mut found = 0;
    let mut wrong = 0;
    let start = Instant::now();
    loop {
        let mut waiting = Vec::from_iter(owners.iter().flatten().copied());
        let before = found;
        // Swapping the bytes gives an order unrelated to that of the store's index.
        waiting.sort_unstable_by_key(|user| user.0.swap_bytes());
        waiting.dedup();
        for users in waiting.chunks(DELIVERY_BATCH) {
            check_interrupt(observer)?;
            for (user, payload) in mailboxes.pull(users, PULL_SIZE)? {
                let number = payload
                    .split_first_chunk()
                    .filter(|(_, rest)| *rest == filler)
                    .map(|(number, _)| usize::from_be_bytes(*number));
                let is_right =
                    number.and_then(|number| owners.get_mut(number)?.take()) == Some(user);
                if is_right {
                    found += 1;
                } else {
                    wrong += 1;
                }
            }
            pulls += users.len();
            observer.progress("pulling", found, owners.len());
        }
        if found == before {
            return Ok((
                pulls as f64 / start.elapsed().as_secs_f64(),
                owners.len() - found + wrong,
            ));
        }
    }
}
