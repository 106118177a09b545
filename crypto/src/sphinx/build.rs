//! Building a batch of packets.

use std::fmt;

use arrayvec::ArrayVec;
use curve25519_dalek::constants::X25519_BASEPOINT;

use super::format::{ALPHA, MAC};
use super::hop_keys::HopKeys;
use super::instruction::{Instruction, longest_delay_ns};
use super::lioness::Direction;
use super::path_secret::PathSecret;
use super::streams::HeaderStreams;
use super::{payload, xor_into};
use crate::keys::is_zero;
use crate::wipe::{wipe, wiping_stack};
use crate::{Batch, Format, Geometry, Kernel, MAX_BATCH, PublicKey, ReplyKeys, SecureRng};

/// One node on a packet's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The node's Sphinx key.
    pub key: PublicKey,
    /// The node's own address, which the hop before it [learns](Format::shorten_address).
    pub address: [u8; 32],
    /// How long the node holds the packet. The last hop is told no delay. [`Format::Kem`] rounds it
    /// up to whole microseconds, of which it can count 2^32 - 1.
    pub delay_ns: u64,
}

/// All that goes into one packet.
#[derive(Clone, Copy, Debug)]
pub struct Letter<'a> {
    /// The nodes to pass, from one to [`Geometry::hops`].
    pub path: &'a [Hop],
    /// Whom the message is for. Only the last hop sees it.
    pub destination: [u8; 32],
    /// A label that only the last hop sees.
    pub identifier: [u8; 16],
    /// At most [`Geometry::message_bytes`]. The last hop can read it.
    pub message: &'a [u8],
}

/// Why a batch was not built. `letter` and `hop` count from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields mean")]
pub enum BuildError {
    #[error("{letters} letters need as many packet buffers, not {packets}")]
    Count { letters: usize, packets: usize },
    #[error("the buffer for letter {letter} has {bytes} bytes, but a packet has {expected}")]
    PacketSize { letter: usize, bytes: usize, expected: usize },
    #[error("the path of letter {letter} has {hops} hops, but must have 1 to {max}")]
    PathLength { letter: usize, hops: usize, max: usize },
    #[error("the message of letter {letter} has {bytes} bytes, but at most {max} fit in a packet")]
    MessageSize { letter: usize, bytes: usize, max: usize },
    #[error("hop {hop} of letter {letter} has a key of low order; choose another node")]
    WeakKey { letter: usize, hop: usize },
    #[error("hop {hop} of letter {letter} has a delay above this format's limit of {max_ns} ns")]
    Delay { letter: usize, hop: usize, max_ns: u64 },
}

/// Builds packets without allocating. Each thread needs its own.
pub struct Builder {
    kernel: Kernel,
    geometry: Geometry,
    format: Format,
    /// By hop, then in the order of the sorted batch.
    keys: Vec<[HopKeys; MAX_BATCH]>,
    /// In the same order, for the hops that [have a new secret](Self::has_new_secret).
    alphas: Vec<[[u8; 32]; MAX_BATCH]>,
    streams: HeaderStreams,
}

/// A packet in the making.
struct Draft<'a> {
    letter: &'a Letter<'a>,
    /// The start of the innermost payload.
    prefix: [u8; 16],
    packet: &'a mut [u8],
    /// Its place among all the letters given.
    index: usize,
}

impl Draft<'_> {
    fn hops(&self) -> usize {
        self.letter.path.len()
    }
}

impl Builder {
    /// Allocates all that building needs, in any format. It starts with [`Format::Sphinx`].
    pub fn new(kernel: Kernel, geometry: Geometry) -> Self {
        let keys = vec![[HopKeys::default(); MAX_BATCH]; geometry.hops()];
        let alphas = vec![[[0; 32]; MAX_BATCH]; geometry.hops()];
        let streams = HeaderStreams::new(geometry);
        Self { kernel, geometry, format: Format::Sphinx, keys, alphas, streams }
    }

