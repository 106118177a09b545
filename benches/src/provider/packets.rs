//! The Sphinx packets of a run, built ahead, and the check of what the provider makes of them.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use loopmix_crypto::{
    Builder, Geometry, Hop, Kernel, Letter, MAX_BATCH, Outcome, SecureRng, Unwrapper, open_payload,
};
use loopmix_protocol::Destination;
use loopmix_protocol::link::{self, Fraction};
use rand::RngExt;
use rand_distr::{Distribution, Exp1};

use super::network::Network;
use super::plan::{Arrivals, RunPlan};
use super::user::User;
use crate::Observer;
use crate::observer::on_all_cores;

/// One in so many forwarded packets is kept, and unwrapped after the run.
const SAMPLE_STRIDE: usize = 64;

/// One load thread's packets, as datagrams that are not sealed yet.
pub(super) struct Packets {
    geometry: Geometry,
    /// What its users send, each with the delay that it asks for.
    outgoing: Vec<u8>,
    pub(super) delays: Vec<Fraction>,
    /// What arrives from the last layer.
    incoming: Vec<u8>,
    /// For each of those that is mail, whose it is and how often a pull has brought it.
    mail: Vec<Option<(usize, u32)>>,
    forwarded: HashSet<[u8; 16]>,
    sample: Vec<u8>,
}

/// What has become of the mail that was sent.
#[derive(Default)]
pub(super) struct MailCount {
    pub(super) sent: u64,
    pub(super) lost: u64,
    pub(super) repeated: u64,
}

impl Packets {
    /// For `users`, of whom the first so many are `online`.
    pub(super) fn build(
        plan: &RunPlan,
        network: &Network,
        users: &[User],
        online: usize,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let parameters = &plan.parameters;
        let count =
            (online as f64 * plan.packet_rate() * plan.sending_time().as_secs_f64()) as usize;
        let mut rng = SecureRng::new();
        let factors = Exp1.sample_iter(&mut rng).take(count);
        let delays = Vec::from_iter(factors.map(|factor: f64| {
            Fraction::new(parameters.mean_delay.mul_f64(factor), parameters.max_delay)
        }));
        let Arrivals { for_online, for_offline, drop_cover } = plan.arrivals();
        let draw_owner = |_| match rng.random::<f64>() * (drop_cover + for_offline + for_online) {
            draw if draw < drop_cover => None,
            draw if draw < drop_cover + for_offline && online < users.len() => {
                Some(rng.random_range(online..users.len()))
            }
            _ => Some(rng.random_range(0..online)),
        };
        let owners = Vec::from_iter((0..count).map(draw_owner));

        let provider = |delay: Duration| Hop {
            key: network.keys[0].1.sphinx,
            address: network.provider.0,
            delay_ns: delay.as_nanos() as u64,
        };
        let mix = &network.mixes[0];
        let mix = Hop { key: mix.sphinx.public(), address: mix.id.0, delay_ns: 0 };
        let outgoing = build(plan, count, observer, |number| {
            (vec![provider(delays[number].of(parameters.max_delay)), mix], Destination::Drop)
        })?;
        let incoming = build(plan, count, observer, |number| {
            let mailbox = owners[number].map(|owner| users[owner].account.mailbox());
            (
                vec![provider(Duration::ZERO)],
                mailbox.map_or(Destination::Drop, Destination::Mailbox),
            )
        })?;
        Ok(Self {
            geometry: parameters.geometry,
            outgoing,
            delays,
            incoming,
            mail: owners.into_iter().map(|owner| Some((owner?, 0))).collect(),
            forwarded: HashSet::with_capacity(count),
            sample: Vec::new(),
        })
    }

    /// How many there are in each direction.
    pub(super) fn len(&self) -> usize {
        self.delays.len()
    }

    pub(super) fn outgoing(&mut self, number: usize) -> &mut [u8] {
        let bytes = link::datagram_bytes(self.geometry);
        &mut self.outgoing[number * bytes..][..bytes]
    }

    pub(super) fn incoming(&mut self, number: usize) -> &mut [u8] {
        let bytes = link::datagram_bytes(self.geometry);
        &mut self.incoming[number * bytes..][..bytes]
    }

