//! A Loopix client for applications to embed.
//!
//! A [`Client`] sends cover traffic at a steady average rate for as long as it runs, and sends your
//! messages in place of some of it. It sends to an [`Address`], and receives each [`Message`] with
//! a [`ReplyHandle`] for answering it. Unsent and unread messages are kept on disk.
//!
//! It starts from a [`ClientConfig`]. For a new user, [`ClientConfig::create`] makes one from a
//! [`NewClient`].
//!
//! ```no_run
//! use std::time::Duration;
//! use loopmix_client::{Client, ClientConfig};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::start(ClientConfig::load("client-1/config.toml")?)?;
//! client.send(&client.address(), b"a note to myself")?;
//! if let Some(message) = client.receive(Duration::from_secs(30))? {
//!     println!("{}", String::from_utf8_lossy(&message.body));
//!     client.confirm(message.id)?;
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A message arrives whole and once, or not at all, and messages may overtake each other. The client
//! sends enough repair fragments for the loss that it measures. [`Client::send_with`] returns an id
//! by which to follow a message in the [outbox](Client::outbox), and can ask for a receipt.

#![forbid(unsafe_code)]

mod client;
mod config;
mod driver;
mod error;
mod exchange;
#[cfg(test)]
mod fixture;
#[doc(hidden)]
pub mod fuzzing;
mod handle;
mod keys;
mod limits;
mod link;
mod mail;
mod mail_agent;
mod message;
mod message_store;
mod network_view;
mod new_client;
mod outbox_entry;
#[doc(hidden)]
pub mod remote;
mod repair;
#[doc(hidden)]
pub mod sans_io;
mod send_options;
mod status;
mod store;

pub use client::Client;
pub use config::ClientConfig;
pub use error::Error;
pub use handle::ReplyHandle;
pub use limits::{MAX_MESSAGE_BYTES, REPLY_BLOCKS};
pub use loopmix_base::config::ConfigError;
pub use loopmix_protocol::histogram::Distribution;
pub use loopmix_protocol::loops::LoopStatus;
pub use loopmix_protocol::user::AccountKey;
pub use loopmix_protocol::{Address, AddressError};
pub use message::{Message, MessageId};
pub use new_client::NewClient;
pub use outbox_entry::{Delivery, OutboxEntry, OutboxId};
pub use send_options::SendOptions;
pub use status::Status;
