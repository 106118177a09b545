//! The faults of a seed: what each one is, and when it begins and ends.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::config::Role;
use rand::{Rng, RngExt};

use super::layout::pick;
use crate::{FolderCopy, Hosts, Impairment, ImpairmentId, Network, StoreState};

/// Faults begin within this time.
const PERIOD: Duration = Duration::from_secs(90);

/// How long a fault lasts.
const LENGTHS_MS: [u64; 7] = [150, 1000, 3000, 10_000, 20_000, 40_000, 70_000];

/// How far a standby is behind. These networks carry little mail, and a message's spares make up for
/// a short fault, so it is mostly far.
const LAGS_MS: [u64; 3] = [3000, 70_000, 70_000];

/// How far a clock steps, either way: within the allowed skew, beyond it, an hour, and 40 days.
const STEPS_MS: [i64; 5] = [3000, 20_000, 300_000, 3_600_000, 3_456_000_000];

#[derive(Clone, Debug)]
enum Kind {
    /// This share of what the host sends and gets is lost.
    Loss(f64),
    /// What it sends and gets is late by up to this.
    Delay(Duration),
    /// It and these others are cut off from the rest.
    Partition(Vec<String>),
    /// Its process is killed. For a client, that is also a user who is offline.
    Crash,
    Reboot,
    /// For a client, that is also a laptop that sleeps.
    Freeze,
    ClockStep {
        milliseconds: i64,
    },
    FullDisk,
    Store(StoreState),
    /// At the end, the store goes back to what it was at the beginning.
    Failover,
    /// At the end, the host boots from its disk as that was at the beginning.
    Restore,
    /// At the end, an attacker sends the node its last datagrams again.
    Replay,
}

/// What it takes to end a fault that has begun.
#[derive(Default)]
struct Undo {
    impairments: Vec<ImpairmentId>,
    copy: Option<FolderCopy>,
}

struct Fault {
    kind: Kind,
    host: String,
    time: Range<Duration>,
    undo: Option<Undo>,
}

/// Those that are not over yet.
pub(super) struct Faults(Vec<Fault>);

impl Faults {
    pub(super) fn draw(network: &Network, rng: &mut impl Rng) -> Self {
        let mut faults = Vec::<Fault>::new();
        // Mail waits at a provider only while its user is offline.
        let offline =
            |client| Some((pick(rng, &[None, Some(Kind::Crash), Some(Kind::Freeze)])?, client));
        let mut drawn =
            Vec::from_iter(network.names(&[Role::Client]).into_iter().filter_map(offline));
        drawn.extend((0..rng.random_range(1..=6)).map(|_| Kind::draw(network, rng)));
        for (kind, host) in drawn {
            let start = PERIOD.mul_f64(rng.random());
            let lengths = if matches!(kind, Kind::Failover) { &LAGS_MS[..] } else { &LENGTHS_MS };
            let time = start..start + Duration::from_millis(pick(rng, lengths));
            let fault = Fault { kind, host, time, undo: None };
            if !faults.iter().any(|other| other.clashes_with(&fault)) {
                faults.push(fault);
            }
        }
        Self(faults)
    }

    pub(super) fn are_over(&self) -> bool {
        self.0.is_empty()
    }

    /// Begins and ends the faults whose time it is.
    pub(super) fn advance(&mut self, time: Duration, network: &mut Network) -> Result<()> {
        for fault in &mut self.0 {
            if fault.undo.is_none() && time >= fault.time.start {
                network.note(&fault.host, format_args!("FAULT begins: {:?}", fault.kind));
                fault.undo = Some(fault.begin(network)?);
            }
        }
        for mut fault in self.0.extract_if(.., |fault| time >= fault.time.end) {
            network.note(&fault.host, format_args!("FAULT ends: {:?}", fault.kind));
            let undo = fault.undo.take().unwrap_or_default();
            fault.end(undo, network)?;
        }
        Ok(())
    }
}

