//! How nodes and clients get the topology.
//!
//! A [`Directory`] polls the mirrors of a [`Network`], verifies each signed document, and caches it
//! on disk. [`NetworkSection`] is the `[network]` part of a config.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod authorities;
mod cache;
mod fetcher;
mod held;
mod layer_sizes;
mod mirror;
mod network;
mod url;
mod web_client;

pub use authorities::{AuthorityEntry, AuthorityKeys};
pub use cache::Directory;
pub use held::{Documents, Revisions};
pub use mirror::{Mirror, MirrorEntry};
pub use network::{Network, NetworkSection};
pub use url::Url;
use web_client::Forbidden;
pub use web_client::WebClient;
