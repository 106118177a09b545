//! Taking one layer off a batch of packets.

use std::fmt;

use curve25519_dalek::scalar::clamp_integer;
use subtle::ConstantTimeEq;

use super::format::{ALPHA, MAC};
use super::hop_keys::HopKeys;
use super::instruction::{Instruction, LONGEST_STEP, field};
use super::lioness::Direction;
use super::streams::HeaderStreams;
use super::xor_into;
use crate::kernel::TwoProducts;
use crate::keys::is_zero;
use crate::wipe::{wipe, wiping_stack};
use crate::{Batch, Format, Geometry, Kernel, MAX_BATCH, Outcome, Rejection, ReplayTag, SecretKey};

/// Unwraps packets in place, without allocating. Each thread needs its own.
pub struct Unwrapper {
    kernel: Kernel,
    geometry: Geometry,
    format: Format,
    /// In Sphinx, multiplies each `alpha` by the node's secret, and later by its blinding scalar.
    curve: Box<dyn TwoProducts>,
    keys: Vec<HopKeys>,
    streams: HeaderStreams,
}

/// A packet that has passed every check so far. A rejected one leaves the batch at once, so it
/// costs no more work and cannot touch the others.
struct Candidate<'a> {
    packet: &'a mut [u8],
    outcome: &'a mut Outcome,
    /// Its place in `Unwrapper::keys` and `Unwrapper::curve`.
    slot: usize,
}

impl Candidate<'_> {
    fn passes(&mut self, check: bool, otherwise: Rejection) -> bool {
        if !check {
            *self.outcome = Outcome::Rejected(otherwise);
        }
        check
    }
}

impl Unwrapper {
    /// Allocates all that unwrapping needs, in any format. It starts with [`Format::Sphinx`].
    pub fn new(kernel: Kernel, geometry: Geometry) -> Self {
        let keys = vec![HopKeys::default(); MAX_BATCH];
        let curve = kernel.primitives().two_products();
        let streams = HeaderStreams::new(geometry);
        Self { kernel, geometry, format: Format::Sphinx, curve, keys, streams }
    }

    /// Takes packets to be in `format` from now on. One in another format fails its MAC.
    pub fn set_format(&mut self, format: Format) {
        self.format = format;
    }

    /// Unwraps each packet with `secret`, and writes what came of it to the same place in
    /// `outcomes`. If one slice is longer than the other, its excess is left alone.
    ///
    /// Replays are not detected here: check each outcome's tag.
    pub fn unwrap(
        &mut self,
        secret: &SecretKey,
        packets: &mut [&mut [u8]],
        outcomes: &mut [Outcome],
    ) {
        for (packets, outcomes) in packets.chunks_mut(MAX_BATCH).zip(outcomes.chunks_mut(MAX_BATCH))
        {
            let mut batch = self.check_sizes(packets, outcomes);
            let slots = batch.len();
            wiping_stack(|| {
                self.derive_keys(secret, &mut batch);
                self.check_macs(&mut batch);
                self.decrypt_headers(&mut batch);
                self.decrypt_payloads(&mut batch);
                if self.format == Format::Sphinx {
                    self.blind(&mut batch);
                }
            });

            // These would link a packet that came in to one that went out.
            wipe(&mut self.keys[..slots], HopKeys::default());
            self.streams.wipe();
        }
    }

