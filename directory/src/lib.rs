//! How nodes and clients get the topology.
//!
//! A [`Fetcher`] polls the mirrors of a [`Network`], verifies each signed document, and keeps a
//! [`Catalog`] of them, without I/O. A [`Directory`] runs one with a [`WebClient`] and a [`Cache`].
//! [`NetworkSection`] is the `[network]` part of a config.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod authorities;
mod cache;
mod catalog;
mod driver;
mod fetcher;
mod held;
mod layer_sizes;
mod lookup;
mod mirror;
mod network;
mod request;
mod resolver;
mod search;
mod source;
mod url;
mod web_client;

pub use authorities::{AuthorityEntry, AuthorityKeys};
pub use cache::{Cache, CachedDocument, read_document};
pub use catalog::Catalog;
pub use driver::Directory;
pub use fetcher::{FetchAction, Fetcher};
pub use held::{Documents, Revisions};
pub use lookup::Lookup;
pub use mirror::{Mirror, MirrorEntry};
pub use network::{Network, NetworkSection};
pub use request::{Request, Response};
pub use search::FetchTicket;
pub use url::Url;
pub use web_client::WebClient;
