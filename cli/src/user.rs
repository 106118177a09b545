//! `loopmix user`: manages a provider's accounts.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use loopmix_benches::Observer;
use loopmix_client::AccountKey;
use loopmix_node::NodeConfig;
use loopmix_os::MemoryInfo;
use loopmix_protocol::{printable, printable_lines};
use loopmix_provider::store::{Backslashes, UserList};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{SysconfVar, sysconf};

use crate::options::Config;
use crate::progress::Progress;
use crate::streams::{Input, Output};

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Register a client
    Add {
        #[command(flatten)]
        config: Config,
        /// A name for the account
        name: String,
        /// The client's account key, as `loopmix address --account-key` prints it
        key: AccountKey,
    },
    /// Remove an account; its mail stays until it expires
    Remove {
        #[command(flatten)]
        config: Config,
        /// The account's name
        name: String,
    },
    /// List the accounts: key, number of packets in the mailbox, and name
    List {
        #[command(flatten)]
        config: Config,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Register the clients in a CSV file; if any row is bad, none is registered
    Import {
        #[command(flatten)]
        config: Config,
        /// A CSV file with the columns `name` and `key`, or - for standard input
        file: PathBuf,
        /// What a backslash is, if the file does not show it: literal, or escapes as MySQL writes them
        #[arg(long, value_name = "MEANING")]
        backslashes: Option<Backslashes>,
    },
    /// Print all accounts and their usage totals, as CSV
    Export {
        #[command(flatten)]
        config: Config,
    },
    /// Move a stopped provider's accounts and mail to the PostgreSQL database in its config
    Migrate {
        #[command(flatten)]
        config: Config,
    },
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    let users = |config: &Config| anyhow::Ok(NodeConfig::users_of(&config.read()?)?);
    let mut out = std::io::BufWriter::new(Output::standard()?);
    match verb {
        Verb::Add { config, name, key } => users(config)?.add(name, key)?,
        Verb::Remove { config, name } => users(config)?.remove(name)?,
        Verb::List { config, json: false } => {
            users(config)?.each(|user| {
                Ok(writeln!(out, "{}  {:6}  {}", user.key, user.stored, printable(&user.name))?)
            })?;
        }
        Verb::List { config, json: true } => {
            const START: &str = "{\"users\":[";
            // Nothing is written until the store has opened.
            let mut start = Some(START);
            users(config)?.each(|user| {
                let user = printable(&serde_json::to_string(&user)?);
                Ok(write!(out, "{}{user}", start.take().unwrap_or(","))?)
            })?;
            writeln!(out, "{}]}}", start.unwrap_or_default())?;
        }
        Verb::Import { config, file, backslashes } => {
            let users = users(config)?;
            let mut input = Input::open(file)?;
            input.check_size(UserList::MAX_BYTES).map_err(|error| {
                anyhow!("{error:#}; nothing was imported; if it is a list of users, split it")
            })?;
            let list = UserList::read(&input.name.clone(), input, *backslashes, usable_memory())?;
            let progress = Progress::without_cleanup();
            let count = users.import(&list, &|done, total| {
                if done > 0 {
                    progress.progress("importing", done, total);
                }
            })?;
            drop(progress);
            writeln!(out, "Imported {count} user(s).")?;
        }
        Verb::Export { config } if std::io::stdout().is_terminal() => {
            let mut sheet = Vec::new();
            users(config)?.export(&mut sheet)?;
            write!(out, "{}", printable_lines(&String::from_utf8_lossy(&sheet)))?;
        }
        Verb::Export { config } => users(config)?.export(&mut out)?,
        Verb::Migrate { config } => {
            let (accounts, packets) = users(config)?.migrate()?;
            write!(out, "Moved {accounts} account(s) and {packets} packet(s). ")?;
            writeln!(out, "The old file is now mail.db.migrated.")?;
        }
    }
    Ok(out.flush()?)
}

/// How many more bytes this process can have, before an allocation fails or the kernel ends it.
fn usable_memory() -> u64 {
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096).unsigned_abs();
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = |field| statm.split(' ').nth(field).and_then(|text| text.parse::<u64>().ok());
    let limit = |resource| getrlimit(resource).ok().map(|(soft, _)| soft);
    let limits_and_use = [
        (limit(Resource::RLIMIT_AS), pages(0)),
        (MemoryInfo::read().total, pages(1)),
        (limit(Resource::RLIMIT_DATA), pages(5)),
    ];
    let left = limits_and_use.into_iter().filter_map(|(limit, pages)| {
        Some(limit?.saturating_sub(pages.unwrap_or_default() * page_bytes))
    });
    left.min().unwrap_or(u64::MAX)
}
