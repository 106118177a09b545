//! `loopmix init`

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use loopmix_daemon::{Role, Span};
use loopmix_protocol::NodeId;
use loopmix_setup::Init;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for config.toml and the state; an identity that is there is kept
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// mix, provider, authority or client
    #[arg(long, default_value = "mix")]
    role: Role,
    /// The address to listen on: UDP for a node, TCP for an authority
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Where other nodes reach this one, if not at --listen
    #[arg(long, value_name = "IP:PORT")]
    address: Option<SocketAddr>,
    /// The authority's URL
    #[arg(long, value_name = "URL")]
    authority: Option<String>,
    /// The authority's public key
    #[arg(long, value_name = "HEX")]
    authority_key: Option<NodeId>,
    /// The network's epoch length [default: 20m]
    #[arg(long, value_name = "DURATION")]
    epoch: Option<Span>,
    /// Use the xdp backend on this network interface
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The identity of a client's provider
    #[arg(long, value_name = "HEX")]
    provider: Option<NodeId>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: Args) -> Result<()> {
    let Args {
        folder,
        role,
        listen,
        address,
        authority,
        authority_key,
        epoch,
        interface,
        provider,
        json,
    } = args;
    let init = Init {
        folder,
        role,
        listen,
        address,
        authority,
        authority_key,
        epoch,
        interface,
        provider,
    };
    let made = init.write()?;
    let config = made.config.display().to_string();
    let output = if json {
        serde_json::json!({ "config": config, "identity": made.identity }).to_string() + "\n"
    } else {
        format!("Wrote {config}. {}", made.next_step)
    };
    Ok(std::io::stdout().write_all(output.as_bytes())?)
}
