//! The client's control socket protocol, by which the `loopmix` command uses a running client.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_base::sockets::control_socket::{self, Server};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    Address, Client, ClientConfig, Error, Message, MessageId, OutboxEntry, OutboxId, ReplyHandle,
    SendOptions, Status,
};

/// How far a wait can overshoot its timeout.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// Bodies are in hex.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    Send { to: String, body: String, options: SendOptions },
    Reply { to: String, body: String },
    Outbox,
    Outcome(OutboxId),
    Wait,
    Receive,
    Confirm(i64),
    Release(i64),
}

/// Starts a client that answers on its control socket.
pub fn serve(config: ClientConfig) -> Result<(Server, Arc<Client>)> {
    let state_dir = config.settings.state_dir.clone();
    let client = Arc::new(Client::start(config)?);
    let served = Arc::downgrade(&client);
    let server = Server::start(&state_dir, move |request| {
        let client = served.upgrade().ok_or_else(|| anyhow::anyhow!("the client is stopping"))?;
        handle(&client, request)
    })?;
    Ok((server, client))
}

fn handle(client: &Client, request: Request) -> Result<Value> {
    match request {
        Request::Status => return Ok(json!(client.status())),
        Request::Receive => {
            let message = client.receive(Duration::ZERO)?;
            let fields = message.map(|m| (m.id.0, m.reply_to.to_string(), hex::encode(m.body)));
            return Ok(json!(fields));
        }
        // The message is released at once, so a reader that dies while waiting does not delay it.
        Request::Wait => {
            if let Some(message) = client.receive(MAX_WAIT)? {
                client.release(message.id);
            }
        }
        Request::Send { to, body, options } => {
            return Ok(json!(client.send_with(&to.parse()?, &hex::decode(body)?, options)?));
        }
        Request::Reply { to, body } => {
            return Ok(json!(client.reply_with_id(&to.parse()?, &hex::decode(body)?)?));
        }
        Request::Outbox => return Ok(json!(client.outbox()?)),
        Request::Outcome(id) => return Ok(json!(client.outcome(id, Duration::ZERO)?)),
        Request::Confirm(id) => client.confirm(MessageId(id))?,
        Request::Release(id) => client.release(MessageId(id)),
    }
    Ok(Value::Null)
}

/// A client in another process. The methods do what those of [`Client`] do.
#[derive(Debug)]
pub struct Remote {
    state_dir: PathBuf,
}

impl Remote {
    pub fn new(config: &ClientConfig) -> Self {
        Self { state_dir: config.settings.state_dir.clone() }
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    pub fn send(&self, to: &Address, body: &[u8], options: SendOptions) -> Result<OutboxId> {
        self.ask(&Request::Send { to: to.to_string(), body: encode(body)?, options })
    }

    pub fn reply(&self, to: &ReplyHandle, body: &[u8]) -> Result<OutboxId> {
        self.ask(&Request::Reply { to: to.to_string(), body: encode(body)? })
    }

    pub fn outbox(&self) -> Result<Vec<OutboxEntry>> {
        self.ask(&Request::Outbox)
    }

    /// It does not wait.
    pub fn outcome(&self, id: OutboxId) -> Result<Option<OutboxEntry>> {
        self.ask(&Request::Outcome(id))
    }

    pub fn receive(&self, timeout: Duration) -> Result<Option<Message>> {
        let start = Instant::now();
        loop {
            if let Some((id, handle, body)) =
                self.ask::<Option<(i64, String, String)>>(&Request::Receive)?
            {
                return Ok(Some(Message::new(MessageId(id), handle.parse()?, hex::decode(body)?)));
            }
            if start.elapsed() >= timeout {
                return Ok(None);
            }
            self.ask::<()>(&Request::Wait)?;
        }
    }

    pub fn confirm(&self, id: MessageId) -> Result<()> {
        self.ask(&Request::Confirm(id.0))
    }

    pub fn release(&self, id: MessageId) -> Result<()> {
        self.ask(&Request::Release(id.0))
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        control_socket::ask(&self.state_dir, request)
    }
}

fn encode(body: &[u8]) -> Result<String, Error> {
    if body.len() > crate::MAX_MESSAGE_BYTES { Err(Error::TooLarge) } else { Ok(hex::encode(body)) }
}
