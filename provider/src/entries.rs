//! The packets that are chosen for one answer, in one buffer, so that a ring can carry them.

use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Content;
use loopmix_router::{BATCH, Mail};

use super::packet_id::PacketId;
use crate::store::Queue;

/// The packet's id, the owner, which queue, the content and the identifier.
const LABEL_BYTES: usize = 8 + 8 + 1 + 1 + 16;

/// At most as many as the largest answer has. It allocates only when it is made.
pub(super) struct Entries {
    bytes: Box<[u8]>,
    entry_bytes: usize,
    len: usize,
}

impl Entries {
    pub(super) fn new(payload_bytes: usize) -> Self {
        let entry_bytes = LABEL_BYTES + payload_bytes;
        Self { bytes: vec![0; BATCH * entry_bytes].into(), entry_bytes, len: 0 }
    }

    pub(super) fn entry_bytes(&self) -> usize {
        self.entry_bytes
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    pub(super) fn pop(&mut self) {
        self.len = self.len.saturating_sub(1);
    }

    /// Adds an entry, and returns its payload for the caller to fill.
    pub(super) fn push(
        &mut self,
        queue: Queue,
        id: PacketId,
        content: Content,
        identifier: [u8; 16],
    ) -> &mut [u8] {
        let (label, payload) = self.next().split_at_mut(LABEL_BYTES);
        label[..8].copy_from_slice(&id.to_bits().to_ne_bytes());
        label[8..16].copy_from_slice(&queue.owner().0.to_ne_bytes());
        label[16..18].copy_from_slice(&[matches!(queue, Queue::Replies(_)).into(), content as u8]);
        label[18..].copy_from_slice(&identifier);
        payload
    }

    /// Adds entries from the [`as_bytes`](Self::as_bytes) of another, until it has `limit`. Returns
    /// whether all have fitted.
    pub(super) fn extend(&mut self, bytes: &[u8], limit: usize) -> bool {
        let room = limit.saturating_sub(self.len);
        let mut entries = bytes.chunks_exact(self.entry_bytes);
        entries.by_ref().take(room).for_each(|entry| self.next().copy_from_slice(entry));
        entries.len() == 0
    }

    fn next(&mut self) -> &mut [u8] {
        self.len += 1;
        &mut self.bytes[(self.len - 1) * self.entry_bytes..][..self.entry_bytes]
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len * self.entry_bytes]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Queue, PacketId, Mail<'_>)> {
        self.as_bytes().chunks_exact(self.entry_bytes).filter_map(|entry| {
            let (&id, rest) = entry.split_first_chunk()?;
            let (&owner, rest) = rest.split_first_chunk()?;
            let (&[is_replies, content], rest) = rest.split_first_chunk()?;
            let (&identifier, payload) = rest.split_first_chunk()?;
            let owner = SenderId(u64::from_ne_bytes(owner));
            let queue = if is_replies == 0 { Queue::Mail(owner) } else { Queue::Replies(owner) };
            let mail = Mail { content: Content::from_code(content)?, identifier, payload };
            Some((queue, PacketId::from_bits(u64::from_ne_bytes(id)), mail))
        })
    }
}
