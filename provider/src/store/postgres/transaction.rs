//! Statements that have deadlines, and that work behind a pooler.
//!
//! A pooler may give each transaction to another session of the server. So nothing here outlasts
//! one: statements have no names, and settings are `LOCAL`.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::TryStreamExt;
use futures_util::future::try_join;
use tokio::runtime::Runtime;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row};

use super::connection::Connection;

/// A statement's parameter. Its type is sent with it, which saves asking the server first.
pub(super) trait Parameter {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type);
}

impl<T: ToSql + Sync> Parameter for T {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
        let scalars = [Type::INT4, Type::INT8, Type::TEXT, Type::BYTEA];
        let arrays = [Type::INT2_ARRAY, Type::INT8_ARRAY, Type::TEXT_ARRAY, Type::BYTEA_ARRAY];
        (self, scalars.into_iter().chain(arrays).find(T::accepts).unwrap_or(Type::UNKNOWN))
    }
}

pub(super) type Parameters<'a> = &'a [&'a dyn Parameter];

fn typed(parameters: Parameters<'_>) -> Vec<(&(dyn ToSql + Sync), Type)> {
    parameters.iter().map(|parameter| parameter.typed()).collect()
}

pub(super) struct Transaction<'a> {
    runtime: &'a Runtime,
    connection: &'a mut Connection,
    /// Sent together with the first statement.
    begin: Option<String>,
    began: Instant,
    commit: &'static str,
    /// How long the server may be silent.
    patience: Duration,
}

impl<'a> Transaction<'a> {
    /// Statements get `stretch` times the `usual` time.
    ///
    /// The server is told to give up a little before we would. So a server that is alive says so, and
    /// is left with no statement that nobody waits for. Nor do our locks outlive this host for long.
    pub(super) fn begin(
        runtime: &'a Runtime,
        connection: &'a mut Connection,
        usual: Duration,
        stretch: u32,
    ) -> Self {
        let patience = usual * stretch;
        let [statement, lock, idle] = [patience * 4 / 5, usual / 2, usual].map(|it| it.as_millis());
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {statement};
             SET LOCAL lock_timeout = {lock}; SET LOCAL idle_in_transaction_session_timeout = {idle}"
        );
        Self {
            runtime,
            connection,
            begin: Some(begin),
            began: Instant::now(),
            commit: "COMMIT",
            patience,
        }
    }

    /// For work that may take its time between two statements.
    pub(super) fn allow_pauses(&mut self) -> Result<()> {
        self.batch_execute("SET LOCAL idle_in_transaction_session_timeout = 0")
    }

    /// For work that a failover may undo. Its commit does not wait for a synchronous standby.
    pub(super) fn ignore_standbys(&mut self) {
        self.commit = "SET LOCAL synchronous_commit = local; COMMIT";
    }

    /// Runs statements that have no parameters.
    pub(super) fn batch_execute(&mut self, sql: &str) -> Result<()> {
        self.request(async |client| client.batch_execute(sql).await)
    }

    /// Returns the number of rows that changed.
    pub(super) fn execute(&mut self, sql: &str, parameters: Parameters) -> Result<u64> {
        self.request(async |client| client.execute_typed(sql, &typed(parameters)).await)
    }

    pub(super) fn query(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<Row>> {
        self.request(async |client| client.query_typed(sql, &typed(parameters)).await)
    }

    pub(super) fn query_one(&mut self, sql: &str, parameters: Parameters) -> Result<Row> {
        self.request(async |client| client.query_typed_one(sql, &typed(parameters)).await)
    }

    pub(super) fn query_opt(&mut self, sql: &str, parameters: Parameters) -> Result<Option<Row>> {
        self.request(async |client| client.query_typed_opt(sql, &typed(parameters)).await)
    }

    /// Visits rows as they come, for as long as they keep coming.
    pub(super) fn stream(
        &mut self,
        sql: &str,
        parameters: Parameters,
        mut visit: impl FnMut(&Row) -> Result<(), Error>,
    ) -> Result<()> {
        self.batch_execute("SET LOCAL statement_timeout = 0")?;
        self.request(async |client| {
            let mut rows = pin!(client.query_typed_raw(sql, typed(parameters)).await?);
            while let Some(row) = rows.try_next().await? {
                visit(&row)?;
            }
            Ok(())
        })
    }

    /// The disk, or a standby, may need as long for the work as the work itself took.
    pub(super) fn commit(mut self) -> Result<()> {
        self.patience += Duration::from_secs(self.began.elapsed().as_secs());
        self.batch_execute(self.commit)
    }

    fn request<T>(&mut self, request: impl AsyncFnOnce(&Client) -> Result<T, Error>) -> Result<T> {
        let begin = self.begin.take();
        let both = async |client: &Client| match &begin {
            Some(begin) => Ok(try_join(client.batch_execute(begin), request(client)).await?.1),
            None => request(client).await,
        };
        self.runtime.block_on(self.connection.drive_within(self.patience, both))
    }
}