impl Kind {
    /// Draws a fault, and a host that it can happen to.
    fn draw(network: &Network, rng: &mut impl Rng) -> (Self, String) {
        use Role::{Authority, Mix, Provider};

        let anyone = &Network::ROLES[..];
        let (kind, roles) = match rng.random_range(0..16) {
            0 => (Self::Loss(pick(rng, &[0.02, 0.2, 0.6])), anyone),
            1 => (Self::Delay(Duration::from_millis(pick(rng, &[50, 500, 3000]))), anyone),
            2 => {
                let others = network.names(anyone).into_iter().filter(|_| rng.random_bool(0.3));
                (Self::Partition(others.collect()), anyone)
            }
            3 | 4 => (Self::Crash, &[Authority, Mix, Provider][..]),
            5 => (Self::Reboot, anyone),
            6 => (Self::Freeze, anyone),
            7..=9 => {
                let milliseconds = pick(rng, &STEPS_MS) * pick(rng, &[-1, 1]);
                (Self::ClockStep { milliseconds }, anyone)
            }
            10 => (Self::FullDisk, anyone),
            11 => {
                let states = [
                    StoreState::Stalled,
                    StoreState::Down,
                    StoreState::Full,
                    StoreState::LosingAnswers,
                ];
                (Self::Store(pick(rng, &states)), &[Provider][..])
            }
            12 | 13 => (Self::Failover, &[Provider][..]),
            14 => (Self::Restore, &[Authority, Mix][..]),
            _ => (Self::Replay, &[Mix, Provider][..]),
        };
        // The role first, so that the many mixes do not draw most faults.
        let role = pick(rng, roles);
        (kind, pick(rng, &network.names(&[role])))
    }

    fn stops_process(&self) -> bool {
        matches!(self, Self::Crash | Self::Reboot | Self::Freeze | Self::Restore)
    }
}

impl Fault {
    /// Whether the end of one would also end the other.
    fn clashes_with(&self, other: &Self) -> bool {
        let is_alike = std::mem::discriminant(&self.kind) == std::mem::discriminant(&other.kind)
            || (self.kind.stops_process() && other.kind.stops_process());
        let margin = super::STEP;
        let overlaps = self.time.start <= other.time.end + margin
            && other.time.start <= self.time.end + margin;
        is_alike && overlaps && self.host == other.host
    }

    fn begin(&self, network: &mut Network) -> Result<Undo> {
        let host = &self.host;
        let mut undo = Undo::default();
        let mut impair = |side: &[String], fault: Impairment| {
            let side = [std::slice::from_ref(host), side].concat();
            let (inside, outside) = (Hosts::Only(side.clone()), Hosts::AllBut(side));
            let outwards = Impairment { from: inside.clone(), to: outside.clone(), ..fault };
            let inwards = Impairment { from: outside, to: inside, ..fault };
            vec![network.impair(outwards), network.impair(inwards)]
        };
        let sound = Impairment::default();
        match self.kind {
            Kind::Loss(loss) => undo.impairments = impair(&[], Impairment { loss, ..sound }),
            Kind::Delay(delay) => undo.impairments = impair(&[], Impairment { delay, ..sound }),
            Kind::Partition(ref side) => {
                undo.impairments = impair(side, Impairment { loss: 1.0, ..sound })
            }
            Kind::Crash => network.kill(host),
            Kind::Reboot => network.cut_power(host),
            Kind::Freeze => network.freeze(host),
            Kind::ClockStep { milliseconds } => network.step_clock(host, milliseconds),
            Kind::FullDisk => network.set_disk_full(host, true),
            Kind::Store(state) => network.set_store(host, state),
            Kind::Failover => network.detach_standby(host)?,
            Kind::Restore => undo.copy = Some(network.copy_state(host)?),
            Kind::Replay => {}
        }
        Ok(undo)
    }

    fn end(&self, undo: Undo, network: &mut Network) -> Result<()> {
        let host = &self.host;
        undo.impairments.into_iter().for_each(|impairment| network.mend(impairment));
        if let Some(copy) = undo.copy {
            network.restore_state(host, &copy)?;
        }
        match self.kind {
            Kind::Loss(_) | Kind::Delay(_) | Kind::Partition(_) => {}
            Kind::Crash | Kind::Reboot | Kind::Restore => {
                // One that cannot start now is started again when the last fault is over.
                if network.start(host).is_ok() {
                    network.run_for(super::STEP)?;
                    network.replay_to(host);
                }
            }
            Kind::Freeze => network.thaw(host),
            Kind::ClockStep { milliseconds } => network.step_clock(host, -milliseconds),
            Kind::FullDisk => network.set_disk_full(host, false),
            Kind::Store(_) => network.set_store(host, StoreState::Sound),
            Kind::Failover => network.fail_over(host)?,
            Kind::Replay => network.replay_to(host),
        }
        Ok(())
    }
}
