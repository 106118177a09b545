//! Every message that a user has sent, and whether it is owed to its recipient.
//!
//! The ledger looks only at what can be seen from outside. It takes a message to be at the recipient's
//! provider if its sender calls it sent, and no packet that could be part of it was lost meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_client::{Address, Delivery, Message, OutboxEntry, OutboxId};

use crate::host::HostId;

/// How long after it counts as sent a message's last packet may still be in a mix.
const TRANSIT: Duration = Duration::from_secs(5);

/// The manual's 5 s in the spool, and time for a store that has just come back.
const SPOOL_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) struct Recipient {
    pub(crate) client: HostId,
    pub(crate) provider: HostId,
}

pub(crate) struct Posted {
    pub(crate) from: HostId,
    /// The sender's.
    pub(crate) address: Address,
    pub(crate) to: Recipient,
    pub(crate) id: OutboxId,
    pub(crate) body: Vec<u8>,
    pub(crate) queued: Moment,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Queued,
    Sent(Moment),
    /// It is at the provider, whose store has been sound since then. A power cut may still lose it.
    Spooled(Moment),
    /// It has been in the provider's store since then.
    Stored(Moment),
    /// The manual allows for its loss.
    Excused,
    Received,
}

impl State {
    fn is_owed(self) -> bool {
        matches!(self, Self::Spooled(_) | Self::Stored(_))
    }
}

/// Counts of messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MailTally {
    /// Those that clients have taken from their users.
    pub sent: usize,
    /// Those that have arrived.
    pub received: usize,
    /// Those among them that were known to be waiting at a provider, and so had to arrive.
    pub kept: usize,
}

#[derive(Default)]
pub(crate) struct Ledger {
    tally: MailTally,
    messages: Vec<(Posted, State)>,
    last_loss: Option<Moment>,
    /// Of a packet on its way from this client to its provider.
    last_loss_of: BTreeMap<HostId, Moment>,
}

impl Ledger {
    pub(crate) fn post(&mut self, posted: Posted) {
        self.tally.sent += 1;
        self.messages.push((posted, State::Queued));
    }

    /// A packet that may have been mail has been lost.
    pub(crate) fn see_loss(&mut self, now: Moment) {
        self.last_loss = Some(now);
    }

    /// The same, for mail of one `sender` only.
    pub(crate) fn see_loss_of(&mut self, sender: HostId, now: Moment) {
        self.last_loss_of.insert(sender, now);
    }

    /// A provider's process has started, and needs time to empty its spool.
    pub(crate) fn see_start(&mut self, provider: HostId, now: Moment) {
        for (posted, state) in &mut self.messages {
            if posted.to.provider == provider && matches!(state, State::Spooled(_)) {
                *state = State::Spooled(now);
            }
        }
    }

    /// A provider has lost all that was not in its store at that `time`.
    pub(crate) fn forget_since(&mut self, provider: HostId, time: Moment) {
        for (posted, state) in &mut self.messages {
            match *state {
                State::Received => {}
                State::Stored(since) if since <= time => {}
                _ if posted.to.provider == provider => *state = State::Excused,
                _ => {}
            }
        }
    }

    /// The messages whose senders may have news of them.
    pub(crate) fn awaited(&self) -> Vec<(HostId, OutboxId)> {
        let queued = self.messages.iter().filter(|(_, state)| *state == State::Queued);
        queued.map(|(posted, _)| (posted.from, posted.id)).collect()
    }

    pub(crate) fn see_outbox(
        &mut self,
        sender: HostId,
        entry: &OutboxEntry,
        now: Moment,
    ) -> Result<(), &'static str> {
        for (posted, state) in &mut self.messages {
            if (posted.from, posted.id, *state) == (sender, entry.id, State::Queued) {
                *state = match entry.state {
                    Delivery::Confirmed => {
                        return Err("has a receipt for a message that never came");
                    }
                    Delivery::Sent => State::Sent(now),
                    Delivery::GivenUp => State::Excused,
                    _ => State::Queued,
                };
            }
        }
        Ok(())
    }

    /// `can_store` says whether a provider can move mail to its store now.
    pub(crate) fn advance(&mut self, now: Moment, can_store: impl Fn(HostId) -> bool) {
        for (posted, state) in &mut self.messages {
            let last_loss = self.last_loss.max(self.last_loss_of.get(&posted.from).copied());
            *state = match *state {
                State::Queued | State::Sent(_) if last_loss >= Some(posted.queued) => {
                    State::Excused
                }
                State::Sent(time) if now.since(time) >= TRANSIT => State::Spooled(now),
                State::Spooled(_) if !can_store(posted.to.provider) => State::Spooled(now),
                State::Spooled(time) if now.since(time) >= SPOOL_TIME => State::Stored(now),
                unchanged => unchanged,
            };
        }
    }

    /// Strikes `message` off, or says what is wrong with it.
    pub(crate) fn receive(
        &mut self,
        client: HostId,
        message: &Message,
    ) -> Result<(), &'static str> {
        let is_it = |posted: &Posted| {
            (posted.to.client, &posted.body) == (client, &message.body)
                && message.sender.is_none_or(|sender| sender == posted.address)
        };
        let mut alike = self.messages.iter_mut().filter(|(posted, _)| is_it(posted)).peekable();
        alike.peek().ok_or("nobody sent it")?;
        let (_, state) =
            alike.find(|(_, state)| *state != State::Received).ok_or("it had got before")?;
        self.tally.received += 1;
        self.tally.kept += usize::from(state.is_owed());
        *state = State::Received;
        Ok(())
    }

    pub(crate) fn tally(&self) -> MailTally {
        self.tally
    }

    /// Who sent `body` to `client`.
    pub(crate) fn author(&self, client: HostId, body: &[u8]) -> Option<HostId> {
        let mut posted = self.messages.iter().map(|(posted, _)| posted);
        Some(posted.find(|posted| posted.to.client == client && posted.body == body)?.from)
    }

    pub(crate) fn has_mail_on_its_way(&self) -> bool {
        self.messages.iter().any(|(_, state)| matches!(state, State::Queued | State::Sent(_)))
    }

    /// A message that is at a provider, and not yet with its recipient.
    pub(crate) fn missing(&self) -> Option<&Posted> {
        self.messages.iter().find(|(_, state)| state.is_owed()).map(|(posted, _)| posted)
    }
}
