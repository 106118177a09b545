//! Looking at a host and at a running node, without changing either.

#![forbid(unsafe_code)]

pub mod doctor;
pub mod top;
