//! The size and the parameters of a seed's network.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::config::{Role, Span};
use loopmix_crypto::Format;
use loopmix_protocol::Rate;
use loopmix_setup::Loopback;
use rand::{Rng, RngExt};

use crate::Network;

/// How far each host's clock may be off from the start. Authorities vote in steps of a second or so.
const CLOCK_ERROR_MS: i64 = 100;

pub(super) struct Layout {
    loopback: Loopback,
    workers: usize,
    /// From 2.5 s on, all mail goes through the store.
    pull_interval: Span,
    clock_errors: [i64; 32],
    /// Whether a user is asleep when the last mail comes.
    pub(super) has_sleeper: bool,
}

pub(super) fn pick<T: Clone>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices[rng.random_range(0..choices.len() as u32) as usize].clone()
}

impl Layout {
    pub(super) fn draw(rng: &mut impl Rng) -> Self {
        let loopback = Loopback {
            authorities: pick(rng, &[1, 1, 3, 3, 4]),
            layers: pick(rng, &[1, 2, 3]),
            mixes_per_layer: pick(rng, &[1, 2]),
            providers: pick(rng, &[1, 2]),
            clients: pick(rng, &[2, 3]),
            epoch: Span(Duration::from_secs(pick(rng, &[30, 60, 120]))),
            mean_delay: Span(Duration::from_millis(50)),
            loop_rate: Rate::per_second(1),
            format: pick(rng, Format::ALL),
            base_port: 7400,
        };
        Self {
            loopback,
            workers: pick(rng, &[1, 2]),
            pull_interval: Span(Duration::from_millis(pick(rng, &[1000, 2500]))),
            clock_errors: [(); _].map(|()| rng.random_range(-CLOCK_ERROR_MS..=CLOCK_ERROR_MS)),
            has_sleeper: rng.random(),
        }
    }

    pub(super) fn epoch(&self) -> Duration {
        self.loopback.epoch.0
    }

    pub(super) fn build(&self, seed: u64) -> Result<Network> {
        let traffic = format!(
            "payload_rate = 2\nloop_rate = 1\ndrop_rate = 0.2\npull_interval = \"{}\"\npull_size = 8\n",
            self.pull_interval
        );
        let mut network = Network::new(&self.loopback, &traffic, seed)?;
        for authority in network.names(&[Role::Authority]) {
            network.edit(&authority, "[parameters]", "[parameters]\nclock_skew = \"5s\"");
        }
        let settings = format!("[dataplane]\nworkers = {}", self.workers);
        for node in network.names(&[Role::Mix, Role::Provider]) {
            network.edit(&node, "[dataplane]", &settings);
            network.edit(&node, "max_rate = ", "max_rate = 300 # not ");
        }
        for (name, error) in network.names(&Network::ROLES).iter().zip(self.clock_errors) {
            network.step_clock(name, error);
        }
        Ok(network)
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Loopback { authorities, layers, mixes_per_layer, providers, clients, .. } =
            self.loopback;
        let Self { loopback: Loopback { epoch, format, .. }, workers, pull_interval, .. } = self;
        write!(
            f,
            "authorities {authorities}, mixes {layers} x {mixes_per_layer}, providers {providers}, \
             clients {clients}, workers {workers}, epoch {epoch}, {format}, pulls every {pull_interval}"
        )
    }
}
