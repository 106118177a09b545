//! The demo's totals, as its processes counted them.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use loopmix_histogram::Distribution;
use serde::Serialize;

use super::network::DemoNetwork;

/// What happened. The loops are those of nodes and clients together.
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
        let counts = nodes.iter().map(|node| {
            [node.loops.summary.sent, node.loops.summary.returned, node.loops.summary.lost]
        });
        let counts = counts.chain(
            clients
                .iter()
                .map(|client| [client.loops.sent, client.loops.returned, client.loops.lost]),
        );
        let [loops_sent, loops_returned, loops_lost] =
            [0, 1, 2].map(|at| counts.clone().map(|count| count[at]).sum());
        let mut latencies = latencies.to_vec();
        latencies.sort();
        Ok(Self {
            messages_sent: latencies.len() + missing,
            messages_received: latencies.len(),
            median_message_ms: latencies
                .get(latencies.len() / 2)
                .map_or(0, |time| time.as_millis() as u64),
            loops_sent,
            loops_returned,
            loops_lost,
            mean_node_loop_ms: mean_ms(nodes.iter().map(|node| &node.loops.summary.latency_us)),
            mean_client_loop_ms: mean_ms(clients.iter().map(|client| &client.loops.latency_us)),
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
        let Self {
            messages_sent,
            messages_received,
            median_message_ms,
            loops_sent,
            loops_returned,
            loops_lost,
            ..
        } = self;
        let under_way = loops_sent.saturating_sub(loops_returned + loops_lost);
        writeln!(
            f,
            "messages  {messages_received} of {messages_sent} arrived, in {median_message_ms} ms at the median"
        )?;
        writeln!(
            f,
            "loops     {loops_returned} of {loops_sent} returned, {loops_lost} lost, {under_way} under way"
        )?;
        writeln!(
            f,
            "          {} ms on average for nodes, {} ms for clients",
            self.mean_node_loop_ms, self.mean_client_loop_ms
        )?;
        write!(f, "packets   {} forwarded, mail and cover alike", self.packets_forwarded)
    }
}
