//! `loopmix bench provider`: measures a provider with simulated users.

use std::path::PathBuf;

use anyhow::Result;
use loopmix_base::config::Span;
use loopmix_benches::provider::{Checks, Options, Report, Scenario, Speed, run};
use loopmix_protocol::Rate;
use loopmix_protocol::link::Version;

use super::flags::Common;
use super::stage_lines;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many users are online
    #[arg(long, value_name = "N", default_value_t = Options::default().users)]
    users: u32,
    /// What happens: traffic (packets, loops, mail and pulls), pulls (alone), epoch-change, restart, or memory (pulls without network I/O)
    #[arg(long, default_value = "traffic")]
    scenario: Scenario,
    /// How many seconds to measure for
    #[arg(long, default_value_t = Options::default().seconds, allow_negative_numbers = true, value_parser = loopmix_base::config::parse_seconds)]
    seconds: f64,
    /// The store: `embedded`, or a PostgreSQL URL; the benchmark's rows are removed afterwards
    #[arg(long, default_value = "embedded")]
    store: String,
    /// The network backend: xdp, io-uring, mio, or auto, which uses xdp if it can
    #[arg(long, default_value_t = Options::default().backend)]
    backend: String,
    /// The datagrams that answer a pull
    #[arg(long, value_name = "N", default_value_t = Options::default().traffic.pull_size)]
    pull_size: u8,
    /// The time between one user's pulls
    #[arg(long, value_name = "DURATION", default_value_t = Span(Options::default().traffic.pull_interval))]
    pull_interval: Span,
    /// Packets a second, for each online user, that come for offline users and so go to the store
    #[arg(long, value_name = "RATE", default_value_t = Options::default().offline_mail_rate, allow_negative_numbers = true)]
    offline_mail_rate: f64,
    /// Measure this loopmix program, such as that of another release [default: this one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// The version of the link formats; the first release has only 1
    #[arg(long, value_name = "VERSION", default_value_t = Version::LATEST.0)]
    link_version: u8,
    #[command(flatten)]
    common: Common,
}

pub(super) fn main(args: &Args) -> Result<()> {
    let mut options = Options::default();
    options.users = args.users;
    options.scenario = args.scenario;
    options.seconds = args.seconds;
    options.store = args.store.clone();
    options.backend = args.backend.clone();
    options.traffic.pull_size = args.pull_size;
    options.traffic.pull_interval = args.pull_interval.0;
    if args.scenario != Scenario::Traffic {
        options.traffic.loop_rate = Rate::ZERO;
    }
    options.offline_mail_rate = args.offline_mail_rate;
    options.binary = args.binary.clone();
    options.link_version = Version(args.link_version);
    options.kernel = args.common.kernel;
    options.format = args.common.packets.format;
    options.workers = args.common.workers;
    options.payload_bytes = args.common.payload_bytes;
    let report = run(&options, &Progress::new()?)?;
    args.common.output.print(&report, text)?;
    report.verdict()
}

fn text(report: &Report) -> String {
    let Report { scenario, store, backend, kernel, workers, users, .. } = report;
    let mut lines = vec![
        format!("provider   {backend}, {kernel}, {store} store, workers: {workers}"),
        format!("load       {users} users online, scenario {scenario}"),
    ];
    lines.extend(report.checks.iter().flat_map(check_lines));
    lines.extend(report.bytes_per_user.map(|bytes| {
        format!("memory     {bytes} bytes more for each account, without mail and replay filters")
    }));
    lines.extend(report.speed.iter().flat_map(speed_lines));
    for (event, seconds) in
        [("start", report.admission_seconds), ("restart", report.readmission_seconds)]
    {
        lines.extend(
            seconds.map(|it| format!("{event:11}every user had an answer after {it:.2} s")),
        );
    }
    lines.join("\n")
}

fn check_lines(checks: &Checks) -> Vec<String> {
    let Checks { pulls, late_pulls, lost_pulls, packets, lost_packets, wrong, .. } = checks;
    let Checks { mail, written_mail, lost_mail, repeated_mail, .. } = checks;
    let [median, p99] = [checks.answer_time_us.p50, checks.answer_time_us.p99].map(|us| us / 1000);
    let drops =
        Vec::from_iter(checks.dropped.iter().map(|(reason, count)| format!("{count} {reason}")));
    vec![
        format!(
            "pulls      {pulls}: {late_pulls} late, {lost_pulls} lost; answered in {median} ms, 99% in {p99} ms"
        ),
        format!("packets    {packets} from users: {lost_packets} lost"),
        format!(
            "mail       {mail}: {lost_mail} lost, {repeated_mail} repeated, {written_mail} written to the store"
        ),
        format!("wrong      {wrong} datagrams"),
        format!("dropped    {}", if drops.is_empty() { "none".into() } else { drops.join(", ") }),
    ]
}

fn speed_lines(speed: &Speed) -> Vec<String> {
    let busy = speed.threads.iter().filter(|(_, load)| **load >= 0.0005);
    let threads = busy.map(|(name, load)| format!("\n  {name:14}{:8.1}%", 100.0 * load));
    vec![
        stage_lines("user and pull interval", &speed.stages_ns),
        "part of a core, by thread".to_owned() + &threads.collect::<String>(),
        format!("workers    {:.1}% of the CPU time", 100.0 * speed.worker_share),
        format!("rate       {:.0} pulls/s", speed.pulls_per_second),
        format!("capacity   {:.0} users per core", speed.users_per_core),
    ]
}
