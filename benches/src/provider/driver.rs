//! One thread of the load. It plays its share of the users, and the mixes on both sides of them.

use std::net::IpAddr;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use loopmix_crypto::{LinkSecret, SecureRng};
use loopmix_protocol::link::{self, Kind, Label};
use loopmix_protocol::user::{Answer, Content, Pull};

use super::network::Network;
use super::packets::Packets;
use super::plan::RunPlan;
use super::port::{Port, Receiver};
use super::pulls::Pending;
use super::tally::{LATE_AFTER, Tally};
use super::user::User;
use crate::load::Link;
use crate::observer::{Observer, check_interrupt};

/// Enough flows to reach every queue of a provider.
const PORTS: usize = 32;
const BATCH: usize = 64;

/// The load polls instead of blocking, so that the provider spends no CPU time on waking it.
const POLL_INTERVAL: Duration = Duration::from_micros(300);

/// A pull without its whole answer is then given up.
const LOST_AFTER: Duration = Duration::from_secs(2);

/// How long users wait to be let in, or for the last of the mail, while nothing new comes.
const PATIENCE: Duration = Duration::from_secs(5);

/// Evenly spaced events.
struct Pace {
    start: Instant,
    per_second: f64,
    done: usize,
}

impl Pace {
    /// The numbers of at most a batch that are due, below `limit`.
    fn due(&mut self, now: Instant, limit: usize) -> Range<usize> {
        let due =
            (now.saturating_duration_since(self.start).as_secs_f64() * self.per_second) as usize;
        let first = self.done;
        self.done = due.min(first + BATCH).min(limit).max(first);
        first..self.done
    }
}

pub(super) struct Driver<'a> {
    plan: &'a RunPlan,
    network: &'a Network,
    /// Those that are online come first.
    users: Vec<User>,
    online: usize,
    /// How many have had an answer.
    admitted: usize,
    packets: Packets,
    ports: Vec<Port>,
    /// The first layer's socket, which one thread reads for all.
    first_layer: Option<Port>,
    to_first_layer: Link,
    from_last_layer: Link,
    measured: Option<Range<Instant>>,
    tally: Tally,
    pulls_sent: u64,
    packets_sent: usize,
    datagram: Vec<u8>,
    rng: SecureRng,
}

impl<'a> Driver<'a> {
    /// Opens its sockets on `address`, in the calling thread's network namespace.
    pub(super) fn new(
        (plan, network): (&'a RunPlan, &'a Network),
        (users, online): (Vec<User>, usize),
        address: IpAddr,
        first_layer: Option<Port>,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let (epoch, keys) = network.keys[0];
        let [first, _, last] = &network.mixes;
        let version = plan.options.link_version;
        let link = |secret, from, to| {
            anyhow::Ok(Link::new(version, &LinkSecret::agree(secret, &keys.link)?, epoch, from, to))
        };
        Ok(Self {
            packets: Packets::build(plan, network, &users, online, observer)?,
            ports: (0..PORTS).map(|_| Port::open(address)).collect::<Result<_>>()?,
            to_first_layer: link(&first.link, &network.provider, &first.id)?,
            from_last_layer: link(&last.link, &last.id, &network.provider)?,
            measured: None,
            tally: Tally::new(),
            admitted: 0,
            pulls_sent: 0,
            packets_sent: 0,
            datagram: vec![0; plan.datagram_bytes()],
            rng: SecureRng::new(),
            plan,
            network,
            users,
            online,
            first_layer,
        })
    }

