//! The real binary, as its users meet it. It is one test program so that slow tests overlap.

#![allow(clippy::unwrap_used, reason = "tests")]

#[path = "../support/mod.rs"]
mod support;

mod accounts;
mod authority;
mod backups;
mod bench;
mod chain;
mod config;
mod confinement;
mod damage;
mod failover;
mod first_steps;
mod full_disk;
mod input;
mod links;
mod mail;
mod manual;
mod monitoring;
mod name_servers;
mod network;
mod operate;
mod service;
mod simulate;
mod sphinx;
mod start_up;
mod stores;
mod surroundings;
mod top;
mod tuning;