    /// Builds packets and reply headers in `format` from now on.
    pub fn set_format(&mut self, format: Format) {
        self.format = format;
    }

    /// Writes each letter's packet to the buffer at the same place in `packets`.
    /// After an error, no buffer is to be sent.
    pub fn build(
        &mut self,
        rng: &mut SecureRng,
        letters: &[Letter],
        packets: &mut [&mut [u8]],
    ) -> Result<(), BuildError> {
        self.check(letters, packets)?;
        let mut drafts = (letters.iter().zip(packets).enumerate())
            .map(|(index, (letter, packet))| Draft { letter, prefix: [0; 16], packet, index });
        while drafts.len() > 0 {
            let mut batch: Batch<_> = drafts.by_ref().take(MAX_BATCH).collect();
            // With the longest paths first, the packets that have a given hop are a prefix.
            batch.sort_unstable_by_key(|draft| (std::cmp::Reverse(draft.hops()), draft.index));
            let built = wiping_stack(|| self.build_batch(rng, &mut batch));
            self.wipe(batch.len());
            built?;
        }
        Ok(())
    }

    /// Builds one packet whose payload starts with `prefix`, in place of the 16 zeros that
    /// [`open_payload`](crate::open_payload) expects. The last hop can put them back.
    #[doc(hidden)]
    pub fn build_with_prefix(
        &mut self,
        rng: &mut SecureRng,
        letter: Letter,
        prefix: [u8; 16],
        packet: &mut [u8],
    ) -> Result<(), BuildError> {
        self.check(&[letter], &[packet])?;
        let draft = Draft { letter: &letter, prefix, packet, index: 0 };
        let built = wiping_stack(|| self.build_batch(rng, &mut [draft]));
        self.wipe(1);
        built
    }

    /// Builds a header alone, for someone else to put a payload behind. Unlike
    /// [`build`](Self::build), it allocates.
    pub fn reply_header(
        &mut self,
        rng: &mut SecureRng,
        path: &[Hop],
        destination: [u8; 32],
        identifier: [u8; 16],
    ) -> Result<(Vec<u8>, ReplyKeys), BuildError> {
        let letter = Letter { path, destination, identifier, message: &[] };
        let mut packet = vec![0; self.geometry.packet_bytes()];
        self.check(&[letter], &[&mut packet])?;
        let draft = Draft { letter: &letter, prefix: [0; 16], packet: &mut packet, index: 0 };
        let built = wiping_stack(|| self.build_batch(rng, &mut [draft]));
        let keys = ReplyKeys::of(self.keys[..path.len()].iter().map(|hop| &hop[0]));
        self.wipe(1);
        packet.truncate(self.geometry.header_bytes());
        built.map(|()| (packet, keys))
    }

    fn wipe(&mut self, packets: usize) {
        for (keys, alphas) in self.keys.iter_mut().zip(&mut self.alphas) {
            wipe(&mut keys[..packets], HopKeys::default());
            wipe(&mut alphas[..packets], [0; 32]);
        }
        self.streams.wipe();
    }

    fn check(&self, letters: &[Letter], packets: &[&mut [u8]]) -> Result<(), BuildError> {
        if letters.len() != packets.len() {
            return Err(BuildError::Count { letters: letters.len(), packets: packets.len() });
        }
        for (letter, (Letter { path, message, .. }, packet)) in
            letters.iter().zip(packets).enumerate()
        {
            let bytes = packet.len();
            let expected = self.geometry.packet_bytes();
            if bytes != expected {
                return Err(BuildError::PacketSize { letter, bytes, expected });
            }
            let hops = path.len();
            let max = self.geometry.hops();
            if !(1..=max).contains(&hops) {
                return Err(BuildError::PathLength { letter, hops, max });
            }
            let max_ns = longest_delay_ns(self.format);
            if let Some(hop) = path[..hops - 1].iter().position(|hop| hop.delay_ns > max_ns) {
                return Err(BuildError::Delay { letter, hop, max_ns });
            }
            let bytes = message.len();
            let max = self.geometry.message_bytes();
            if bytes > max {
                return Err(BuildError::MessageSize { letter, bytes, max });
            }
        }
        Ok(())
    }

