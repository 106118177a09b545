//! Read-only diagnostics. [`doctor::examine`] checks a host and gives a [`doctor::Report`], and
//! [`top::run`] shows a running node live.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

pub mod doctor;
pub mod top;
