//! Checks the options, and works out a run's rates, times and sizes.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use loopmix_os::sizing::{filter, spool};
use loopmix_protocol::link::{self};
use loopmix_protocol::{Epoch, EpochLength, Parameters, Rate};

use super::{Options, Scenario};
use crate::BadOption;
use crate::accounts::StoreChoice;
use crate::bad_option::{check_backend, check_payload, check_seconds, check_users, check_workers};
use crate::forward::plan::long_epoch;
use crate::machine::{Cores, Placement, memory_budget};

/// The largest payload whose datagram veth passes to native XDP.
const MOST_PAYLOAD_BYTES: usize = 2900;

/// Packets flow for this long before the measurement, so that pool and mailboxes are steady.
const WARM_UP: Duration = Duration::from_secs(1);

/// What the benchmark keeps of each user.
const USER_BYTES: usize = 512;

/// The pulls a second that a worker is given from memory. No core has answered half as many.
const PULLS_FROM_MEMORY: f64 = 250_000.0;

/// A user's pulls that a provider takes at once.
const PULL_BURST: usize = 10;

pub(super) struct RunPlan {
    pub(super) options: Options,
    pub(super) store: StoreChoice,
    pub(super) parameters: Parameters,
    pub(super) placement: Placement,
    pub(super) duration: Duration,
    /// The one that the run starts in, and the next if it reaches that.
    pub(super) epochs: Vec<Epoch>,
}

/// The packets a second that arrive from the last layer, for each online user.
#[derive(Clone, Copy, Default)]
pub(super) struct Arrivals {
    /// Its loops, and mail in every slot for a payload that is left.
    pub(super) for_online: f64,
    pub(super) for_offline: f64,
    pub(super) drop_cover: f64,
}

impl RunPlan {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let cores = Cores::usable()?;
        let duration = check_seconds(options.seconds)?;
        check(options, &cores)?;
        let mut parameters = Parameters::default();
        parameters.geometry = check_payload(options.payload_bytes, MOST_PAYLOAD_BYTES)?;
        parameters.format = options.format;
        parameters.loop_rate = Rate::ZERO;
        parameters.clients = options.traffic;
        let now = SystemTime::now();
        parameters.epoch = long_epoch(now);
        let mut plan = Self {
            options: options.clone(),
            store: StoreChoice::parse(&options.store)?,
            parameters,
            placement: cores.place(options.workers),
            duration,
            epochs: Vec::new(),
        };
        if options.scenario == Scenario::EpochChange {
            plan.parameters.clock_skew = plan.parameters.clock_skew.min(duration * 3 / 5);
            plan.parameters.epoch = epoch_ending_soon_after(now, now + plan.time_to_the_edge());
        }
        let first = plan.parameters.epoch.epoch_at(now);
        let last = first.plus((options.scenario == Scenario::EpochChange).into());
        plan.epochs = first.through(last).collect();
        let problem = "so many need more memory than is free; lower this or --seconds";
        ensure!(plan.bytes() <= memory_budget() as f64, BadOption::new("users", problem));
        Ok(plan)
    }

    pub(super) fn has_packets(&self) -> bool {
        self.options.scenario == Scenario::Traffic
    }

    /// The accounts that get mail and do not pull until the end. One pull or two empty a mailbox.
    pub(super) fn offline_users(&self) -> u32 {
        let mail = self.online() * self.arrivals().for_offline * self.sending_time().as_secs_f64();
        (mail / f64::from(self.options.traffic.pull_size)).ceil() as u32
    }

    /// The packets a second that one online user sends, and that arrive for it.
    pub(super) fn packet_rate(&self) -> f64 {
        if self.has_packets() { self.options.traffic.packets_per_second() } else { 0.0 }
    }

    pub(super) fn arrivals(&self) -> Arrivals {
        if !self.has_packets() {
            return Arrivals::default();
        }
        let Options { ref traffic, offline_mail_rate, .. } = self.options;
        Arrivals {
            for_online: traffic.loop_rate.get() + traffic.payload_rate.get() - offline_mail_rate,
            for_offline: offline_mail_rate,
            drop_cover: traffic.drop_rate.get(),
        }
    }

    pub(super) fn pull_interval(&self) -> Duration {
        self.options.traffic.pull_interval
    }

    /// How long users pull before the measurement. By then the provider takes each to be online.
    pub(super) fn lead(&self) -> Duration {
        self.pull_interval() + WARM_UP
    }

    pub(super) fn sending_time(&self) -> Duration {
        WARM_UP + self.duration
    }

    /// When the measurement must start, if the epoch is to change after four fifths of it.
    pub(super) fn fixed_start(&self) -> Option<SystemTime> {
        let edge = self.parameters.epoch.start_of(*self.epochs.get(1)?);
        Some(edge - self.duration * 4 / 5)
    }

    /// With a generous estimate of the set-up.
    fn time_to_the_edge(&self) -> Duration {
        let set_up = Duration::from_secs(8) + Duration::from_micros(200) * self.options.users;
        set_up + 2 * self.pull_interval() + self.lead() + self.duration * 4 / 5
    }

    pub(super) fn pulls_from_memory(&self) -> usize {
        let wanted = PULLS_FROM_MEMORY * self.options.seconds * self.options.workers as f64;
        let fits = memory_budget() / 2 / self.datagram_bytes();
        (wanted as usize).min(fits).min(self.options.users as usize * PULL_BURST)
    }

    pub(super) fn datagram_bytes(&self) -> usize {
        link::datagram_bytes(self.parameters.geometry)
    }

    /// The filter is as large as this load needs with the default epoch, so that it misses the cache
    /// as often as a real one. That is at most a default node's for each worker.
    pub(super) fn max_rate(&self) -> u64 {
        let rate = self.online() * (3.0 * self.packet_rate() + self.pull_rate());
        let default_rate = u64::from(filter::DEFAULT_MAX_RATE) * self.options.workers as u64;
        let wanted = filter::capacity(
            default_rate.min(2 * rate.ceil() as u64),
            Parameters::default().key_lifetime(),
        );
        let tags = wanted.min(filter::capacity_within(memory_budget() as u64 / 4));
        let tags = tags.max(2 * self.pulls_from_memory() as u64);
        tags.div_ceil(self.parameters.key_lifetime().as_secs())
    }

    pub(super) fn held_packets(&self) -> u64 {
        let held = self.online() * self.packet_rate() * self.parameters.mean_delay.as_secs_f64();
        (2.0 * held) as u64 / self.options.workers as u64 + 8192
    }

    /// Mail waits half an interval for its pull and a whole one for its receipt. This is twice that.
    pub(super) fn spool_slots(&self) -> u64 {
        let mail = self.online() * self.packet_rate() * self.pull_interval().as_secs_f64();
        ((3.0 * mail) as u64).clamp(4096, spool::MOST_SLOTS)
    }

    fn online(&self) -> f64 {
        self.options.users.into()
    }

    fn pull_rate(&self) -> f64 {
        self.pull_interval().as_secs_f64().recip()
    }

    fn bytes(&self) -> f64 {
        let packets = 2.0 * self.packet_rate() * self.sending_time().as_secs_f64();
        self.online() * (USER_BYTES as f64 + packets * self.datagram_bytes() as f64)
    }
}

