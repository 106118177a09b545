//! Benchmarks a real provider with simulated users, who use the real client link.

mod driver;
mod from_memory;
mod load;
mod network;
mod options;
mod packets;
mod plan;
mod port;
mod process;
mod pulls;
mod report;
mod tally;
mod user;

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
pub use options::{Options, Scenario};
pub use report::{Checks, Report, Speed};

use self::load::Load;
use self::network::{Addresses, Network};
use self::plan::RunPlan;
use self::port::Port;
use self::process::{Program, Running};
use self::user::User;
use crate::BadOption;
use crate::accounts::write_csv;
use crate::machine::Cores;
use crate::observer::{Observer, check_interrupt};
use crate::wire::{Side, Wire};

/// A provider saves new users' keys once a second.
const ONLINE_BEFORE_KILL: Duration = Duration::from_secs(2);

const STORE_OUT_OF_REACH: &str = "on xdp the provider runs in a network namespace, so name the \
    server's Unix socket, as in postgres://USER@%2Fvar%2Frun%2Fpostgresql/DATABASE";

/// Runs the benchmark. The error is a [`BadOption`] if `options` are at fault.
///
/// A provider that misbehaves still gets a report: see [`Report::verdict`].
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Report> {
    let plan = RunPlan::new(options)?;
    if options.scenario == Scenario::Memory {
        return from_memory::run(&plan, observer);
    }
    let veth = || {
        ensure!(!plan.store.needs_host_network, BadOption::new("store", STORE_OUT_OF_REACH));
        Wire::veth(options.workers, plan.datagram_bytes())
    };
    let wire = match options.backend.as_str() {
        "xdp" => veth()?,
        "auto" => veth().unwrap_or_else(|cause| {
            observer.note(&format!("using a socket backend on loopback, not xdp: {cause:#}"));
            Wire::Direct
        }),
        _ => Wire::Direct,
    };
    if plan.placement.shares_cores {
        observer.note("no core is spare, so the simulated users compete with the provider");
    }
    wire.on(Side::Router, || run_over(&wire, &plan, observer))
}

fn run_over(wire: &Wire, plan: &RunPlan, observer: &dyn Observer) -> Result<Report> {
    let here = wire.address(Side::Load);
    let free_port = wire.free_port()?;
    let first_layer = wire.on(Side::Load, || Port::open(here))?;
    let addresses = Addresses {
        provider: free_port.local_addr()?,
        mixes: first_layer.socket.local_addr()?,
        interface: wire.interface(),
    };
    let network = Network::write(plan, addresses)?;
    let binary = plan.options.binary.clone().map_or_else(std::env::current_exe, Ok)?;
    let program = Program { binary, config: network.config() };
    drop(free_port);

    // The provider comes first, so that a host which cannot run it wastes no time on users.
    let mut provider = program.start()?;
    provider.wait_until_serving(observer)?;
    let bytes_without_accounts = provider.private_bytes();
    let accounts = plan.options.users + plan.offline_users();
    let users = User::generate_all(accounts, plan.options.link_version, &network, observer)?;
    let csv = write_csv(users.iter().map(|user| user.account), network.folder())?;
    let mut load =
        wire.on(Side::Load, || Load::new((plan, &network), users, here, first_layer, observer))?;
    drop(provider);
    program.import(&csv).context("cannot import the users")?;

    if plan.options.scenario == Scenario::Restart {
        return restart(plan, &program, load, observer);
    }
    let mut provider = program.start()?;
    provider.wait_until_serving(observer)?;
    let_users_in(&mut provider, &mut load, observer)?;
    let report = measure(plan, &mut provider, load, observer)?;
    let bytes = provider.private_bytes().saturating_sub(bytes_without_accounts);
    Ok(Report { bytes_per_user: Some(bytes / u64::from(accounts)), ..report })
}

/// Returns when the last of them had an answer.
fn let_users_in(
    provider: &mut Running,
    load: &mut Load,
    observer: &dyn Observer,
) -> Result<Instant> {
    observer.progress("letting the users in", 0, 1);
    let joined = load.run(|driver| driver.join(observer), || Ok(()));
    provider.check_alive()?;
    joined?.0.into_iter().max().context("there are no users")
}

/// Starts the provider twice, with the whole process on the workers' cores, and kills it each time.
fn restart(
    plan: &RunPlan,
    program: &Program,
    mut load: Load,
    observer: &dyn Observer,
) -> Result<Report> {
    let usable = Cores::usable()?;
    let mut start_and_kill = || {
        plan.placement.workers.pin_this_thread()?;
        let start = Instant::now();
        let provider = program.start();
        usable.pin_this_thread()?;
        let mut provider = provider?;
        let time = let_users_in(&mut provider, &mut load, observer)? - start;
        sleep_until(Instant::now() + ONLINE_BEFORE_KILL, "waiting", observer)?;
        anyhow::Ok((time.as_secs_f64(), provider.status()?))
    };
    let (first, _) = start_and_kill()?;
    let (again, status) = start_and_kill()?;
    Ok(Report {
        admission_seconds: Some(first),
        readmission_seconds: Some(again),
        ..Report::new(plan, &status)
    })
}

fn measure(
    plan: &RunPlan,
    provider: &mut Running,
    mut load: Load,
    observer: &dyn Observer,
) -> Result<Report> {
    let lead = match plan.fixed_start() {
        None => plan.lead(),
        Some(start) => (start.duration_since(SystemTime::now()).ok())
            .context("the set-up outlasted the epoch; try again when the machine is less busy")?,
    };
    let start = Instant::now() + lead;
    let end = start + plan.duration;
    let ran = load.run(
        |driver| driver.run(start..end, observer).and_then(|()| driver.finish(observer)),
        || {
            sleep_until(start, "warming up", observer)?;
            let from = provider.sample()?;
            sleep_until(end, "measuring", observer)?;
            Ok((from, provider.sample()?))
        },
    );
    provider.check_alive()?;
    let (_, (from, to)) = ran?;
    let checks = Checks::new(&load.into_tally(), &from.status, &provider.status()?);
    let wanted =
        f64::from(plan.options.users) * plan.duration.div_duration_f64(plan.pull_interval());
    if (checks.pulls as f64) < 0.98 * wanted - 64.0 {
        observer.note(
            "the simulated users fell behind their rates, so the load was lighter than asked for",
        );
    }
    let answered = (checks.pulls - checks.lost_pulls) as f64;
    let speed = Speed::between(&from, &to, plan, answered, checks.carried());
    Ok(Report { speed: Some(speed), checks: Some(checks), ..Report::new(plan, &to.status) })
}

fn sleep_until(end: Instant, task: &str, observer: &dyn Observer) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        check_interrupt(observer)?;
        let milliseconds = |time: Duration| time.as_millis() as usize;
        observer.progress(task, milliseconds(start.elapsed()), milliseconds(end - start));
        sleep(left.min(Duration::from_millis(100)));
    }
    Ok(())
}
