//! Making and migrating the tables, and finding a provider's rows in them.

use std::path::Path;

use anyhow::{Result, ensure};
use loopmix_protocol::NodeId;

use super::session::Session;
use super::transaction::Transaction;

/// The step to each format version from the one before.
const MIGRATIONS: [&str; 1] = [include_str!("1.sql")];

/// Changes that earlier releases can ignore. They are counted apart, so that providers which share
/// a database can be upgraded one at a time.
const ADDITIONS: [&str; 1] = [include_str!("addition-1.sql")];

/// Keeps providers that start together from migrating together.
const MIGRATION_LOCK: i64 = i64::from_be_bytes(*b"loopmix\0");

/// Brings the tables up to date, and returns the number under which `provider` has its rows.
/// If it has none yet and `witness` exists, they have been lost.
pub(super) fn migrate(session: &mut Session, provider: &NodeId, witness: &Path) -> Result<i32> {
    let url = session.url().to_string();
    let identity = &provider.0[..];
    let number = session.run_when_unlocked(|all| {
        all.execute("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK])?;
        all.batch_execute("SET LOCAL client_min_messages = warning")?;
        ensure!(
            apply(all, "loopmix_versions", &MIGRATIONS)? <= MIGRATIONS.len(),
            "{url} is from a later release; upgrade loopmix"
        );
        apply(all, "loopmix_additions", &ADDITIONS)?;
        // An INSERT would wait for this provider's writer, and keep all others waiting meanwhile.
        let sql = "SELECT id FROM loopmix_providers WHERE identity = $1";
        if let Some(row) = all.query_opt(sql, &[&identity])? {
            return Ok(row.try_get(0)?);
        }
        ensure!(
            !witness.exists(),
            "{url} has none of this provider's accounts; check `users.store`, restore the database, \
             or delete {} to start afresh",
            witness.display()
        );
        let sql = "INSERT INTO loopmix_providers (identity) VALUES ($1) RETURNING id";
        Ok(all.query_one(sql, &[&identity])?.try_get(0)?)
    })?;
    if !witness.exists() {
        loopmix_base::disk::files::replace(witness, b"")?;
    }
    Ok(number)
}

/// Runs those of `steps` that the table `record` does not list yet. Returns how many it listed.
fn apply(all: &mut Transaction, record: &str, steps: &[&str]) -> Result<usize> {
    all.batch_execute(&format!(
        "CREATE TABLE IF NOT EXISTS {record} (version integer PRIMARY KEY)"
    ))?;
    let done: i64 = all.query_one(&format!("SELECT count(*) FROM {record}"), &[])?.try_get(0)?;
    for (version, step) in (1_i32..).zip(steps).skip(done as usize) {
        all.batch_execute(step)?;
        all.execute(&format!("INSERT INTO {record} VALUES ($1)"), &[&version])?;
    }
    Ok(done as usize)
}
