//! One open connection, and what its errors mean.

use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::{Either, poll_fn, select};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use super::tls;
use crate::store::url::Server;

/// How long a goodbye may take to send.
const CLOSING_TIME: Duration = Duration::from_millis(200);

/// The connection has moved no data for this long.
#[derive(Debug, thiserror::Error)]
#[error("no answer in {0:.0?}; check whether the server is frozen, or waits for a standby")]
pub(super) struct Silence(Duration);

pub(super) struct Connection {
    pub(super) server: Server,
    client: Client,
    /// Does the client's I/O, while it is polled. It ends when the connection does.
    driver: Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>,
}

impl Connection {
    pub(super) fn new(
        server: Server,
        client: Client,
        driver: impl Future<Output = Result<(), Error>> + Send + 'static,
    ) -> Self {
        Self { server, client, driver: Box::pin(driver) }
    }

    /// Makes a `request`, with no deadline.
    pub(super) async fn drive<T>(
        &mut self,
        request: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T> {
        match select(pin!(request(&self.client)), &mut self.driver).await {
            Either::Left((answer, _)) => Ok(answer?),
            // The server's last words say more than that the connection is closed.
            Either::Right((end, request)) => {
                let cause = request.now_or_never().and_then(Result::err).or(end.err());
                Err(cause.map_or_else(|| Silence(Duration::ZERO).into(), Into::into))
            }
        }
    }

    /// Makes a `request`, and waits for as long as data moves at least once in `patience`. So a large
    /// batch gets through a slow link.
    pub(super) async fn drive_within<T>(
        &mut self,
        patience: Duration,
        request: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T> {
        let mut answer = pin!(self.drive(request));
        let mut deadline = pin!(sleep(patience));
        poll_fn(|context| {
            if let Poll::Ready(answer) = answer.as_mut().poll(context) {
                return Poll::Ready(answer);
            }
            // Only the socket and the deadline wake this task.
            if !deadline.is_elapsed() {
                deadline.as_mut().reset(Instant::now() + patience);
            }
            deadline.as_mut().poll(context).map(|()| Err(Silence(patience).into()))
        })
        .await
    }

    /// Says goodbye, so that the server logs no error.
    pub(super) async fn close(self) {
        drop(self.client);
        let _ = timeout(CLOSING_TIME, self.driver).await;
    }
}

pub(super) fn code_of(error: &anyhow::Error) -> Option<&SqlState> {
    error.downcast_ref::<Error>()?.code()
}

/// A broken connection, a lost race, a standby, or a server that is going down or timing out.
pub(super) fn is_passing(error: &anyhow::Error) -> bool {
    let classes = ["08", "25006", "25P03", "40", "53300", "55P03", "57"];
    code_of(error).is_none_or(|code| classes.iter().any(|class| code.code().starts_with(class)))
}

/// A server's detail can quote a row, which no log may show.
pub(super) fn describe(error: &anyhow::Error) -> String {
    if code_of(error) == Some(&SqlState::LOCK_NOT_AVAILABLE) {
        return "another session holds a lock on this provider's data; find it in \
                pg_stat_activity, and end it"
            .into();
    }
    if let Some(refusal) = error.downcast_ref().and_then(Error::as_db_error) {
        return refusal.message().into();
    }
    let in_io = error.chain().find_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref());
    match in_io.and_then(|cause| cause.downcast_ref()) {
        Some(cause) => tls::explain(cause),
        None if error.is::<tokio::time::error::Elapsed>() => error.to_string(),
        None => format!("{error:#}"),
    }
}
