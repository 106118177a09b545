//! Drives a provider's store reader and store writer.

use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_provider::store::{Location, Operation, Outcome};
use loopmix_provider::{Opened, Unopened, WriterAction};

use super::{Io, StoreState, earliest};

/// Writes take longer than reads, so that the two overtake each other.
const READ_TIME: Duration = Duration::from_millis(2);
const WRITE_TIME: Duration = Duration::from_millis(7);

/// An operation that the store is at work on, and when it will be done.
type Pending = Option<(Moment, Operation)>;

pub(super) struct ProviderDriver {
    pub(super) cores: Opened,
    location: Location,
    reading: Pending,
    writing: Pending,
}

impl ProviderDriver {
    pub(super) fn start(unopened: Unopened, location: Location, io: &mut Io) -> Result<Self> {
        let store = io.machine.store.connect(&location)?;
        let cores = unopened.open(store, location.clone(), io.now.moment)?;
        Ok(Self { cores, location, reading: None, writing: None })
    }

    /// Returns when it wants its next turn.
    pub(super) fn turn(&mut self, io: &mut Io) -> Option<Moment> {
        let Opened { provider, reader, writer } = &mut self.cores;
        let now = io.now.moment;
        if let Some(outcome) = finish(&mut self.reading, &self.location, io) {
            reader.handle_outcome(outcome);
        }
        if self.reading.is_none() {
            self.reading = reader.poll_operation(now).map(|read| (now.plus(READ_TIME), read));
        }
        if let Some(outcome) = finish(&mut self.writing, &self.location, io) {
            writer.handle_outcome(outcome, now);
        }
        while self.writing.is_none()
            && let Some(action) = writer.poll_action(io.now)
        {
            match action {
                WriterAction::Store(write) => self.writing = Some((now.plus(WRITE_TIME), write)),
                WriterAction::SaveKeys => provider.account_sync().save_keys(),
            }
        }
        let is_stalled = io.machine.store.state == StoreState::Stalled;
        let done =
            |pending: &Pending| pending.as_ref().map(|(done, _)| *done).filter(|_| !is_stalled);
        earliest([done(&self.reading), done(&self.writing), writer.poll_timeout()])
    }
}

fn finish(pending: &mut Pending, location: &Location, io: &mut Io) -> Option<Result<Outcome>> {
    let store = &mut io.machine.store;
    let is_done =
        |(done, _): &mut (Moment, _)| *done <= io.now.moment && store.state != StoreState::Stalled;
    let (_, operation) = pending.take_if(is_done)?;
    Some(store.perform(&operation, location))
}
