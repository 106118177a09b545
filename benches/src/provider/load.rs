//! All the simulated users, shared among a thread for each spare core.

use std::net::IpAddr;
use std::thread;

use anyhow::Result;

use super::driver::Driver;
use super::network::Network;
use super::plan::RunPlan;
use super::port::Port;
use super::tally::Tally;
use super::user::User;
use crate::machine::Cores;
use crate::observer::{Observer, join};

pub(super) struct Load<'a> {
    drivers: Vec<(Cores, Driver<'a>)>,
}

impl<'a> Load<'a> {
    /// Opens its sockets on `address`, in the calling thread's network namespace. The plan's online
    /// `users` come first.
    pub(super) fn new(
        (plan, network): (&'a RunPlan, &'a Network),
        mut users: Vec<User>,
        address: IpAddr,
        first_layer: Port,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let mut offline = users.split_off(plan.options.users as usize);
        let threads = plan.placement.others.len().min(plan.options.workers).min(users.len());
        let mut first_layer = Some(first_layer);
        let mut drivers = Vec::new();
        for (left, core) in (1..=threads).rev().zip(plan.placement.others.each()) {
            let share = |all: &mut Vec<User>| all.split_off(all.len() - all.len() / left);
            let mut own = share(&mut users);
            let online = own.len();
            own.append(&mut share(&mut offline));
            let driver =
                Driver::new((plan, network), (own, online), address, first_layer.take(), observer)?;
            drivers.push((core, driver));
        }
        Ok(Self { drivers })
    }

    /// Has every thread do `work`, while this one does what is for the `meantime`.
    pub(super) fn run<T: Send, U>(
        &mut self,
        work: impl Fn(&mut Driver) -> Result<T> + Sync,
        meantime: impl FnOnce() -> Result<U>,
    ) -> Result<(Vec<T>, U)> {
        thread::scope(|scope| {
            let work = &work;
            let threads = Vec::from_iter(self.drivers.iter_mut().map(|(core, driver)| {
                scope.spawn(move || core.pin_this_thread().and_then(|()| work(driver)))
            }));
            let own = meantime();
            let results: Result<_> = threads.into_iter().map(join).collect();
            let own = own?;
            Ok((results?, own))
        })
    }

    pub(super) fn into_tally(self) -> Tally {
        let tallies = self.drivers.into_iter().map(|(_, driver)| driver.into_tally());
        tallies.fold(Tally::new(), Tally::plus)
    }
}
