//! Tells the outbox what has happened on the link, and the link what is to be sent next.

use std::time::{Duration, Instant};

use crate::repair::Timing;
use anyhow::Result;
use loopmix_base::threads::lock;
use loopmix_protocol::Parameters;

use super::composer::LOOP_SLACK;
use crate::OutboxId;
use crate::message_store::{Conditions, MessageStore};
use crate::shared::Shared;

/// Among this many loops' worth of time, there is almost surely a loop.
const LOOPS_AWAITED: f64 = 10.0;
const LONGEST_WAIT_FOR_A_LOOP: Duration = Duration::from_secs(60);

/// Moves every message on, or `only` one. The caller has locked `message_store`.
pub(crate) fn run(
    shared: &Shared,
    message_store: &mut MessageStore,
    only: Option<OutboxId>,
) -> Result<()> {
    let now = Instant::now();
    let (events, is_connected) = {
        let mut state = lock(&shared.state);
        (std::mem::take(&mut state.events), state.is_connected(now))
    };
    message_store.transfers.apply(events);
    let coming = shared.coming_topologies();
    let mut parameters =
        coming.first().map(|topology| topology.parameters().clone()).unwrap_or_default();
    parameters.clients = shared.config.traffic(parameters.clients);
    let conditions = Conditions {
        now,
        wall: shared.clock.now(),
        epoch: shared.epoch(),
        is_connected,
        timing: timing(&parameters),
        round_trip: 2 * mean_path_delay(&parameters) + parameters.clients.pull_interval,
        coming: &coming,
    };
    let result = message_store.advance(&conditions, only);

    let topology = shared.topology().ok();
    let transfers = &mut message_store.transfers;
    let mut state = lock(&shared.state);
    transfers.hand_over(&mut state.ready);
    if let Some(topology) = topology {
        transfers.stranded = state.ready.stranded(&topology).collect();
    }
    state.is_blocked = transfers.history.is_blocked();
    result
}

fn mean_path_delay(parameters: &Parameters) -> Duration {
    parameters.mean_delay * (u32::from(parameters.layers) + 1)
}

fn timing(parameters: &Parameters) -> Timing {
    let overlap = 2 * mean_path_delay(parameters);
    // At a loop rate of zero there is nothing to wait for.
    let next_loop = Duration::try_from_secs_f64(LOOPS_AWAITED / parameters.clients.loop_rate.get());
    let next_loop = next_loop.unwrap_or_default().min(LONGEST_WAIT_FOR_A_LOOP);
    Timing {
        overlap,
        patience: 2 * overlap + next_loop + 3 * parameters.clients.pull_interval + LOOP_SLACK,
        is_fixed: false,
    }
}
