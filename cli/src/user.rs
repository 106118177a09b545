//! `loopmix user`

use std::io::Write;

use anyhow::Result;
use loopmix_client::AccountKey;
use loopmix_router::Users;

use crate::options::Config;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Register a client
    Add {
        #[command(flatten)]
        config: Config,
        /// What to call the account
        name: String,
        /// What `loopmix address --account-key` prints for the client
        key: AccountKey,
    },
    /// End an account; its mail stays until it expires
    Remove {
        #[command(flatten)]
        config: Config,
        /// The account's name
        name: String,
    },
    /// Print each account's key, the packets in its mailbox, and its name
    List {
        #[command(flatten)]
        config: Config,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    let (Verb::Add { config, .. } | Verb::Remove { config, .. } | Verb::List { config, .. }) = verb;
    let users = Users::of(&config.read()?)?;
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match verb {
        Verb::Add { name, key, .. } => users.add(name, key)?,
        Verb::Remove { name, .. } => users.remove(name)?,
        Verb::List { json: true, .. } => {
            writeln!(out, "{}", serde_json::json!({ "users": users.list()? }))?
        }
        Verb::List { json: false, .. } => {
            for user in users.list()? {
                writeln!(out, "{}  {:6}  {}", user.key, user.stored, user.name)?;
            }
        }
    }
    Ok(out.flush()?)
}
