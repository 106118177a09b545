//! Protocol logic, in networks whose faults each test scripts. Every promise is watched meanwhile.

#![allow(clippy::unwrap_used, reason = "tests")]

mod accounts;
mod authorities;
mod authority;
mod client_clocks;
mod clocks;
mod delivery;
mod directory_clocks;
mod listing;
mod mail_clock;
mod nodes;
mod promises;
mod recipients_provider;
mod replies;
mod rollback;
mod seeds;
mod store_alarms;
mod stored_mail;
mod support;
mod warnings;
