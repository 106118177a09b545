//! One run from a seed: it draws a network, its users' mail and its faults, and sees it recover.

mod faults;
mod layout;
mod recovery;
mod users;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use self::faults::Faults;
use self::layout::Layout;
use self::users::Users;
use crate::{Digest, MailTally, Network, Promise, Violation};

/// Faults begin and end, and users act, at multiples of this.
const STEP: Duration = Duration::from_millis(50);

/// How a run has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The time that passed in it.
    pub simulated: Duration,
    /// The promise that ended it early, if one did.
    pub violation: Option<Violation>,
    /// What became of its users' messages.
    pub mail: MailTally,
    /// The same for every run of this seed and this code.
    pub digest: Digest,
}

/// Runs one seed. An error is the simulation's own, such as a full `/dev/shm`.
pub fn run_seed(seed: u64, is_tracing: bool) -> Result<Outcome> {
    // Each part has its own generator, so that a change to the product leaves a seed's faults alone.
    let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut fork = || Xoshiro256PlusPlus::from_rng(&mut seeds);
    let layout = Layout::draw(&mut fork());
    let mut network = layout.build(fork().random())?;
    if is_tracing {
        network.trace();
    }
    network.note("network", format_args!("{layout}"));
    let faults = Faults::draw(&network, &mut fork());
    let users = Users::new(&network, fork());
    let ran = catch_unwind(AssertUnwindSafe(|| run(&mut network, &layout, faults, users)));
    let violation = match ran {
        Ok(Ok(())) => None,
        Ok(Err(cause)) => Some(cause.downcast()?),
        Err(_) => Some(network.violate(Promise::NoPanic, "see the message above".into())),
    };
    Ok(Outcome {
        simulated: network.elapsed(),
        violation,
        mail: network.mail_tally(),
        digest: network.digest(),
    })
}

fn run(network: &mut Network, layout: &Layout, mut faults: Faults, mut users: Users) -> Result<()> {
    recovery::start_all(network)?;
    recovery::await_service(network, layout)?;
    let start = network.elapsed();
    while !faults.are_over() {
        faults.advance(network.elapsed() - start, network)?;
        users.act(network);
        network.run_for(STEP)?;
    }
    network.note("network", format_args!("the last fault is over"));
    recovery::await_service(network, layout)?;
    Ok(recovery::exchange_mail(network, layout.has_sleeper)?)
}