    fn build_batch(&mut self, rng: &mut SecureRng, batch: &mut [Draft]) -> Result<(), BuildError> {
        let mut secrets = Batch::new();
        for hop in 0..self.geometry.hops() {
            let batch = reaching(batch, hop);
            if self.has_new_secret(hop) {
                secrets = batch.iter().map(|_| PathSecret::generate(rng)).collect();
            }
            self.derive_keys(hop, batch, &mut secrets[..batch.len()])?;
        }

        for draft in &mut *batch {
            self.write_core(rng, draft);
        }
        for hop in 0..self.geometry.hops() - 1 {
            self.extend_fillers(hop, reaching(batch, hop + 1));
        }
        for hop in (0..self.geometry.hops()).rev() {
            self.wrap_headers(hop, reaching(batch, hop));
            self.wrap_payloads(hop, reaching(batch, hop));
        }
        Ok(())
    }

    /// Whether the sender draws a secret for `hop`. Otherwise the hop before has blinded its own.
    fn has_new_secret(&self, hop: usize) -> bool {
        hop == 0 || self.format == Format::Kem
    }

    /// Finds the keys that `hop` will derive. A new `alpha` is computed beside the shared secret,
    /// so that a small batch fills more lanes.
    fn derive_keys(
        &mut self,
        hop: usize,
        batch: &[Draft],
        secrets: &mut [PathSecret],
    ) -> Result<(), BuildError> {
        let node_key = |draft: &Draft| *draft.letter.path[hop].key.as_bytes();
        let mut scalars = ArrayVec::<_, { 2 * MAX_BATCH }>::new();
        let mut points = ArrayVec::<_, { 2 * MAX_BATCH }>::new();
        scalars.extend(secrets.iter().map(PathSecret::scalar));
        points.extend(batch.iter().map(node_key));
        if self.has_new_secret(hop) {
            scalars.extend(secrets.iter().map(PathSecret::scalar));
            points.extend(secrets.iter().map(|_| X25519_BASEPOINT.0));
        }
        self.kernel.primitives().multiply(&scalars, &mut points);

        let (shared, alphas) = points.split_at(batch.len());
        self.alphas[hop][..alphas.len()].copy_from_slice(alphas);
        let agreements: Batch<_> = (shared.iter().zip(&self.alphas[hop]).zip(batch))
            .map(|((&shared, &alpha), draft)| [shared, alpha, node_key(draft)])
            .collect();
        let keys = &mut self.keys[hop][..batch.len()];
        self.kernel.primitives().expand(self.format, &agreements, keys);
        if !self.has_new_secret(hop + 1) {
            for (secret, keys) in secrets.iter_mut().zip(&self.keys[hop]) {
                secret.blind(keys.blinding);
            }
        }

        let weak = shared.iter().position(is_zero);
        weak.map_or(Ok(()), |at| Err(BuildError::WeakKey { letter: batch[at].index, hop }))
    }

    /// Writes what the last hop will decrypt, and clears the room for the filler.
    fn write_core(&self, rng: &mut SecureRng, draft: &mut Draft) {
        let Letter { destination, identifier, message, .. } = *draft.letter;
        let filler_start = filler_start(self.geometry, self.format, draft);
        let (core, filler) = draft.packet[self.geometry.routing()].split_at_mut(filler_start);
        // Padding of zeros would tell the last hop how long the path was.
        rng.fill_bytes(core);
        Instruction::Final { destination, identifier }.write(self.format, core);
        filler.fill(0);
        payload::pad(draft.prefix, message, &mut draft.packet[self.geometry.header_bytes()..]);
    }

