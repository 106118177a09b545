//! `loopmix user`: manages a provider's accounts.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::Result;
use loopmix_benches::Observer;
use loopmix_client::AccountKey;
use loopmix_node::NodeConfig;
use loopmix_protocol::{printable, printable_lines};

use crate::options::{Config, input_path};
use crate::progress::Progress;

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
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match verb {
        Verb::Add { config, name, key } => users(config)?.add(name, key)?,
        Verb::Remove { config, name } => users(config)?.remove(name)?,
        Verb::List { config, json: false } => {
            users(config)?.each(|user| {
                Ok(writeln!(out, "{}  {:6}  {}", user.key, user.stored, printable(&user.name))?)
            })?;
        }
        Verb::List { config, json: true } => {
            let mut all = Vec::new();
            users(config)?.each(|user| {
                all.push(printable(&serde_json::to_string(&user)?));
                Ok(())
            })?;
            writeln!(out, "{{\"users\":[{}]}}", all.join(","))?;
        }
        Verb::Import { config, file } => {
            let progress = Progress::without_cleanup();
            let count = users(config)?.import(input_path(file), &|done, total| {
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
