//! A provider's workers, answering pulls that they take from memory.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use loopmix_base::config::ConfigFile;
use loopmix_crypto::SecureRng;
use loopmix_node::NodeConfig;
use loopmix_node::memory_benchmark::Workers;
use loopmix_protocol::link::{self, Kind, Label, SenderId, Version};
use loopmix_protocol::user::{Cookie, Pull};
use loopmix_provider::store::UserList;

use super::network::{Addresses, Network};
use super::plan::RunPlan;
use super::process::cpu_times;
use super::report::{Report, Sample, Speed};
use super::user::User;
use crate::BadOption;
use crate::accounts::write_csv;
use crate::observer::{Observer, check_interrupt, on_all_cores};

const ROUND: Duration = Duration::from_millis(20);

pub(super) fn run(plan: &RunPlan, observer: &dyn Observer) -> Result<Report> {
    let unused = (Ipv4Addr::LOCALHOST, 9).into();
    let network =
        Network::write(plan, Addresses { provider: unused, mixes: unused, interface: None })?;
    // The pulls are made ahead, and in version 1 they do not say when.
    let users = User::generate_all(plan.options.users, Version::FIRST, &network, observer)?;
    let csv = write_csv(users.iter().map(|user| user.account), network.folder())?;
    let file = ConfigFile::read(&network.config())?;
    NodeConfig::users_of(&file)?
        .import(&UserList::open(&csv)?, &|done, all| observer.progress("importing", done, all))?;
    let workers = Workers::start_with(
        &NodeConfig::from_file(&file)?,
        network.topology.clone(),
        |cookie_of| pulls(plan, &users, cookie_of, observer),
    )?;

    let sample = || {
        let cpu_times = cpu_times(std::process::id())?;
        anyhow::Ok(Sample { at: Instant::now(), cpu_times, status: workers.status() })
    };
    let answered = |sample: &Sample| sample.status.mail.as_ref().map_or(0, |mail| mail.pulls);
    let share = (plan.pulls_from_memory() / plan.options.workers).saturating_sub(128) as u64;
    let has_run_out = |sample: &Sample| sample.status.workers.iter().any(|it| it.received >= share);
    workers.open_tap();
    // Each user's first pull also has its keys agreed, and is left out.
    let mut from = sample()?;
    while answered(&from) < users.len() as u64 + 64 && !has_run_out(&from) {
        check_interrupt(observer)?;
        sleep(ROUND);
        from = sample()?;
    }
    let mut to = sample()?;
    while to.at - from.at < plan.duration {
        check_interrupt(observer)?;
        sleep(ROUND);
        match sample()? {
            next if has_run_out(&next) => break,
            next => to = next,
        }
    }
    // A slow worker sheds some of what it is fed, and only the pulls that it answers are counted.
    let is_fault = |(reason, count): &(&String, &u64)| **count > 0 && *reason != "overload";
    let dropped = Vec::from_iter(to.status.dropped.iter().filter(is_fault));
    ensure!(dropped.is_empty(), "the workers dropped valid pulls: {dropped:?}");
    let count = answered(&to) - answered(&from);
    ensure!(count > 0, BadOption::new("users", "so few do not keep the workers busy; try 100000"));
    let speed = Speed::between(&from, &to, plan, count as f64, 1.0);
    Ok(Report { speed: Some(speed), ..Report::new(plan, &to.status) })
}

/// The users pull in turn.
fn pulls(
    plan: &RunPlan,
    users: &[User],
    cookie_of: &(dyn Fn(SenderId) -> Cookie + Sync),
    observer: &dyn Observer,
) -> Result<Vec<u8>> {
    const JOB: usize = 1024;
    let bytes = plan.datagram_bytes();
    let mut datagrams = vec![0; plan.pulls_from_memory() * bytes];
    let label = Label::new(Kind::Pull, plan.epochs[0]);
    let time = (SystemTime::now(), plan.parameters.epoch);
    on_all_cores(
        observer,
        "preparing pulls",
        datagrams.chunks_mut(JOB * bytes).enumerate(),
        || {
            let mut rng = SecureRng::new();
            move |(job, datagrams): (usize, &mut [u8])| {
                for (number, datagram) in (job * JOB..).zip(datagrams.chunks_mut(bytes)) {
                    let user = &users[number % users.len()];
                    let cookie = cookie_of(user.account.sender());
                    Pull { number: number as u64, cookie, receipts: Vec::new() }
                        .write(link::body(datagram));
                    user.seal(label, time, &mut rng, datagram);
                }
                Ok(())
            }
        },
    )?;
    Ok(datagrams)
}