fn check(options: &Options, cores: &Cores) -> Result<(), BadOption> {
    check_users(options.users)?;
    check_backend(&options.backend)?;
    check_workers(options.workers, cores)?;
    let traffic = &options.traffic;
    if !(1..=64).contains(&traffic.pull_size) {
        return Err(BadOption::new("pull-size", "must be from 1 to 64"));
    }
    if !(Duration::from_millis(100)..=Duration::from_secs(60)).contains(&traffic.pull_interval) {
        return Err(BadOption::new("pull-interval", "must be from 100ms to 1m"));
    }
    let mail_rate =
        if options.scenario == Scenario::Traffic { traffic.payload_rate.get() } else { 0.0 };
    if traffic.mail_fetched_per_second() <= mail_rate {
        return Err(BadOption::new("pull-size", "is too small to fetch what comes in an interval"));
    }
    if !(0.0..=traffic.payload_rate.get()).contains(&options.offline_mail_rate) {
        let most = traffic.payload_rate.get();
        return Err(BadOption::new("offline-mail-rate", format_args!("must be from 0 to {most}")));
    }
    if options.link_version.format().is_none() {
        return Err(BadOption::new("link-version", "must be 1 or 2"));
    }
    if options.scenario == Scenario::Memory && options.binary.is_some() {
        return Err(BadOption::new("binary", "cannot be fed from memory"));
    }
    Ok(())
}

/// An epoch length with which the present epoch ends at `time`, or as little later as can be.
fn epoch_ending_soon_after(now: SystemTime, time: SystemTime) -> EpochLength {
    let lengths = (600..20_000).filter_map(|seconds| EpochLength::try_from(seconds).ok());
    let end = |length: &EpochLength| length.end_of(length.epoch_at(now));
    lengths.filter(|length| end(length) >= time).min_by_key(end).unwrap_or(EpochLength::DEFAULT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoch_can_be_made_to_end_within_seconds_of_any_time() {
        for step in 0..100 {
            let now =
                SystemTime::UNIX_EPOCH + Duration::from_secs(1_799_971_199 + step * 1_234_567);
            let wanted = now + Duration::from_secs(10 + step);
            let length = epoch_ending_soon_after(now, wanted);
            let late = length.end_of(length.epoch_at(now)).duration_since(wanted).unwrap();
            assert!(late < Duration::from_secs(10), "{late:?}");
        }
    }
}