    /// Works out the tail that the routing block has after `hop`, which later MACs must cover.
    fn extend_fillers(&mut self, hop: usize, batch: &mut [Draft]) {
        let keys: Batch<_> = self.keys[hop][..batch.len()].iter().collect();
        let routing = self.geometry.routing();
        let filler_bytes = (hop + 1) * self.format.step_bytes();
        let streams = self.streams.generate(self.kernel, self.format, &keys);
        for (draft, stream) in batch.iter_mut().zip(streams) {
            let start = filler_start(self.geometry, self.format, draft);
            let filler = &mut draft.packet[routing.clone()][start..];
            xor_into(filler, &stream[stream.len() - filler_bytes..]);
        }
    }

    /// Turns the header that leaves `hop` into the one that arrives there.
    fn wrap_headers(&mut self, hop: usize, batch: &mut [Draft]) {
        let keys: Batch<_> = self.keys[hop][..batch.len()].iter().collect();
        let streams = self.streams.generate(self.kernel, self.format, &keys);
        for (draft, stream) in batch.iter_mut().zip(streams) {
            let path = draft.letter.path;
            let core_bytes = filler_start(self.geometry, self.format, draft);
            let (front, routing) =
                draft.packet[..self.geometry.header_bytes()].split_at_mut(MAC.end);
            if let Some(next) = path.get(hop + 1) {
                let step_bytes = self.format.step_bytes();
                routing.copy_within(..routing.len() - step_bytes, step_bytes);
                let address = next.address;
                let delay_ns = path[hop].delay_ns;
                Instruction::Forward { address, delay_ns }.write(self.format, routing);
                routing[self.format.carried_in_step()]
                    .copy_from_slice(&front[self.format.carried()]);
                xor_into(routing, stream);
            } else {
                xor_into(&mut routing[..core_bytes], stream);
            }
        }

        let mut macs = [[0; 16]; MAX_BATCH];
        let routings: Batch<_> =
            batch.iter().map(|draft| &draft.packet[self.geometry.routing()]).collect();
        self.kernel.primitives().mac(&keys, &routings, &mut macs[..batch.len()]);
        drop(routings);
        for (draft, mac) in batch.iter_mut().zip(&macs) {
            draft.packet[MAC].copy_from_slice(mac);
        }
        if self.has_new_secret(hop) {
            for (draft, alpha) in batch.iter_mut().zip(&self.alphas[hop]) {
                draft.packet[ALPHA].copy_from_slice(alpha);
            }
        }
    }

    fn wrap_payloads(&self, hop: usize, batch: &mut [Draft]) {
        let keys: Batch<_> = self.keys[hop][..batch.len()].iter().collect();
        let start = self.geometry.header_bytes();
        let mut payloads: Batch<_> =
            batch.iter_mut().map(|draft| &mut draft.packet[start..]).collect();
        self.kernel.primitives().lioness(Direction::Encrypt, &keys, &mut payloads);
    }
}

/// The drafts, sorted by falling path length, whose paths have a hop number `hop`.
fn reaching<'b, 'a>(batch: &'b mut [Draft<'a>], hop: usize) -> &'b mut [Draft<'a>] {
    let count = batch.partition_point(|draft| draft.hops() > hop);
    &mut batch[..count]
}

/// Where the bytes that earlier hops append begin, in the last hop's routing block.
fn filler_start(geometry: Geometry, format: Format, draft: &Draft) -> usize {
    geometry.routing().len() - (draft.hops() - 1) * format.step_bytes()
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Builder").field(&self.kernel).field(&self.geometry).finish()
    }
}

#[cfg(test)]
impl Builder {
    pub(crate) fn is_wiped(&self) -> bool {
        self.streams.is_wiped()
            && self.keys.iter().flatten().all(|keys| *keys == HopKeys::default())
            && self.alphas.iter().flatten().all(|alpha| *alpha == [0; 32])
    }
}
