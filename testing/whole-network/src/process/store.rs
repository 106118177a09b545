//! A provider's store as a server that can fail. Behind it is the real embedded store.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, bail};
use loopmix_base::clock::Moment;
use loopmix_base::database::{self, Unavailable};
use loopmix_provider::store::{Location, Operation, Outcome, ServerRun, Store};
use tempfile::TempDir;

use crate::folder;

const FILE: &str = "mail.db";

/// How a provider's store responds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoreState {
    /// As it should.
    #[default]
    Sound,
    /// Not until it is in another state.
    Stalled,
    /// It refuses connections.
    Down,
    /// It takes no new mail.
    Full,
    /// It does what it is asked, and then the connection breaks.
    LosingAnswers,
}

#[derive(Default)]
pub(crate) struct StoreServer {
    pub(crate) state: StoreState,
    pub(crate) standby: Option<Standby>,
    connection: Option<Box<dyn Store>>,
    /// As PostgreSQL does, it knows a batch that it has committed already.
    last_token: Option<i64>,
    run: ServerRun,
}

/// The store as it once was.
pub(crate) struct Standby {
    folder: TempDir,
    detached: Moment,
}

impl Standby {
    pub(crate) fn of(host_folder: &Path, now: Moment) -> Result<Self> {
        let folder = folder::temporary()?;
        let copy = folder.path().join(FILE);
        File::create(&copy)?;
        database::snapshot(&host_folder.join("state").join(FILE), &copy)?;
        Ok(Self { folder, detached: now })
    }
}

impl StoreServer {
    pub(super) fn connect(&mut self, location: &Location) -> Result<&mut dyn Store> {
        if matches!(self.state, StoreState::Down | StoreState::Stalled) {
            bail!(Unavailable("the store does not answer".into()));
        }
        let connection = self.connection.take().map_or_else(|| location.open(), Ok)?;
        Ok(&mut **self.connection.insert(connection))
    }

    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    pub(super) fn perform(
        &mut self,
        operation: &Operation,
        location: &Location,
    ) -> Result<Outcome> {
        let token = match operation {
            Operation::Commit(batch, _) => Some(batch.token),
            _ => None,
        };
        let is_repeated = token.is_some() && token == self.last_token;
        let is_refused = token.is_some() && self.state == StoreState::Full;
        let run = self.run;
        let store = self.connect(location)?;
        let outcome = match operation {
            _ if is_repeated => Outcome::Committed(None),
            Operation::ServerRun => Outcome::ServerRun(run),
            _ if is_refused => bail!("the store's disk is full"),
            _ => operation.perform(store)?,
        };
        self.last_token = token.or(self.last_token);
        if self.state == StoreState::LosingAnswers {
            bail!(Unavailable("the connection broke".into()));
        }
        Ok(outcome)
    }

    /// Puts the standby in the store's place, and says when that was last up to date.
    pub(crate) fn fail_over(&mut self, host_folder: &Path) -> Result<Moment> {
        let standby = self.standby.take().context("there is no standby")?;
        self.disconnect();
        self.last_token = None;
        self.run.0 += 1;
        fs::copy(standby.folder.path().join(FILE), host_folder.join("state").join(FILE))?;
        Ok(standby.detached)
    }
}
