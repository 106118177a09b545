//! The demo: starts a temporary network, sends mail through it, and reports each arrival.

mod network;
mod report;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_client::{Message, REPLY_BLOCKS, SendOptions};
use loopmix_crypto::Format;

use self::network::DemoNetwork;
pub use self::report::DemoReport;

/// The client that is offline for the first half of the demo.
const OFFLINE_CLIENT: usize = 2;

const NOTE_INTERVAL: Duration = Duration::from_secs(1);

/// How long to wait for the network to start, and at the end for messages still in flight.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Where the demo prints its events, and learns that it was interrupted.
pub trait DemoConsole {
    /// Prints one line.
    fn print(&mut self, line: &str);

    /// Sleeps briefly, and returns whether the demo should stop.
    fn is_interrupted(&mut self) -> bool;
}

/// A message that has been sent and has not arrived.
struct InFlight {
    to: usize,
    body: Vec<u8>,
    sent: Instant,
}

struct Demo<'a> {
    network: DemoNetwork,
    console: &'a mut dyn DemoConsole,
    start: Instant,
    in_flight: Vec<InFlight>,
    latencies: Vec<Duration>,
}

/// Sends mail for `length`, and waits for it. Its processes and files are removed, even on error.
pub fn demo(length: Duration, format: Format, console: &mut dyn DemoConsole) -> Result<DemoReport> {
    let network = DemoNetwork::open(format, OFFLINE_CLIENT)?;
    console.print(&format!("Starting {}.", network.description()));
    let mut demo = Demo {
        network,
        console,
        start: Instant::now(),
        in_flight: Vec::new(),
        latencies: Vec::new(),
    };
    while !demo.network.is_ready() {
        ensure!(
            demo.start.elapsed() < TIMEOUT,
            "the network did not come up: {}",
            demo.network.why_not_ready()
        );
        demo.pause()?;
    }
    demo.print_event("the network is up; client-3 is offline");
    demo.exchange_mail(length)?;
    DemoReport::gather(&demo.network, &demo.latencies, demo.in_flight.len())
}

impl Demo<'_> {
    fn exchange_mail(&mut self, length: Duration) -> Result<()> {
        self.send(0, 1, b"Hello through three layers of mixes.", None)?;
        self.send(0, OFFLINE_CLIENT, b"This waited in your mailbox.", None)?;
        self.send(1, 0, b"Guess who this is.", Some(REPLY_BLOCKS))?;
        self.send(0, 1, &Vec::from_iter((0..=255).cycle().take(5000)), None)?;
        let begun = Instant::now();
        let mut notes = 1;
        loop {
            let elapsed = begun.elapsed();
            if elapsed >= length / 2 && self.network.start_client(OFFLINE_CLIENT)? {
                self.print_event("client-3 comes online");
            }
            if elapsed < length && elapsed >= NOTE_INTERVAL * notes {
                let from = notes as usize % 2;
                self.send(from, 1 - from, format!("Note {notes}.").as_bytes(), None)?;
                notes += 1;
            }
            self.collect()?;
            if (elapsed >= length && self.in_flight.is_empty()) || elapsed >= length + TIMEOUT {
                return Ok(());
            }
            self.pause()?;
        }
    }

    fn send(
        &mut self,
        from: usize,
        to: usize,
        body: &[u8],
        reply_blocks: Option<u8>,
    ) -> Result<()> {
        self.in_flight.push(InFlight { to, body: body.into(), sent: Instant::now() });
        let clients = &self.network.clients;
        let options = reply_blocks.into_iter().fold(SendOptions::default(), SendOptions::anonymous);
        clients[from].remote.send(&clients[to].address, body, options).map(drop)
    }

    fn collect(&mut self) -> Result<()> {
        for to in 0..self.network.clients.len() {
            // A client that is offline or still starting does not answer, which is no error.
            while let Ok(Some(message)) = self.network.clients[to].remote.receive(Duration::ZERO) {
                self.network.clients[to].remote.confirm(message.id)?;
                self.arrived(to, &message)?;
            }
        }
        Ok(())
    }

    fn arrived(&mut self, to: usize, message: &Message) -> Result<()> {
        let place =
            self.in_flight.iter().position(|sent| sent.to == to && sent.body == message.body);
        let place = place.ok_or_else(|| anyhow::anyhow!("a message arrived that nobody sent"))?;
        let latency = self.in_flight.swap_remove(place).sent.elapsed();
        self.latencies.push(latency);

        let clients = &self.network.clients;
        let sender = clients.iter().find(|client| Some(client.address) == message.sender);
        let sender = sender.map_or("anonymous", |client| &client.name);
        let shown = str::from_utf8(&message.body)
            .map_or(format!("{} bytes", message.body.len()), |text| format!("{text:?}"));
        self.print_event(&format!(
            "{sender:>9} -> {} in {:.2} s: {shown}",
            clients[to].name,
            latency.as_secs_f64()
        ));
        if message.sender.is_none() {
            let body = b"No idea, but I can answer.".to_vec();
            self.network.clients[to].remote.reply(&message.reply_to, &body)?;
            self.in_flight.push(InFlight { to: 1 - to, body, sent: Instant::now() });
        }
        Ok(())
    }

    fn print_event(&mut self, line: &str) {
        self.console.print(&format!("{:5.1} s  {line}", self.start.elapsed().as_secs_f64()));
    }

    fn pause(&mut self) -> Result<()> {
        ensure!(!self.console.is_interrupted(), "interrupted");
        self.network.supervise()
    }
}