    fn check_sizes<'a>(
        &self,
        packets: &'a mut [&mut [u8]],
        outcomes: &'a mut [Outcome],
    ) -> Batch<Candidate<'a>> {
        let mut batch = Batch::new();
        for (packet, outcome) in packets.iter_mut().zip(outcomes) {
            if packet.len() == self.geometry.packet_bytes() {
                batch.push(Candidate { packet, outcome, slot: batch.len() });
            } else {
                *outcome = Outcome::Rejected(Rejection::Size);
            }
        }
        batch
    }

    fn derive_keys(&mut self, secret: &SecretKey, batch: &mut Batch<Candidate>) {
        let scalars: Batch<_> = batch.iter().map(|_| clamp_integer(*secret.expose())).collect();
        let mut shared: Batch<_> = batch.iter().map(|each| field(each.packet, ALPHA)).collect();
        match self.format {
            Format::Sphinx => self.curve.first(&scalars, &mut shared),
            Format::Kem => self.kernel.primitives().multiply(&scalars, &mut shared),
        }
        let node = *secret.public().as_bytes();
        let agreements: Batch<_> =
            batch.iter().map(|each| [shared[each.slot], field(each.packet, ALPHA), node]).collect();
        self.kernel.primitives().expand(self.format, &agreements, &mut self.keys[..batch.len()]);
        batch.retain(|each| each.passes(!is_zero(&shared[each.slot]), Rejection::LowOrderPoint));
    }

    fn check_macs(&self, batch: &mut Batch<Candidate>) {
        let mut macs = [[0; 16]; MAX_BATCH];
        let routings: Batch<_> =
            batch.iter().map(|each| &each.packet[self.geometry.routing()]).collect();
        self.kernel.primitives().mac(
            &keys_of(batch, &self.keys),
            &routings,
            &mut macs[..batch.len()],
        );
        drop(routings);

        let mut macs = macs.into_iter().map(u128::from_ne_bytes);
        batch.retain(|each| {
            let claimed = u128::from_ne_bytes(field(each.packet, MAC));
            each.passes(macs.next().is_some_and(|mac| mac.ct_eq(&claimed).into()), Rejection::Mac)
        });
    }

    fn decrypt_headers(&mut self, batch: &mut Batch<Candidate>) {
        let streams = self.streams.generate(self.kernel, self.format, &keys_of(batch, &self.keys));
        for (each, stream) in batch.iter_mut().zip(streams) {
            let tag = ReplayTag::from_bytes(self.keys[each.slot].replay_tag);
            let header = &mut each.packet[..self.geometry.header_bytes()];
            *each.outcome = decrypt_header(self.format, header, stream, tag);
        }
        batch.retain(|each| !matches!(each.outcome, Outcome::Rejected(_)));
    }

    fn decrypt_payloads(&self, batch: &mut Batch<Candidate>) {
        let keys = keys_of(batch, &self.keys);
        let start = self.geometry.header_bytes();
        let mut payloads: Batch<_> =
            batch.iter_mut().map(|each| &mut each.packet[start..]).collect();
        self.kernel.primitives().lioness(Direction::Decrypt, &keys, &mut payloads);
    }

    fn blind(&mut self, batch: &mut Batch<Candidate>) {
        batch.retain(|each| matches!(each.outcome, Outcome::Forward { .. }));
        let scalars: Batch<_> =
            batch.iter().map(|each| clamp_integer(self.keys[each.slot].blinding)).collect();
        let mut alphas: Batch<_> = batch.iter().map(|each| field(each.packet, ALPHA)).collect();
        let slots: Batch<_> = batch.iter().map(|each| each.slot).collect();
        self.curve.second(&slots, &scalars, &mut alphas);
        for (each, alpha) in batch.iter_mut().zip(&alphas) {
            each.packet[ALPHA].copy_from_slice(alpha);
        }
    }
}

fn keys_of<'k>(batch: &[Candidate], keys: &'k [HopKeys]) -> Batch<&'k HopKeys> {
    batch.iter().map(|each| &keys[each.slot]).collect()
}

/// Reads this hop's instruction. If it says to forward, puts the rest of the next header in place.
fn decrypt_header(format: Format, header: &mut [u8], stream: &[u8], tag: ReplayTag) -> Outcome {
    let (front, routing) = header.split_at_mut(MAC.end);
    let mut step = field(routing, 0..LONGEST_STEP);
    xor_into(&mut step, stream);
    match Instruction::parse(format, &step) {
        Ok(Instruction::Forward { address, delay_ns }) => {
            front[format.carried()].copy_from_slice(&step[format.carried_in_step()]);
            let step_bytes = format.step_bytes();
            let kept = routing.len() - step_bytes;
            routing.copy_within(step_bytes.., 0);
            routing[kept..].fill(0);
            xor_into(routing, &stream[step_bytes..]);
            Outcome::Forward { tag, address, delay_ns }
        }
        Ok(Instruction::Final { destination, identifier }) => {
            Outcome::Final { tag, destination, identifier }
        }
        Err(rejection) => Outcome::Rejected(rejection),
    }
}

impl fmt::Debug for Unwrapper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Unwrapper").field(&self.kernel).field(&self.geometry).finish()
    }
}

#[cfg(test)]
impl Unwrapper {
    pub(crate) fn is_wiped(&self) -> bool {
        self.streams.is_wiped() && self.keys.iter().all(|keys| *keys == HopKeys::default())
    }
}
