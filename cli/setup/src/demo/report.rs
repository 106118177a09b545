//! Adds up the counters of the demo's processes, and prints the totals.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use loopmix_protocol::histogram::Distribution;
use serde::Serialize;

use super::network::DemoNetwork;

/// The demo's totals. The loop counts are for nodes and clients together.
#[derive(Debug, Default, Serialize)]
pub struct DemoReport {
    messages_sent: usize,
    messages_received: usize,
    median_message_ms: u64,
    loops_sent: u64,
    loops_returned: u64,
    loops_lost: u64,
    mean_node_loop_ms: u64,
    mean_client_loop_ms: u64,
    packets_forwarded: u64,
}

impl DemoReport {
    pub(super) fn gather(
        network: &DemoNetwork,
        latencies: &[Duration],
        missing: usize,
    ) -> Result<Self> {
        let nodes = network.node_statuses()?;
        let clients = network
            .clients
            .iter()
            .map(|client| client.remote.status())
            .collect::<Result<Vec<_>>>()?;
        let node_loops = nodes.iter().map(|node| &node.loops.summary);
        let client_loops = clients.iter().map(|client| &client.loops);
        let all_loops = node_loops.clone().chain(client_loops.clone());
        let mut latencies = latencies.to_vec();
        latencies.sort();
        Ok(Self {
            messages_sent: latencies.len() + missing,
            messages_received: latencies.len(),
            median_message_ms: latencies
                .get(latencies.len() / 2)
                .map_or(0, |time| time.as_millis() as u64),
            loops_sent: all_loops.clone().map(|loops| loops.sent).sum(),
            loops_returned: all_loops.clone().map(|loops| loops.returned).sum(),
            loops_lost: all_loops.map(|loops| loops.lost).sum(),
            mean_node_loop_ms: mean_ms(node_loops.map(|loops| &loops.latency_us)),
            mean_client_loop_ms: mean_ms(client_loops.map(|loops| &loops.latency_us)),
            packets_forwarded: nodes.iter().map(|node| node.forwarded).sum(),
        })
    }

    /// Whether every message arrived.
    pub fn is_complete(&self) -> bool {
        self.messages_received == self.messages_sent
    }
}

fn mean_ms<'a>(parts: impl Iterator<Item = &'a Distribution>) -> u64 {
    let add = |(sum, count), part: &Distribution| {
        (sum + part.mean * part.count as f64, count + part.count)
    };
    let (sum, count) = parts.fold((0.0, 0), add);
    (sum / count.max(1) as f64 / 1000.0).round() as u64
}

impl fmt::Display for DemoReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let &Self { messages_sent, messages_received, median_message_ms, .. } = self;
        let &Self { loops_sent, loops_returned, loops_lost, .. } = self;
        let in_flight = loops_sent.saturating_sub(loops_returned + loops_lost);
        write!(f, "messages:   {messages_received} of {messages_sent} arrived, ")?;
        writeln!(f, "median time {median_message_ms} ms")?;
        write!(f, "loops:      {loops_returned} of {loops_sent} returned to their sender, ")?;
        writeln!(f, "{loops_lost} lost, {in_flight} in flight")?;
        write!(f, "loop time:  mean {} ms for nodes, ", self.mean_node_loop_ms)?;
        writeln!(f, "{} ms for clients", self.mean_client_loop_ms)?;
        write!(f, "packets:    {} forwarded, cover traffic included", self.packets_forwarded)
    }
}
