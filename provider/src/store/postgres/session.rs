//! A connection to PostgreSQL that is made again whenever it has broken or fallen silent.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use loopmix_base::database::Unavailable;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::error::SqlState;

use super::connection::{Connection, Silence, code_of, describe, is_passing};
use super::connector::Connector;
use super::transaction::Transaction;
use crate::store::StoreUrl;

/// A server that is down is not asked more often than this.
const RECONNECT: Duration = Duration::from_millis(200);

/// The multiples of the usual time that a statement gets, in one attempt after another.
const STRETCHES: [u32; 5] = [1, 4, 16, 64, 256];

/// Longer than the server lets a process that has died keep its locks, whatever its release.
const ORPHANED_LOCK: Duration = Duration::from_secs(35);

pub(super) struct Session {
    connector: Connector,
    connection: Option<Connection>,
    failure: Option<(Instant, String)>,
    /// It runs on the caller's thread. Only `drop` takes it.
    runtime: Option<Runtime>,
}

impl Session {
    pub(super) fn new(connector: Connector) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = Some(runtime.context("cannot prepare a connection to the database")?);
        Ok(Self { connector, connection: None, failure: None, runtime })
    }

    pub(super) fn url(&self) -> &StoreUrl {
        &self.connector.url
    }

    /// Runs `work` as one transaction, which is committed unless `work` fails. If the server is
    /// alive and only needs longer, `work` is rolled back and run again with more time.
    pub(super) fn run<T>(&mut self, work: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.run_within(Duration::ZERO, work)
    }

    /// The same for `work` that needs a lock which a dead process may have.
    pub(super) fn run_when_unlocked<T>(
        &mut self,
        work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.run_within(ORPHANED_LOCK.max(self.connector.patience * 2), work)
    }

    /// For `work` that must not be repeated.
    pub(super) fn run_once<T>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.attempt(1, work).map_err(|error| self.explain(error))
    }

    fn run_within<T>(
        &mut self,
        lock_wait: Duration,
        mut work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let start = Instant::now();
        let mut attempt = 0;
        loop {
            let error = match self.attempt(STRETCHES[attempt], &mut work) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            match code_of(&error) {
                Some(&SqlState::QUERY_CANCELED) if attempt + 1 < STRETCHES.len() => attempt += 1,
                Some(&SqlState::LOCK_NOT_AVAILABLE) if start.elapsed() < lock_wait => {}
                _ => return Err(self.explain(error)),
            }
        }
    }

    /// The connection goes with any error, which rolls back whatever it had begun.
    fn attempt<T>(
        &mut self,
        stretch: u32,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut connection = self.connection()?;
        let runtime = self.runtime.as_ref().context("the session has ended")?;
        let mut all =
            Transaction::begin(runtime, &mut connection, self.connector.patience, stretch);
        let value = work(&mut all)?;
        all.commit()?;
        self.connection = Some(connection);
        Ok(value)
    }

    fn connection(&mut self) -> Result<Connection> {
        if let Some(open) = self.connection.take().filter(|it| self.connector.is_current(it)) {
            return Ok(open);
        }
        if let Some((_, cause)) = self.failure.as_ref().filter(|(at, _)| at.elapsed() < RECONNECT) {
            return Err(Unavailable(cause.clone()).into());
        }
        let runtime = self.runtime.as_ref().context("the session has ended")?;
        runtime.block_on(self.connector.connect()).map_err(|causes| {
            let cause = format!("{}: {causes}; check the server, and `users.store`", self.url());
            self.failure = Some((Instant::now(), cause.clone()));
            Unavailable(cause).into()
        })
    }

    /// Leaves an error alone that is not the database's.
    fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        if !error.is::<tokio_postgres::Error>() && !error.is::<Silence>() {
            return error;
        }
        let message = format!("{}: {}", self.url(), describe(&error));
        if is_passing(&error) { Unavailable(message).into() } else { anyhow!(message) }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        if let Some(connection) = self.connection.take() {
            runtime.block_on(connection.close());
        }
        // Otherwise it would wait for a look-up of a name that has run out of time.
        runtime.shutdown_background();
    }
}