    /// Each online user pulls at its usual rate until it has an answer. Returns when the last had one.
    pub(super) fn join(&mut self, observer: &dyn Observer) -> Result<Instant> {
        let mut receiver = Receiver::new()?;
        self.users.iter_mut().for_each(|user| user.cookie = None);
        self.admitted = 0;
        let mut pace = self.pull_pace(Instant::now(), self.online);
        let mut progress = (0, Instant::now());
        while self.admitted < self.online {
            let now = Instant::now();
            let due = pace.due(now, usize::MAX);
            for turn in due.clone() {
                let user = turn % self.online;
                if self.users[user].cookie.is_none() {
                    self.pull(user, now)?;
                }
            }
            self.end_turn(due.len(), &mut receiver, observer)?;
            if self.admitted > progress.0 {
                progress = (self.admitted, now);
            }
            let patience = 6 * PATIENCE + 2 * self.plan.pull_interval();
            let waiting = self.online - self.admitted;
            ensure!(
                now - progress.1 < patience,
                "the provider does not answer {waiting} of the users"
            );
        }
        Ok(Instant::now())
    }

    /// Runs at the network's rates, from now until the end of `measured`.
    pub(super) fn run(&mut self, measured: Range<Instant>, observer: &dyn Observer) -> Result<()> {
        let mut receiver = Receiver::new()?;
        self.measured = Some(measured.clone());
        let mut pulls = self.pull_pace(Instant::now(), self.online);
        let mut packets = Pace {
            start: measured.end - self.plan.sending_time(),
            per_second: self.online as f64 * self.plan.packet_rate(),
            done: 0,
        };
        loop {
            let now = Instant::now();
            if now >= measured.end {
                return Ok(());
            }
            let mut due_pulls = pulls.due(now, usize::MAX);
            let mut due_packets = packets.due(now, self.packets.len());
            let sent = due_pulls.len().max(due_packets.len());
            due_pulls.try_for_each(|turn| self.pull(turn % self.online, now))?;
            due_packets.try_for_each(|number| self.send_packets(number))?;
            self.end_turn(sent, &mut receiver, observer)?;
        }
    }

    /// Waits for the last answers and packets. Meanwhile all users pull, also those who were offline,
    /// until they have all the mail.
    pub(super) fn finish(&mut self, observer: &dyn Observer) -> Result<()> {
        let mut receiver = Receiver::new()?;
        let start = Instant::now();
        let mut pace = self.pull_pace(start, self.users.len());
        let mut missing = (self.packets.count_mail(self.packets_sent).lost, start);
        let mut next_count = start;
        let last_departure = if self.plan.has_packets() {
            start + self.plan.parameters.max_delay + LATE_AFTER
        } else {
            start
        };
        loop {
            let now = Instant::now();
            if now >= next_count {
                next_count = now + Duration::from_millis(100);
                let count = self.packets.count_mail(self.packets_sent).lost;
                missing = if count < missing.0 { (count, now) } else { missing };
            }
            let is_pulling =
                missing.0 > 0 && now - missing.1 < PATIENCE + 2 * self.plan.pull_interval();
            if !is_pulling
                && now >= last_departure
                && self.ports.iter().all(|port| port.pulls.is_empty())
            {
                return Ok(());
            }
            let mut due = if is_pulling { pace.due(now, usize::MAX) } else { 0..0 };
            let sent = due.len();
            due.try_for_each(|turn| self.pull(turn % self.users.len(), now))?;
            self.end_turn(sent, &mut receiver, observer)?;
        }
    }

    pub(super) fn into_tally(mut self) -> Tally {
        Tally {
            wrong: self.tally.wrong + self.packets.damaged(self.plan, self.network),
            packets: self.packets_sent as u64,
            forwarded: self.packets.forwarded() as u64,
            mail: self.packets.count_mail(self.packets_sent),
            ..self.tally
        }
    }

    fn pull_pace(&self, start: Instant, users: usize) -> Pace {
        Pace { start, per_second: users as f64 / self.plan.pull_interval().as_secs_f64(), done: 0 }
    }

