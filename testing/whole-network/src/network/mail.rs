//! The clients' users: what they send, and what they get.

use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Now;
use loopmix_base::config::FILE_NAME;
use loopmix_base::disk::key_file;
use loopmix_client::sans_io::ClientCore;
use loopmix_client::{Address, ClientConfig, Error, Message, OutboxEntry, OutboxId, SendOptions};

use super::Network;
use crate::host::HostId;
use crate::process::{Process, StoreState};
use crate::promises::{MailTally, Posted, Promise, Recipient};

impl Network {
    /// A client's mail address.
    pub fn address(&self, client: &str) -> Address {
        self.account(client).0
    }

    /// The name of a client's provider.
    pub fn provider_of(&self, client: &str) -> String {
        self.hosts[self.account(client).1].name.clone()
    }

    fn account(&self, client: &str) -> (Address, HostId) {
        *self.host(client).account.get_or_init(|| {
            let config = ClientConfig::load(self.path(client).join(FILE_NAME)).expect("a client");
            let address = config.address().expect("an identity");
            let provider = self.hosts.iter().position(|host| {
                let identity = key_file::read_identity(&host.folder.join("state"));
                host.is_node() && identity.is_ok_and(|it| it.id() == address.provider)
            });
            (address, provider.expect("a provider in this network"))
        })
    }

    /// Has a running client queue a message.
    pub fn send(
        &mut self,
        from: &str,
        to: &str,
        body: &[u8],
        options: SendOptions,
    ) -> Result<OutboxId, Error> {
        let address = self.address(to);
        self.post(from, to, body, |client, now| client.send(&address, body, options, now))
    }

    /// Has a running client queue an answer to a message that it has received.
    pub fn reply(&mut self, from: &str, message: &Message, body: &[u8]) -> Result<OutboxId, Error> {
        let author = self.promises.mail.author(self.id(from), &message.body).expect("a message");
        let to = self.hosts[author].name.clone();
        self.post(from, &to, body, |client, now| client.reply(&message.reply_to, body, now))
    }

    /// Takes the oldest message that a client has given its user.
    pub fn receive(&mut self, client: &str) -> Option<Message> {
        let id = self.id(client);
        self.hosts[id].inbox.pop_front()
    }

    /// What `loopmix outbox` would list for a running client.
    pub fn outbox(&mut self, client: &str) -> Vec<OutboxEntry> {
        let listed = self.with_client(self.id(client), |client, now| client.outbox(None, now));
        listed.expect("a running client").expect("an outbox")
    }

    /// What has become of the users' messages so far.
    pub fn mail_tally(&self) -> MailTally {
        self.promises.mail.tally()
    }

    pub(crate) fn has_mail_on_its_way(&self) -> bool {
        self.promises.mail.has_mail_on_its_way()
    }

    /// Describes a message that a provider has accepted and its user has not got, if there is one.
    pub(crate) fn missing_mail(&self) -> Option<String> {
        let Posted { from, to, body, queued, .. } = self.promises.mail.missing()?;
        let [from, to] = [*from, to.client].map(|id| &self.hosts[id].name);
        let time = Duration::from_nanos(queued.as_nanos()).as_secs_f64();
        Some(format!("{to} has not got the {} bytes that {from} sent at {time:.3} s", body.len()))
    }

    pub(super) fn take_message(&mut self, id: HostId, message: Message) {
        let name = &self.hosts[id].name;
        let bytes = message.body.len();
        self.note(name, format_args!("gets a message of {bytes} bytes"));
        if let Err(problem) = self.promises.mail.receive(id, &message) {
            self.violate(Promise::MailIntact, format!("{name} has got a message that {problem}"));
        }
        self.hosts[id].inbox.push_back(message);
    }

    /// Moves each message on in the ledger, by its sender's outbox and the state of its provider.
    pub(super) fn review_mail(&mut self) {
        for (sender, id) in self.promises.mail.awaited() {
            if !self.hosts[sender].is_awake() {
                continue;
            }
            let listed = self.with_client(sender, |client, now| client.outbox(Some(id), now));
            for entry in listed.and_then(Result::ok).unwrap_or_default() {
                if let Err(problem) = self.promises.mail.see_outbox(sender, &entry, self.time) {
                    let detail = format!("{} {problem}", self.hosts[sender].name);
                    self.violate(Promise::MailKept, detail);
                }
            }
        }
        let can_store = |id: HostId| {
            let host = &self.hosts[id];
            host.is_awake() && host.machine.store.state == StoreState::Sound
        };
        self.promises.mail.advance(self.time, can_store);
    }

    fn post(
        &mut self,
        from: &str,
        to: &str,
        body: &[u8],
        queue: impl FnOnce(&ClientCore, Now) -> Result<OutboxId, Error>,
    ) -> Result<OutboxId, Error> {
        let sender = self.id(from);
        let id = self.with_client(sender, queue).expect("a running client")?;
        self.note(from, format_args!("queues a message of {} bytes for {to}", body.len()));
        self.promises.mail.post(Posted {
            from: sender,
            address: self.address(from),
            to: Recipient { client: self.id(to), provider: self.account(to).1 },
            id,
            body: body.into(),
            queued: self.time,
        });
        self.give_turn(sender, None);
        Ok(id)
    }

    fn with_client<T>(
        &mut self,
        id: HostId,
        call: impl FnOnce(&ClientCore, Now) -> T,
    ) -> Option<T> {
        self.with_process(id, |process, io| match process {
            Process::Client(client) => Some(call(&client.core, io.now)),
            _ => None,
        })?
    }
}
