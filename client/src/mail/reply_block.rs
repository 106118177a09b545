//! Single-use reply blocks.
//!
//! A block is a Sphinx header, and so works only in its own epoch. To allow later replies, blocks
//! come in slots: a slot has one block for each of several epochs, and carries one packet.

use std::ops::RangeInclusive;

use loopmix_crypto::{Builder, Geometry, Kernel, LinkKey, ReplyKeys, SecureRng};
use loopmix_protocol::{Address, Descriptor, Destination, Epoch, Path, Topology};
use zeroize::Zeroizing;

use super::fragment::Fragment;
use crate::keys::Keys;

const NONCE_BYTES: usize = 12;

/// One reply block, as the replier receives it.
#[derive(Clone)]
#[cfg_attr(test, derive(PartialEq))]
struct Block {
    epoch: Epoch,
    key: Zeroizing<[u8; 32]>,
    header: Vec<u8>,
}

/// Alternative blocks for one reply packet, one for each epoch.
#[derive(Clone, Default)]
#[cfg_attr(test, derive(PartialEq))]
pub(crate) struct Slot(Vec<Block>);

/// The secrets that the maker of a block keeps, to decrypt the reply.
pub(crate) struct Stub {
    /// The identifier in the last hop's routing block. The provider delivers it with the payload.
    pub(crate) identifier: [u8; 16],
    /// The block's, if its reply goes to the reply queue. Otherwise that may wait behind any
    /// amount of mail, and there is no telling when the stub can go.
    pub(crate) epoch: Option<Epoch>,
    pub(crate) key: Zeroizing<[u8; 32]>,
    pub(crate) hops: ReplyKeys,
    /// Who was given the block.
    pub(crate) holder: Address,
}

impl Slot {
    /// Adds a block that leads from the provider of `holder` to `us`. `None` means that this epoch
    /// lacks one of the two providers.
    pub(crate) fn extend(
        &mut self,
        topology: &Topology,
        holder: &Address,
        us: &Keys,
        builder: &mut Builder,
        rng: &mut SecureRng,
    ) -> Option<Stub> {
        let first = topology.provider(&holder.provider)?;
        let last = topology.provider(&us.address.provider)?;
        let path = Path::across(topology, first, last, rng);
        let has_reply_queue = last.link_format().has_reply_queue();
        let mailbox = if has_reply_queue { us.account.reply_mailbox() } else { us.address.mailbox };
        let destination = Destination::Reply(mailbox);
        let mut identifier = [0; 16];
        let mut key = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut identifier);
        rng.fill_bytes(&mut *key);
        builder.set_format(topology.parameters().format);
        let (header, hops) =
            builder.reply_header(rng, path.hops(), destination.encode(), identifier).ok()?;
        self.0.push(Block { epoch: topology.epoch(), key: key.clone(), header });
        Some(Stub {
            identifier,
            epoch: has_reply_queue.then_some(topology.epoch()),
            key,
            hops,
            holder: *holder,
        })
    }

    /// The last epoch in which it works.
    pub(crate) fn last_epoch(&self) -> Option<Epoch> {
        self.0.iter().map(|block| block.epoch).max()
    }

    /// Drops blocks that have expired, and those too far ahead to have been made honestly, whichever
    /// of these epochs is the `current` one.
    pub(crate) fn keep_usable(&mut self, current: RangeInclusive<Epoch>) {
        let usable = *current.start()..=current.end().plus(Descriptor::EPOCHS_AHEAD + 1);
        self.0.retain(|block| usable.contains(&block.epoch));
    }

    pub(crate) fn works_in(&self, epoch: Epoch) -> bool {
        self.0.iter().any(|block| block.epoch == epoch)
    }

    /// Writes `packet`: the header of the block for `epoch`, then the encrypted `fragment`.
    pub(crate) fn write_packet(
        &self,
        epoch: Epoch,
        fragment: &[u8],
        packet: &mut [u8],
        rng: &mut SecureRng,
    ) -> Option<()> {
        let block = self.0.iter().find(|block| block.epoch == epoch)?;
        let (header, payload) = packet.split_at_mut_checked(block.header.len())?;
        header.copy_from_slice(&block.header);
        payload.fill(0);
        let (nonce, body, tag) = split(payload)?;
        body.get_mut(..fragment.len())?.copy_from_slice(fragment);
        // Random, so that using a block twice by mistake gives nothing away.
        rng.fill_bytes(nonce);
        *tag = LinkKey::from_bytes(&block.key).seal(*nonce, &[], body);
        Some(())
    }

    /// The number of blocks, then each one's epoch, key and header.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![self.0.len() as u8];
        for Block { epoch, key, header } in &self.0 {
            bytes.extend([&epoch.0.to_be_bytes()[..], &**key, header].concat());
        }
        bytes
    }

    /// Takes a slot from the front of `bytes`.
    pub(crate) fn decode(bytes: &mut &[u8], geometry: Geometry) -> Option<Self> {
        let count = *bytes.split_off_first()?;
        let block = |_| {
            let epoch = Epoch(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?));
            let key = Zeroizing::new(bytes.split_off(..32)?.try_into().ok()?);
            Some(Block { epoch, key, header: bytes.split_off(..geometry.header_bytes())?.into() })
        };
        (0..count).map(block).collect::<Option<_>>().map(Self)
    }
}

impl std::fmt::Debug for Slot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.0.iter().map(|block| block.epoch)).finish()
    }
}

impl Stub {
    pub(crate) fn open(
        &self,
        payload: &[u8],
        kernel: Kernel,
        geometry: Geometry,
    ) -> Option<Fragment> {
        let mut payload = payload.to_vec();
        self.hops.restore(kernel, &mut payload);
        let (nonce, body, tag) = split(&mut payload)?;
        LinkKey::from_bytes(&self.key).open(*nonce, &[], body, *tag).ok()?;
        Fragment::decode(body, geometry)
    }
}

fn split(payload: &mut [u8]) -> Option<(&mut [u8; NONCE_BYTES], &mut [u8], &mut [u8; 16])> {
    let (nonce, rest) = payload.split_first_chunk_mut()?;
    let (body, tag) = rest.split_last_chunk_mut()?;
    Some((nonce, body, tag))
}
