//! Benchmarks deliveries and pulls on a real store, through the provider's own code.

use std::fs;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use loopmix_config::ConfigFile;
use loopmix_crypto::{PublicKey, SecureRng};
use loopmix_disk::key_file;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::AccountKey;
use loopmix_router::NodeConfig;
use loopmix_router::store_benchmark::{DELIVERY_BATCH, Mailboxes};
use rand::RngExt;
use serde::Serialize;

use crate::bad_option::check_seconds;
use crate::observer::check_interrupt;
use crate::{BadOption, Observer};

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
    ensure!(
        (1..=20_000_000).contains(&users),
        BadOption::new("users", "must be from 1 to 20000000")
    );
    // On disk, as a provider's state is.
    let scratch = tempfile::Builder::new()
        .prefix("loopmix-bench-")
        .tempdir()
        .context("cannot make a scratch folder; set TMPDIR")?;
    let (name, file) = configure(store, scratch.path())?;
    let (accounts, csv) = write_accounts(users, scratch.path())?;

    let start = Instant::now();
    NodeConfig::users_of(&file)?
        .import(&csv, &|done, total| observer.progress("importing", done, total))?;
    let import_seconds = start.elapsed().as_secs_f64();
    let start = Instant::now();
    let mut mailboxes = Mailboxes::open(&NodeConfig::from_file(&file)?)?;
    let startup_seconds = start.elapsed().as_secs_f64();
    ensure!(mailboxes.accounts() == u64::from(users), "accounts were lost in the import");

    let mut rng = SecureRng::new();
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
        store: name,
        users,
        import_seconds,
        startup_seconds,
        deliveries,
        deliveries_per_second: deliveries as f64 / delivering.as_secs_f64(),
        pulls_per_second,
        lost,
        resident_mib: resident_kib().unwrap_or(0) >> 10,
    })
}

fn configure(store: &str, folder: &Path) -> Result<(&'static str, ConfigFile)> {
    let (name, line) = match store {
        "embedded" | "sqlite" => ("embedded", String::new()),
        url => ("postgres", format!("store = {url:?}")),
    };
    let id = key_file::ensure_identity(&folder.join("state"))?.id();
    let text = format!(
        "role = 'provider'\nlisten = '127.0.0.1:9'\n[network]\nauthority_key = '{id}'\nmirrors = ['.']\n[users]\n{line}"
    );
    let file = ConfigFile::draft(&folder.join("config.toml"), &text);
    NodeConfig::users_of(&file).map_err(|_| {
        BadOption::new(
            "store",
            "must be `embedded`, or a URL such as postgres://USER:PASSWORD@HOST/DATABASE",
        )
    })?;
    Ok((name, file))
}

fn write_accounts(users: u32, folder: &Path) -> Result<(Vec<SenderId>, std::path::PathBuf)> {
    let path = folder.join("users.csv");
    let mut rng = SecureRng::new();
    let mut csv = BufWriter::new(fs::File::create(&path)?);
    writeln!(csv, "name,key")?;
    let account = |number| {
        let key = AccountKey(PublicKey::from_bytes(rng.random()));
        writeln!(csv, "user{number}@example.org,{key}").map(|()| key.sender())
    };
    let accounts = (0..users).map(account).collect::<Result<_, _>>()?;
    csv.flush()?;
    Ok((accounts, path))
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

fn resident_kib() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}
