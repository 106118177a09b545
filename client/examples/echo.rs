//! Answers every message with its own bytes, anonymous ones included.
//!
//! ```sh
//! cargo run --release --example echo -- lab/client-2/config.toml
//! ```

use std::time::Duration;

use loopmix_client::{Client, ClientConfig};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: echo CONFIG")?;
    let client = Client::start(ClientConfig::load(path)?)?;
    println!("{}", client.address());
    while client.is_running() {
        let Some(message) = client.receive(Duration::from_secs(1))? else { continue };
        if let Err(refusal) = client.reply(&message.reply_to, &message.body) {
            eprintln!("no echo for {} bytes: {refusal}", message.body.len());
        }
        client.confirm(message.id)?;
    }
    Err("the client has failed".into())
}