    fn pull(&mut self, user: usize, now: Instant) -> Result<()> {
        let length = self.plan.parameters.epoch;
        let time = SystemTime::now();
        let epoch = length.epoch_at(time);
        let sender = &mut self.users[user];
        self.pulls_sent += 1;
        let number = self.pulls_sent;
        let most = Pull::most_receipts(self.plan.parameters.geometry);
        let receipts = sender.receipts.split_off(sender.receipts.len().saturating_sub(most));
        Pull { number, cookie: sender.cookie.unwrap_or_default(), receipts }
            .write(link::body(&mut self.datagram));
        sender.seal(
            Label::new(Kind::Pull, epoch),
            (time, length),
            &mut self.rng,
            &mut self.datagram,
        );

        let is_measured = self.measured.as_ref().is_some_and(|measured| measured.contains(&now));
        self.tally.pulls += u64::from(is_measured);
        let port = &mut self.ports[user % PORTS];
        let missing = self.plan.options.traffic.pull_size;
        let key = sender.answer_key(epoch);
        port.pulls.push(Pending { user, number, key, sent: now, missing, is_measured });
        port.send(&self.datagram, self.network.address)
    }

    /// Sends one packet from a user, and one from the last layer.
    fn send_packets(&mut self, number: usize) -> Result<()> {
        let user = number % self.online;
        let port = &self.ports[user % PORTS];
        let first_delay = self.packets.delays[number];
        let label = Label { first_delay, ..Label::new(Kind::UserPacket, self.plan.epochs[0]) };
        let outgoing = self.packets.outgoing(number);
        let time = (SystemTime::now(), self.plan.parameters.epoch);
        self.users[user].seal(label, time, &mut self.rng, outgoing);
        port.send(outgoing, self.network.address)?;

        let incoming = self.packets.incoming(number);
        self.from_last_layer.seal(&mut self.rng, incoming);
        self.packets_sent += 1;
        port.send(incoming, self.network.address)
    }

    /// Takes in all that has come, and sleeps unless the turn has `sent` a whole batch.
    fn end_turn(
        &mut self,
        sent: usize,
        receiver: &mut Receiver,
        observer: &dyn Observer,
    ) -> Result<()> {
        check_interrupt(observer)?;
        (0..PORTS).try_for_each(|port| self.receive_answers(port, receiver))?;
        self.receive_packets(receiver)?;
        if sent < BATCH {
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn receive_answers(&mut self, port: usize, receiver: &mut Receiver) -> Result<()> {
        let Self { ports, datagram: opened, users, packets, tally, admitted, .. } = self;
        let Port { socket, pulls } = &mut ports[port];
        if pulls.is_empty() {
            return Ok(());
        }
        let geometry = self.plan.parameters.geometry;
        receiver.drain(socket, |datagram| {
            let is_right_size = datagram.len() == opened.len();
            // One that fits no key may answer a pull that has been given up.
            let Some(pull) = is_right_size.then(|| pulls.match_answer(datagram, opened)).flatten()
            else {
                return;
            };
            let Some(answer) = Answer::parse(link::body(opened), geometry) else {
                tally.wrong += 1;
                return;
            };
            let user = &mut users[pull.user];
            *admitted += usize::from(user.cookie.replace(answer.cookie).is_none());
            if answer.content == Content::Mail {
                user.receipts.push(answer.receipt);
                tally.wrong += u64::from(packets.note_mail(pull.user, answer.payload).is_none());
            }
            if answer.number == pull.number {
                tally.note_answer(pull, answer.content);
            }
        })?;
        tally.lost_pulls += pulls.retire(Instant::now().checked_sub(LOST_AFTER));
        Ok(())
    }

    fn receive_packets(&mut self, receiver: &mut Receiver) -> Result<()> {
        let Self { first_layer: Some(port), to_first_layer, packets, tally, .. } = self else {
            return Ok(());
        };
        receiver.drain(&port.socket, |datagram| {
            let packet = link::open(&to_first_layer.key, datagram).ok();
            tally.wrong += u64::from(packet.and_then(|it| packets.note_forwarded(it)).is_none());
        })
    }
}