    /// Notes a payload that `user` has pulled. `None` means that it is damaged or someone else's.
    pub(super) fn note_mail(&mut self, user: usize, payload: &[u8]) -> Option<()> {
        let number = number_in(payload, self.geometry)?;
        let (owner, copies) = self.mail.get_mut(number)?.as_mut()?;
        (*owner == user).then(|| *copies += 1)
    }

    /// Notes a packet that has reached the first layer. `None` means that it has done so before.
    pub(super) fn note_forwarded(&mut self, packet: &[u8]) -> Option<()> {
        if self.forwarded.len().is_multiple_of(SAMPLE_STRIDE) {
            self.sample.extend_from_slice(packet);
        }
        self.forwarded.insert(*packet.first_chunk()?).then_some(())
    }

    pub(super) fn forwarded(&self) -> usize {
        self.forwarded.len()
    }

    /// Of the first so many incoming packets, which were `sent`.
    pub(super) fn count_mail(&self, sent: usize) -> MailCount {
        let mut count = MailCount::default();
        for &(_, copies) in self.mail[..sent].iter().flatten() {
            count.sent += 1;
            count.lost += u64::from(copies == 0);
            count.repeated += u64::from(copies.saturating_sub(1));
        }
        count
    }

    /// How many of the sample the first layer cannot unwrap to what was sent.
    pub(super) fn damaged(&mut self, plan: &RunPlan, network: &Network) -> u64 {
        let geometry = self.geometry;
        let mut unwrapper = Unwrapper::new(Kernel::best(), geometry);
        unwrapper.set_format(plan.parameters.format);
        let mut packets = Vec::from_iter(self.sample.chunks_mut(geometry.packet_bytes()));
        let mut outcomes = vec![Outcome::default(); packets.len()];
        unwrapper.unwrap(&network.mixes[0].sphinx, &mut packets, &mut outcomes);
        let is_whole = |(packet, outcome): &(&&mut [u8], &Outcome)| {
            matches!(outcome, Outcome::Final { .. })
                && number_in(&packet[geometry.header_bytes()..], geometry).is_some()
        };
        packets.iter().zip(&outcomes).filter(|pair| !is_whole(pair)).count() as u64
    }
}

/// A message is its packet's number, over and over.
fn message(number: usize, geometry: Geometry) -> Vec<u8> {
    let mut message = number.to_be_bytes().repeat(geometry.message_bytes().div_ceil(8));
    message.truncate(geometry.message_bytes());
    message
}

fn number_in(payload: &[u8], geometry: Geometry) -> Option<usize> {
    let found = open_payload(payload)?;
    let number = usize::from_be_bytes(*found.first_chunk()?);
    (found == message(number, geometry)).then_some(number)
}

fn build(
    plan: &RunPlan,
    count: usize,
    observer: &dyn Observer,
    route: impl Fn(usize) -> (Vec<Hop>, Destination) + Sync,
) -> Result<Vec<u8>> {
    let geometry = plan.parameters.geometry;
    let bytes = plan.datagram_bytes();
    let mut datagrams = vec![0; count * bytes];
    let batches = datagrams.chunks_mut(MAX_BATCH * bytes);
    let route = &route;
    on_all_cores(observer, &format!("preparing {count} packets"), batches.enumerate(), || {
        let mut builder = Builder::new(Kernel::best(), geometry);
        builder.set_format(plan.parameters.format);
        let mut rng = SecureRng::new();
        move |(batch, datagrams): (usize, &mut [u8])| {
            let mut packets = Vec::from_iter(datagrams.chunks_mut(bytes).map(link::body));
            let numbers = (batch * MAX_BATCH..).take(packets.len());
            let drafts = Vec::from_iter(numbers.map(|it| (route(it), message(it, geometry))));
            let letters = Vec::from_iter(drafts.iter().map(|((path, destination), message)| {
                Letter { path, destination: destination.encode(), identifier: [0; 16], message }
            }));
            Ok(builder.build(&mut rng, &letters, &mut packets)?)
        }
    })?;
    Ok(datagrams)
}
