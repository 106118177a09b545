//! A throwaway network that shows mail going through it.

mod network;
mod report;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_client::{Message, REPLY_BLOCKS};

use self::network::DemoNetwork;
pub use self::report::DemoReport;

/// The client that is offline for the first half.
const LATECOMER: usize = 2;

const CHAT_INTERVAL: Duration = Duration::from_secs(1);

/// How long to wait for what is still in flight.
const PATIENCE: Duration = Duration::from_secs(30);

/// Where the demo tells its story, and learns that it should end.
pub trait Audience {
    /// One line of the story.
    fn tell(&mut self, line: &str);

    /// Sleeps for a moment. Returns whether to give up.
    fn is_gone(&mut self) -> bool;
}

/// A message that has been sent and has not arrived.
struct InFlight {
    to: usize,
    body: Vec<u8>,
    sent: Instant,
}

struct Demo<'a> {
    network: DemoNetwork,
    audience: &'a mut dyn Audience,
    start: Instant,
    in_flight: Vec<InFlight>,
    latencies: Vec<Duration>,
}

/// Sends mail for `length`, and waits for it. Nothing is left behind, however it ends.
pub fn demo(length: Duration, audience: &mut dyn Audience) -> Result<DemoReport> {
    let network = DemoNetwork::open(LATECOMER)?;
    audience.tell(&format!("Starting {}.", network.description()));
    let mut demo = Demo {
        network,
        audience,
        start: Instant::now(),
        in_flight: Vec::new(),
        latencies: Vec::new(),
    };
    while !demo.network.is_ready() {
        ensure!(
            demo.start.elapsed() < PATIENCE,
            "the network did not come up: {}",
            demo.network.why_missing()
        );
        demo.pause()?;
    }
    demo.say("the network is up; client-3 is offline");
    demo.play(length)?;
    DemoReport::gather(&demo.network, &demo.latencies, demo.in_flight.len())
}

impl Demo<'_> {
    fn play(&mut self, length: Duration) -> Result<()> {
        self.send(0, 1, b"Hello through three layers of mixes.", None)?;
        self.send(0, LATECOMER, b"This waited in your mailbox.", None)?;
        self.send(1, 0, b"Guess who this is.", Some(REPLY_BLOCKS))?;
        self.send(0, 1, &Vec::from_iter((0..=255).cycle().take(5000)), None)?;
        let begun = Instant::now();
        let mut chats = 1;
        loop {
            let elapsed = begun.elapsed();
            if elapsed >= length / 2 && self.network.start_client(LATECOMER)? {
                self.say("client-3 comes online");
            }
            if elapsed < length && elapsed >= CHAT_INTERVAL * chats {
                let from = chats as usize % 2;
                self.send(from, 1 - from, format!("Note {chats}.").as_bytes(), None)?;
                chats += 1;
            }
            self.collect()?;
            if (elapsed >= length && self.in_flight.is_empty()) || elapsed >= length + PATIENCE {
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
        self.network.clients[from].remote.send(
            &self.network.clients[to].address,
            body,
            reply_blocks,
        )
    }

    fn collect(&mut self) -> Result<()> {
        for to in 0..self.network.clients.len() {
            // A client that is offline or still starting has nothing to show.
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
        self.say(&format!(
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

    fn say(&mut self, line: &str) {
        self.audience.tell(&format!("{:5.1} s  {line}", self.start.elapsed().as_secs_f64()));
    }

    fn pause(&mut self) -> Result<()> {
        ensure!(!self.audience.is_gone(), "interrupted");
        self.network.supervise()
    }
}
