//! The mail that a seed's users send while the faults last.

use loopmix_base::config::Role;
use loopmix_client::SendOptions;
use rand::{Rng, RngExt};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::STEP;
use super::layout::pick;
use crate::Network;

const MESSAGES_PER_SECOND: f64 = 0.1;

/// One fragment, mostly.
const SIZES: [usize; 4] = [16, 200, 600, 3000];

pub(super) struct Users {
    clients: Vec<String>,
    rng: Xoshiro256PlusPlus,
}

impl Users {
    pub(super) fn new(network: &Network, rng: Xoshiro256PlusPlus) -> Self {
        Self { clients: network.names(&[Role::Client]), rng }
    }

    /// Lets each user write, and answer anonymous mail. A client may refuse, as when it has no topology.
    pub(super) fn act(&mut self, network: &mut Network) {
        for client in &self.clients {
            if self.rng.random_bool(MESSAGES_PER_SECOND * STEP.as_secs_f64()) {
                let to = pick(&mut self.rng, &self.clients);
                let mut body = vec![0; pick(&mut self.rng, &SIZES)];
                self.rng.fill_bytes(&mut body);
                let named = SendOptions::default();
                let options =
                    pick(&mut self.rng, &[named, named, named.confirm(), named.anonymous(2)]);
                if network.is_awake(client) {
                    let _ = network.send(client, &to, &body, options);
                }
            }
            while network.is_awake(client)
                && let Some(message) = network.receive(client)
            {
                if message.sender.is_none() {
                    let _ = network.reply(client, &message, &message.body[..12]);
                }
            }
        }
    }
}
